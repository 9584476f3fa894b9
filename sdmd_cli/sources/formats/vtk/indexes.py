"""Files that only list others: steps in a PVD or .series, blocks in a VTM, pieces in a PVTU."""

import json
import math
import re
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.vtk.kinds import WITHOUT_PARTS, XML_TYPE, head_of

MAX_INDEX_BYTES = 64 << 20
MAX_DEPTH = 8
BLOCK_TYPES = ("vtkMultiBlockDataSet", "vtkPartitionedDataSet", "vtkPartitionedDataSetCollection")
PIECE_TYPES = ("PUnstructuredGrid", "PPolyData")
GRID_PIECE_TYPES = ("PImageData", "PRectilinearGrid", "PStructuredGrid")


def xml_type(path: str) -> str:
    found = XML_TYPE.search(head_of(path))
    return found[1].decode() if found else ""


def steps_in(path: str) -> dict[float, list[str]]:
    """The files of each time of a PVD, in the order of time and of their parts."""
    steps: dict[float, dict[tuple[str, float, str, int], str]] = defaultdict(dict)
    for entry in _parse(path).iter("DataSet"):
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


def file_series_in(path: str) -> dict[float, list[str]]:
    """The file of each time of ParaView's list in JSON, in the order of time."""
    try:
        entries = json.loads(_content(path))["files"]
        listed = [(float(each["time"]), str(Path(path).parent / each["name"])) for each in entries]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise SdmdError(
            f'{path} is not JSON that gives "files", each with a "name" and a "time" ({error}); '
            "correct it, or give the files themselves in a quoted glob"
        ) from None
    steps: dict[float, list[str]] = {}
    for time, file in listed:
        if time in steps or not math.isfinite(time):
            raise SdmdError(
                f"{path} lists the time {time:g}{' a second time' * (time in steps)}, with {file}; "
                "correct or remove that entry"
            )
        steps[time] = [file]
    return dict(sorted(steps.items()))


def parts_of(path: str) -> list[str]:
    """The files that one step's file lists, if it is of a type that does."""
    if xml_type(path) not in (*BLOCK_TYPES, *PIECE_TYPES, *GRID_PIECE_TYPES):
        return []
    names = (each.get("file") or each.get("Source") for each in _parse(path).iter())
    return [str(Path(path).parent / name) for name in names if name]


def files_below(path: str, depth: int = 0) -> list[str]:
    """Its parts and theirs. One that is missing is listed, and refused only if it is read."""
    if depth > MAX_DEPTH:
        raise SdmdError(f"{path} is among its own parts; write it again")
    if path.endswith(WITHOUT_PARTS) or not Path(path).is_file():
        return []
    return [file for part in parts_of(path) for file in (part, *files_below(part, depth + 1))]


def _content(path: str) -> bytes:
    if Path(path).stat().st_size > MAX_INDEX_BYTES:
        raise SdmdError(
            f"{path} is larger than the limit for a list of files, {MAX_INDEX_BYTES >> 20} MiB; "
            "split it, or give the files themselves"
        )
    return Path(path).read_bytes()


def _parse(path: str) -> Element:
    text = _content(path)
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
