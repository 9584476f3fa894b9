"""An XDMF file and those that it includes, as one tree."""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.limits import (
    BYTES_PER_ENTRY,
    OPENING_WORK,
    Budget,
    read_text_file,
    require_depth,
)
from sdmd_cli.sources.formats.reader import HEAD_BYTES

_MAX_PROLOG_BYTES = 4 << 20  # of comments and entities before the root element
_COMMENT = re.compile(rb"<!--.*?(-->|\Z)", re.DOTALL)
_FIRST_TAG = re.compile(rb"<([A-Za-z_][^\s/>]*)[\s/>]")
# The part of XPointer and XPath that XDMF's writers use.
_STEP = re.compile(r"""(//?)([\w*]+)((?:\[(?:[^\]"']|"[^"]*"|'[^']*')*\])*)""")
_PREDICATE = re.compile(r"""\[((?:[^\]"']|"[^"]*"|'[^']*')*)\]""")
_MESH_ONLY = re.compile(
    r"/((Topology|Geometry)(\[[^\]]*\])*|\*\[(\s*self::(Topology|Geometry)\s*(or)?)+\])\s*\)?\s*$"
)


class Document:
    """An XDMF tree that follows includes and references on demand."""

    def __init__(self, path: str, xml: str = "") -> None:
        """Parse the file; or parse `xml`, and take `path` only as its name."""
        self.path, self.budget = path, Budget(path)
        self._roots: dict[str, Element] = {}
        self._origins: dict[Element, tuple[str, int]] = {}
        self._selected: dict[tuple[str, str], list[Element]] = {}
        self.root = self._register(path, ElementTree.fromstring(xml)) if xml else self._load(path)

    @property
    def files(self) -> list[str]:
        return list(self._roots)

    def origin(self, element: Element) -> tuple[str, int]:
        """Return the element's file, and its place among that file's elements."""
        return self._origins[element]

    def root_of(self, element: Element) -> Element:
        return self._roots[self.origin(element)[0]]

    def error(self, element: Element, text: str) -> SdmdError:
        """Return an error whose message is the element's file, then `text`."""
        return SdmdError(f"{self.origin(element)[0]} {text}")

    def children(self, parent: Element, mesh: bool = False) -> list[Element]:
        """Return the children with includes expanded; those of a mesh alone only if `mesh`."""
        return list(self._expand_includes(list(parent), mesh, 0))

    def find(self, parent: Element, tag: str) -> list[Element]:
        """Return the children with this tag, following includes and references."""
        return [self.dereference(each) for each in self.children(parent) if each.tag == tag]

    def dereference(self, element: Element) -> Element:
        """Return what the element's Reference stands for, or the element if it has none."""
        depth = 0
        while reference := element.get("Reference", "").strip():
            self.budget.spend(1, depth := depth + 1)
            path = (element.text or "").strip() if reference.upper() == "XML" else reference
            found = self._select_cached(self.origin(element)[0], path)
            found = found or self._select_cached(self.path, path)
            if not found or found[0].tag != element.tag:
                raise self.error(
                    element,
                    f"has the Reference {path!r}, which leads to no {element.tag}; correct it, or "
                    f"put the {element.tag} in its place",
                )
            element = found[0]
        return element

    def _load(self, path: str) -> Element:
        """Return a file's root element, parsing the file only once."""
        if path not in self._roots:
            n_entries = OPENING_WORK + Path(path).stat().st_size // BYTES_PER_ENTRY
            self.budget.visit(os.path.realpath(path), n_entries)
            self._register(path, parse(path))
        return self._roots[path]

    def _register(self, path: str, root: Element) -> Element:
        """Note which file each element under `root` is from, and return `root`."""
        self._roots[path] = root
        self._origins.update((each, (path, at)) for at, each in enumerate(root.iter()))
        return root

    def _select_cached(self, path: str, pointer: str) -> list[Element]:
        """Return the elements that an XPointer selects in a file."""
        if (path, pointer) not in self._selected:
            self._selected[path, pointer] = _evaluate_pointer(self._load(path), pointer)
        return self._selected[path, pointer]

    def _expand_includes(
        self, elements: list[Element], mesh: bool, depth: int
    ) -> Iterator[Element]:
        if depth:
            self.budget.spend(len(elements), depth)
        for element in elements:
            if element.tag in ("Xdmf", "Domain") and depth:
                yield from self._expand_includes(list(element), mesh, depth + 1)
            elif not element.tag.endswith("}include"):
                yield element
            elif mesh or not _points_to_a_mesh(element.get("xpointer", "")):
                yield from self._expand_includes(self._included_by(element), mesh, depth + 1)

    def _included_by(self, include: Element) -> list[Element]:
        """Return the elements that an xi:include brings in."""
        path = self.origin(include)[0]
        name, pointer = include.get("href", ""), include.get("xpointer")
        if "://" in name or include.get("parse", "xml") != "xml":
            raise self.error(
                include,
                f"includes {name}, but only local files of XML are included; "
                "put its content in the include's place",
            )
        if name:
            spellings = [Path(path).parent / each for each in (name, unquote(name))]
            if not (target := next(filter(None, map(existing_file, spellings)), None)):
                raise self.error(include, f"includes {spellings[0]}, which is missing; restore it")
            path = target
        found = self._select_cached(path, pointer) if pointer else [self._load(path)]
        if not found:
            raise self.error(
                include,
                f"has the xpointer {pointer!r}, by which sdmd finds nothing in {path}; write it "
                "as a plain path, such as xpointer(/Xdmf/Domain/Grid[1])",
            )
        return found


def existing_file(path: Path) -> str | None:
    """Return the file as it is spelled, or with Windows' backslashes as separators, or None."""
    if path.is_file():
        return str(path)
    path = Path(str(path).replace("\\", "/"))
    return str(path) if path.is_file() else None


def is_xdmf(path: str, head: bytes) -> bool:
    """Return whether the file is XDMF. Its root element may lie far behind the head."""
    text = head.replace(b"\0", b"")
    if b"<Xdmf" in text:
        return True
    if len(head) < HEAD_BYTES or not text.lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<"):
        return False
    if b"<!DOCTYPE Xdmf" not in text and _FIRST_TAG.search(_COMMENT.sub(b"", text)):
        return False
    with Path(path).open("rb") as file:
        return b"<Xdmf" in file.read(_MAX_PROLOG_BYTES).replace(b"\0", b"")


def parse(path: str) -> Element:
    """Return the root element of an XML file, in any encoding."""
    try:
        text = _decode_xml(read_text_file(path)).strip()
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


def _decode_xml(data: bytes) -> str:
    """Decode by the byte-order mark, else by the declaration, else as UTF-8."""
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


def _points_to_a_mesh(pointer: str) -> bool:
    return _MESH_ONLY.search(pointer) is not None


def _evaluate_pointer(root: Element, pointer: str) -> list[Element]:
    """Return what an XPointer selects: nothing if it has more than tags, places and attributes."""
    pointer = pointer.strip()
    if places := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
        pointer = re.sub(r"\d+", r"*[\g<0>]", places[1])
    elif wrapped := re.fullmatch(r"xpointer\((.*)\)", pointer, re.DOTALL):
        pointer = wrapped[1].strip()
    if not pointer.startswith("/"):
        pointer = f"/{pointer}" if pointer.startswith(root.tag) else f"/*/{pointer}"
    if _STEP.sub("", pointer):
        return []
    found = [Element("")]
    found[0].append(root)
    for slashes, tag, predicates in _STEP.findall(pointer):
        parents = found if slashes == "/" else [inner for each in found for inner in each.iter()]
        tests, found = _PREDICATE.findall(predicates), []
        for parent in dict.fromkeys(parents):
            children = list(parent) if tag == "*" else parent.findall(tag)
            for test in tests if children else ():
                children = _filter_by_predicate(children, test.strip())
            found += children
    order = {each: at for at, each in enumerate(root.iter())} if len(found) > 1 else {}
    return sorted(found, key=lambda each: order.get(each, 0))


def _filter_by_predicate(elements: list[Element], test: str) -> list[Element]:
    if test.isdecimal():
        return elements[int(test) - 1 : int(test)]
    if test == "last()":
        return elements[-1:]
    if equal := re.fullmatch(r"""@(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')""", test):
        return [each for each in elements if each.get(equal[1]) == (equal[2] or equal[3] or "")]
    if re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", test):
        tags = re.findall(r"self::(\w+)", test)
        return [each for each in elements if each.tag in tags]
    return []
