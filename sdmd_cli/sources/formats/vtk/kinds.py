"""Which kind of VTK input a path is, and which files it lists: steps, blocks or pieces.

`kind_of` runs for every file of any archive, so it stays cheap.
"""

import contextlib
import functools
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.limits import OPENING_WORK, Budget, read_text_file
from sdmd_cli.sources.formats.reader import head_of

ONE_STEP = ("xml", "legacy")  # the other kinds hold a series
_WITHOUT_PARTS = (".vtu", ".vti", ".vtk", ".vtp", ".vtr", ".vts")
EXODUS_WORD_SIZE = "floating_point_word_size"  # an attribute that every such file has
_INDEXES = ("pvd", "ensight", "nek5000", "foam")
# The types of XML file that list others, and for blocks the name of VTK's reader.
BLOCK_TYPES = {
    "vtkMultiBlockDataSet": "vtkXMLMultiBlockDataReader",
    "vtkPartitionedDataSet": "vtkXMLPartitionedDataSetReader",
    "vtkPartitionedDataSetCollection": "vtkXMLPartitionedDataSetCollectionReader",
}
PIECE_TYPES = ("PUnstructuredGrid", "PPolyData")
GRID_PIECE_TYPES = ("PImageData", "PRectilinearGrid", "PStructuredGrid")

_XML_TYPE = re.compile(rb"<VTKFile\s[^>]*?\btype\s*=\s*[\"'](\w+)[\"']")
# ParaView's list of steps in JSON. It has them for other formats too.
_FILE_SERIES = re.compile(rb'(?s)\W*?\{.*"name"\s*:\s*"[^"]*\.p?vt[a-z]{1,2}"')
_ENSIGHT = re.compile(rb"^\s*FORMAT\s+(#.*\s+)*type:\s*ensight", re.MULTILINE | re.IGNORECASE)
_NEK5000 = re.compile(rb"^\s*filetemplate:", re.MULTILINE | re.IGNORECASE)
_CASE_SIGNS = ("system/controlDict", "constant/polyMesh", "processor0/constant/polyMesh")


def kind_of(path: str, head: bytes) -> str | None:
    """Return the kind of input, or None. Exodus in NetCDF-4 shows only in an open file."""
    if head.startswith(b"CDF"):
        return "exodus" if b"\7num_dim\0" in head and b"\x09num_nodes\0" in head else None
    if head[:14].lower() == b"# vtk datafile":
        return "legacy"
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        if not (found := _XML_TYPE.search(head)):
            return None
        return "pvd" if found[1] == b"Collection" else "xml"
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


def without_parts(paths: list[str]) -> list[str]:
    """Drop the files that others list. A file that lists steps stands for all the rest."""
    # By name, to spare many files a second look. Only an index has to be opened.
    others = [path for path in paths if not path.endswith(_WITHOUT_PARTS)]
    kinds = {path: kind_of(path, head_of(path)) for path in others}
    if indexes := [path for path in others if kinds[path] in _INDEXES and Path(path).is_file()]:
        # A writer may list the same steps in a PVD too.
        return [path for path in indexes if not path.endswith(".series")] or indexes
    parts: set[str] = set()
    for path in (each for each in others if kinds[each] == "xml"):
        with contextlib.suppress(SdmdError):  # reading it will say so
            listed = all_listed_files([path], Budget(path, OPENING_WORK))
            parts.update(map(os.path.normpath, listed))
    return [path for path in paths if os.path.normpath(path) not in parts]


def xml_type(path: str) -> str:
    """Return the type that a VTK file of XML declares, or "" for any other file."""
    found = _XML_TYPE.search(head_of(path))
    return found[1].decode() if found else ""


def read_pvd(path: str) -> dict[float, list[str]]:
    """Return the files of each time of a PVD, in the order of time and of their parts."""
    steps: dict[float, dict[tuple[str, float, str, int], str]] = defaultdict(dict)
    for entry in _parse_xml(path).iter("DataSet"):
        try:
            time, part = float(entry.attrib["timestep"]), float(entry.get("part") or 0)
            file = str(Path(path).parent / entry.attrib["file"])
        except (KeyError, ValueError):
            time = math.nan
        if not math.isfinite(time):
            raise SdmdError(
                f"{path} has a DataSet without a file, or without a number as its timestep or "
                f"part: {entry.attrib}; correct it, or give the files themselves"
            )
        # Some writers number no parts.
        key = entry.get("group", ""), part, entry.get("name", "")
        place = (*key, 0 if "part" in entry.attrib else len(steps[time]))
        if place in steps[time] or ("part" not in entry.attrib and file in steps[time].values()):
            raise SdmdError(
                f"{path} lists the time {time:g} twice, the second time with {entry.get('file')}, "
                "as after a restart; remove one of the lines"
            )
        steps[time][place] = file
    return {time: [file for _, file in sorted(steps[time].items())] for time in sorted(steps)}


def read_file_series(path: str) -> dict[float, list[str]]:
    """Return the file of each time of ParaView's .series list, in the order of time."""
    text = read_text_file(path)
    try:
        entries = json.loads(text)["files"]
        listed = [(float(each["time"]), str(Path(path).parent / each["name"])) for each in entries]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise SdmdError(
            f'{path} is not JSON that gives "files", each with a "name" and a "time" ({error}); '
            "correct it, or give the files themselves in a quoted glob"
        ) from None
    steps: dict[float, list[str]] = {}
    for time, file in listed:
        if time in steps or not math.isfinite(time):
            again = " a second time" if time in steps else ""
            raise SdmdError(
                f"{path} lists the time {time:g}{again}, with {file}; correct or remove that entry"
            )
        steps[time] = [file]
    return dict(sorted(steps.items()))


def listed_files(path: str) -> list[str]:
    """Return the blocks or pieces that one step's file lists, if it is of a type that does."""
    if xml_type(path) not in (*BLOCK_TYPES, *PIECE_TYPES, *GRID_PIECE_TYPES):
        return []
    names = (each.get("file") or each.get("Source") for each in _parse_xml(path).iter())
    return [str(Path(path).parent / name) for name in names if name]


def all_listed_files(paths: list[str], budget: Budget) -> list[str]:
    """Return the blocks and pieces that the files list, at any depth, whether or not they exist."""

    @functools.cache
    def real_path_and_parts(path: str) -> tuple[str, list[str]]:
        return os.path.realpath(path), listed_files(path) if Path(path).is_file() else []

    def walk_parts(path: str, depth: int) -> Iterator[str]:
        if not path.endswith(_WITHOUT_PARTS):
            real_path, parts = real_path_and_parts(path)
            budget.visit(real_path, len(parts), depth)
            for part in parts:
                yield part
                yield from walk_parts(part, depth + 1)

    return [file for path in paths for file in walk_parts(path, 0)]


def _parse_xml(path: str) -> Element:
    text = read_text_file(path)
    if b"<!ENTITY" in text:
        raise SdmdError(f"{path} declares XML entities, which sdmd does not expand; write them out")
    try:
        # Raw appended data are not XML.
        return ElementTree.fromstring(re.sub(rb"(?s)<AppendedData.*", b"</VTKFile>", text).strip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise SdmdError(
            f"{path} is not well-formed XML ({error}); copy it again, or if its writer was "
            "stopped, close the open tags"
        ) from None
