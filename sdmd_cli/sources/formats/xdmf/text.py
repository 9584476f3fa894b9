"""From a file's bytes to XML elements."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.limits import read_text_file, require_depth
from sdmd_cli.sources.formats.reader import HEAD_BYTES

MAX_PROLOG_BYTES = 4 << 20
_COMMENT = re.compile(rb"<!--.*?(-->|\Z)", re.DOTALL)
_FIRST_TAG = re.compile(rb"<([A-Za-z_][^\s/>]*)[\s/>]")


def is_xdmf(path: str, head: bytes) -> bool:
    """Comments and entities may put the root element far behind the head."""
    text = head.replace(b"\0", b"")
    if b"<Xdmf" in text:
        return True
    if len(head) < HEAD_BYTES or not text.lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<"):
        return False
    if b"<!DOCTYPE Xdmf" not in text and _FIRST_TAG.search(_COMMENT.sub(b"", text)):
        return False
    with Path(path).open("rb") as file:
        return b"<Xdmf" in file.read(MAX_PROLOG_BYTES).replace(b"\0", b"")


def parse(path: str) -> Element:
    try:
        text = _decode(read_text_file(path)).strip()
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*\?>", "", text))
    except ElementTree.ParseError as error:
        raise SdmdError(
            f"{path} is not well-formed XML ({error}); if its writer was stopped, close the "
            "open tags"
        ) from None
    except (UnicodeError, LookupError) as error:
        raise SdmdError(
            f"{path} is not well-formed XML, as it is not in the encoding that it declares "
            f"({error}); save it as UTF-8"
        ) from None
    level, depth = [root], 0
    while level := [child for each in level for child in each]:
        require_depth(path, depth := depth + 1)
    return root


def _decode(data: bytes) -> str:
    """By the byte-order mark, else by the declaration, else as UTF-8."""
    for mark, encoding in [
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
        (codecs.BOM_UTF8, "utf-8-sig"),
        (b"<\0", "utf-16-le"),
        (b"\0<", "utf-16-be"),
    ]:
        if data.startswith(mark):
            return data.decode(encoding)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data)
    return data.decode(declared[1].decode() if declared else "utf-8")
