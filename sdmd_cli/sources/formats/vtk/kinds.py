"""Which kind of input a path is. This runs for every file of any archive, so it stays cheap."""

import contextlib
import os
import re
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.limits import OPENING_WORK, Budget
from sdmd_cli.sources.formats.reader import HEAD_BYTES

ONE_STEP = ("xml", "legacy")  # the other kinds hold a series
WITHOUT_PARTS = (".vtu", ".vti", ".vtk", ".vtp", ".vtr", ".vts")
EXODUS_WORD_SIZE = "floating_point_word_size"  # an attribute that every such file has
_INDEXES = ("pvd", "ensight", "nek5000", "foam")

XML_TYPE = re.compile(rb"<VTKFile\s[^>]*?\btype\s*=\s*[\"'](\w+)[\"']")
# ParaView's list of steps in JSON. It has them for other formats too.
_FILE_SERIES = re.compile(rb'(?s)\W*?\{.*"name"\s*:\s*"[^"]*\.p?vt[a-z]{1,2}"')
_ENSIGHT = re.compile(rb"^\s*FORMAT\s+(#.*\s+)*type:\s*ensight", re.MULTILINE | re.IGNORECASE)
_NEK5000 = re.compile(rb"^\s*filetemplate:", re.MULTILINE | re.IGNORECASE)
_CASE_SIGNS = ("system/controlDict", "constant/polyMesh", "processor0/constant/polyMesh")


def kind_of(path: str, head: bytes) -> str | None:
    """None also for Exodus in NetCDF-4, which only an open file shows."""
    if head.startswith(b"CDF"):
        return "exodus" if b"\7num_dim\0" in head and b"\x09num_nodes\0" in head else None
    if head[:14].lower() == b"# vtk datafile":
        return "legacy"
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        found = XML_TYPE.search(head)
        return found and ("pvd" if found[1] == b"Collection" else "xml")
    if b"\0" in head:
        return None
    if not head and os.path.isdir(path):  # noqa: PTH112
        signs = (os.path.exists(f"{path}/{sign}") for sign in _CASE_SIGNS)  # noqa: PTH110
        return "foam" if any(signs) else None
    if path.endswith((".foam", ".OpenFOAM")):
        return "foam"
    if (path.endswith(".series") or b'"file-series-version"' in head) and _FILE_SERIES.match(head):
        return "pvd"
    if _ENSIGHT.search(head):
        return "ensight"
    return "nek5000" if _NEK5000.search(head) else None


def head_of(path: str) -> bytes:
    with contextlib.suppress(IsADirectoryError), Path(path).open("rb") as file:
        return file.read(HEAD_BYTES)
    return b""


def without_parts(paths: list[str]) -> list[str]:
    """A file that lists steps stands for all others; one that lists pieces, for those."""
    from sdmd_cli.sources.formats.vtk.indexes import files_below

    # By name, to spare many files a second look. Only an index has to be opened.
    others = [path for path in paths if not path.endswith(WITHOUT_PARTS)]
    kinds = {path: kind_of(path, head_of(path)) for path in others}
    if indexes := [path for path in others if kinds[path] in _INDEXES and Path(path).is_file()]:
        # A writer may list the same steps in a PVD too.
        return [path for path in indexes if not path.endswith(".series")] or indexes
    parts: set[str] = set()
    wholes = [path for path in others if kinds[path] == "xml"]
    for path in wholes:
        with contextlib.suppress(SdmdError):  # reading it will say so
            parts.update(map(os.path.normpath, files_below([path], Budget(path, OPENING_WORK))))
    return [path for path in paths if os.path.normpath(path) not in parts]
