"""Files that only list others: steps in a PVD or .series, blocks in a VTM, pieces in a PVTU."""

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
from sdmd_cli.sources.formats.limits import Budget, read_text_file
from sdmd_cli.sources.formats.vtk.kinds import WITHOUT_PARTS, XML_TYPE, head_of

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


def files_below(paths: list[str], budget: Budget) -> list[str]:
    """Return their parts and theirs. One that is missing is refused only if it is read."""

    @functools.cache
    def listed_in(path: str) -> tuple[str, list[str]]:
        return os.path.realpath(path), parts_of(path) if Path(path).is_file() else []

    def below(path: str, depth: int) -> Iterator[str]:
        if not path.endswith(WITHOUT_PARTS):
            real_path, parts = listed_in(path)
            budget.visit(real_path, len(parts), depth)
            for part in parts:
                yield part
                yield from below(part, depth + 1)

    return [file for path in paths for file in below(path, 0)]


def _parse(path: str) -> Element:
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
