"""VTK's own files: XML and legacy ones of a step each, and the PVD or .series that lists them."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.conventions import VTK_TIME_NAMES
from sdmd_cli.sources.formats.choice import NoFieldError
from sdmd_cli.sources.formats.limits import OPENING_WORK, Budget, read_text_file, require_depth
from sdmd_cli.sources.formats.reader import head_of
from sdmd_cli.sources.formats.vtk import kinds
from sdmd_cli.sources.formats.vtk.layout import Key
from sdmd_cli.sources.formats.vtk.library import binding
from sdmd_cli.sources.formats.vtk.library.binding import damaged, new, output_as_error
from sdmd_cli.sources.formats.vtk.library.series import Series
from sdmd_cli.sources.times import Times, stored_times

_TYPES = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_MAX_NUMBER_BYTES = 64  # as text; with fewer left in a file's head, a number may be cut
_LEGACY_SCALAR = re.compile(rb"\n(\w+) +1 +1 +(float|double) *\r?\n")
_LEGACY_DATA = re.compile(rb"\n(POINT_DATA|CELL_DATA) ", re.IGNORECASE)
_LEGACY_KINDS = ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields")


class OneStep(Series):
    """An XML or legacy file of one step, which may list blocks or pieces."""

    kind = "xml"

    def list_arrays(self, step: int) -> list[Key]:
        return [key for file in self._leaf_files(step) for key in _list_arrays(file)]

    def load_blocks(self, step: int, keys: list[Key]) -> list[Any]:
        return [_load_file(file, keys) for file in self._leaf_files(step)]

    def other_files(self, keys: list[Key]) -> list[str]:
        return kinds.all_listed_files([self.path], Budget(self.path, OPENING_WORK))

    def _leaf_files(self, step: int) -> list[str]:
        return list(_leaf_files(self.path, "", Budget(self.path, OPENING_WORK)))


class Collection(OneStep):
    """A PVD or .series file, which lists the files of each step."""

    kind = "pvd"

    def __init__(self, path: str) -> None:
        super().__init__(path)
        is_pvd = bool(kinds.xml_type(path))
        steps = kinds.read_pvd(path) if is_pvd else kinds.read_file_series(path)
        self._steps = list(steps.values())
        origin = "the PVD's times" if is_pvd else "the file series' times"
        self.times = stored_times(np.array(list(steps), float), origin)

    def other_files(self, keys: list[Key]) -> list[str]:
        listed = [file for step in self._steps for file in step]
        budget = Budget(self.path)
        budget.visit(self.path, len(listed))
        return listed + kinds.all_listed_files(listed, budget)

    def label(self, step: int) -> str:
        return f"{super().label(step)} ({self._steps[step][0]})"

    def _leaf_files(self, step: int) -> list[str]:
        budget = Budget(self.label(step), OPENING_WORK)
        return [leaf for file in self._steps[step] for leaf in _leaf_files(file, self.path, budget)]


def read_time(path: str, thoroughly: bool, depth: int = 0) -> Times | None:
    """Return the time in a step's field data. Load a whole legacy file only if `thoroughly`."""
    require_depth(path, depth)
    kind = kinds.xml_type(path)
    if kind in kinds.BLOCK_TYPES:
        has_data = b"<FieldData" in read_text_file(path)
        own = _xml_time(path, kinds.BLOCK_TYPES[kind]) if has_data else None
    elif kind:
        own = _xml_time(path)
    else:
        own = _legacy_time(path)
        if not own and thoroughly:
            own = _field_data_time(path)
    parts = [] if own else kinds.listed_files(path)
    return read_time(parts[0], thoroughly, depth + 1) if parts and Path(parts[0]).is_file() else own


def _leaf_files(path: str, listed_in: str, budget: Budget, depth: int = 0) -> Iterator[str]:
    """Yield the files with a step's data. VTK would fill in an array that some pieces lack."""
    if not Path(path).is_file():
        raise SdmdError(
            f"{path}, which {listed_in} lists, is missing; restore it, or leave its step out "
            "with --start or --stop"
        )
    if kinds.kind_of(path, head_of(path)) not in kinds.ONE_STEP:
        raise damaged(path, "it does not begin as a VTK file of one step")
    if kinds.xml_type(path) not in (*kinds.BLOCK_TYPES, *kinds.PIECE_TYPES):
        yield path
        return
    parts = kinds.listed_files(path)
    budget.visit(os.path.realpath(path), len(parts), depth)
    for part in parts:
        yield from _leaf_files(part, path, budget, depth + 1)


def _xml_reader(path: str, name: str = "") -> Any:
    """Return a reader with the file's header read: the class `name`, or the one for its type."""
    kind = kinds.xml_type(path)
    if not name and kind not in (*_TYPES, *kinds.PIECE_TYPES, *kinds.GRID_PIECE_TYPES):
        raise NoFieldError(
            f"{path} is VTK of the type {kind}, which sdmd does not read; save it as .vtu (in "
            "ParaView, after Merge Blocks or resampling)"
        )
    reader = binding.open_reader("IOXML", name or f"vtkXML{kind}Reader", path)
    if reader.GetNumberOfTimeSteps() > 1:
        raise SdmdError(f"{path} holds several steps; write a file for each, or VTKHDF")
    return reader


def _list_arrays(path: str) -> list[Key]:
    if kinds.xml_type(path):
        return binding.offered_arrays(_xml_reader(path))
    return binding.arrays_in(_load_file(path, []))


def _load_file(path: str, keys: list[Key]) -> Any:
    """Return the file's data set, with these arrays. A legacy file gives all that it has."""
    if kinds.xml_type(path):
        reader = _xml_reader(path)
        binding.select_arrays(reader, keys)
        for part in kinds.listed_files(path):
            held = _list_arrays(next(_leaf_files(part, path, Budget(path))))
            for key in set(keys) & set(binding.offered_arrays(reader)) - set(held):
                raise damaged(part, f"it lacks {key.name}, which {path} declares")
    else:
        reader = new("IOLegacy", "vtkDataSetReader")
        reader.SetFileName(path)
        for each in _LEGACY_KINDS:
            getattr(reader, f"ReadAll{each}On")()
        require_last_line(path, b"\nASCII" in head_of(path).upper())
    with output_as_error(path):
        reader.Update()
    if (block := reader.GetOutputDataObject(0)) is None:
        raise damaged(path, "it holds no data set")
    return block


def require_last_line(path: str, is_text: bool) -> None:
    """Raise if text does not end its last line, as a number that is cut reads as another."""
    with Path(path).open("rb") as file:
        file.seek(max(file.seek(0, 2) - 1, 0))
        if is_text and not file.read().isspace():
            raise SdmdError(
                f"{path} ends in the middle of a line, so it may be cut short; write or copy it "
                "again, or if it is complete, add a line break"
            )


def _best_time_name(names: list[str]) -> str | None:
    by_lower = {name.lower(): name for name in names}
    return next((by_lower[name] for name in VTK_TIME_NAMES if name in by_lower), None)


def _xml_time(path: str, reader_name: str = "") -> Times | None:
    """Return the time in an XML file's field data, from its header."""
    reader = _xml_reader(path, reader_name)
    names = [reader.GetTimeDataArray(at) for at in range(reader.GetNumberOfTimeDataArrays())]
    if (name := _best_time_name(names)) is None:
        return None
    if name != reader.GetActiveTimeDataArrayName():
        with output_as_error(path):
            reader.SetActiveTimeDataArrayName(name)
            reader.UpdateInformation()
    if len(times := binding.times_of(reader)) != 1:
        return None
    tag = re.search(rb"<[^<]*Name=.%b\W[^>]*" % name.encode(), head_of(path))
    dtype = np.dtype(np.float32 if tag and b"Float32" in tag[0] else float)
    return stored_times(times, f"the field data {name}", dtype)


def _legacy_time(path: str) -> Times | None:
    """Return the time from a legacy file's head. Writers put field data before the mesh."""
    head = _LEGACY_DATA.split(head_of(path))[0]
    found = {each[1].decode(): each for each in _LEGACY_SCALAR.finditer(head)}
    if (name := _best_time_name(list(found))) is None:
        return None
    dtype = np.dtype(">f4" if found[name][2] == b"float" else ">f8")
    rest = head[found[name].end() :]
    if len(rest) < _MAX_NUMBER_BYTES:
        return _field_data_time(path)
    is_text = b"\nASCII" in head.upper()
    value = np.array(float(rest.split()[0])) if is_text else np.frombuffer(rest, dtype, 1)
    return stored_times(value, f"the field data {name}", dtype)


def _field_data_time(path: str) -> Times | None:
    """Load a whole legacy file, and return the time in its field data."""
    block = _load_file(path, [])
    data = block.GetFieldData()
    arrays = [data.GetArray(at) for at in range(data.GetNumberOfArrays())]
    scalars = {a.GetName(): a for a in arrays if a is not None and a.GetNumberOfValues() == 1}
    name = _best_time_name(list(scalars))
    return stored_times(binding.to_numpy(scalars[name]), f"the field data {name}") if name else None
