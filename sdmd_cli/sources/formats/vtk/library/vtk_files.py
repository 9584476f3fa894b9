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
from sdmd_cli.sources.formats.vtk import indexes
from sdmd_cli.sources.formats.vtk.kinds import ONE_STEP, head_of, kind_of
from sdmd_cli.sources.formats.vtk.layout import Key
from sdmd_cli.sources.formats.vtk.library import binding
from sdmd_cli.sources.formats.vtk.library.binding import damaged, listening, new
from sdmd_cli.sources.formats.vtk.library.series import Series
from sdmd_cli.sources.times import Times, stored_times

_TYPES = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_BLOCK_READERS = {
    "vtkMultiBlockDataSet": "MultiBlockDataReader",
    "vtkPartitionedDataSet": "PartitionedDataSetReader",
    "vtkPartitionedDataSetCollection": "PartitionedDataSetCollectionReader",
}
_LEGACY_SCALAR = re.compile(rb"\n(\w+) +1 +1 +(float|double) *\r?\n")
_LEGACY_DATA = re.compile(rb"\n(POINT_DATA|CELL_DATA) ", re.IGNORECASE)
_LEGACY_KINDS = ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields")


class OneStep(Series):
    kind = "xml"

    def keys(self, step: int) -> list[Key]:
        return [key for file in self._leaves(step) for key in _keys(file)]

    def blocks(self, step: int, keys: list[Key]) -> list[Any]:
        return [_read(file, keys) for file in self._leaves(step)]

    def files(self, keys: list[Key]) -> list[str]:
        return indexes.files_below([self.path], Budget(self.path, OPENING_WORK))

    def _leaves(self, step: int) -> list[str]:
        return list(_leaves(self.path, "", Budget(self.path, OPENING_WORK)))


class Collection(OneStep):
    kind = "pvd"

    def __init__(self, path: str) -> None:
        super().__init__(path)
        is_pvd = bool(indexes.xml_type(path))
        steps = indexes.steps_in(path) if is_pvd else indexes.file_series_in(path)
        self._steps = list(steps.values())
        origin = "the PVD's times" if is_pvd else "the file series' times"
        self.times = stored_times(np.array(list(steps), float), origin)

    def files(self, keys: list[Key]) -> list[str]:
        listed = [file for step in self._steps for file in step]
        budget = Budget(self.path)
        budget.visit(self.path, len(listed))
        return listed + indexes.files_below(listed, budget)

    def label(self, step: int) -> str:
        return f"{super().label(step)} ({self._steps[step][0]})"

    def _leaves(self, step: int) -> list[str]:
        budget = Budget(self.label(step), OPENING_WORK)
        return [leaf for file in self._steps[step] for leaf in _leaves(file, self.path, budget)]


def time_in(path: str, thoroughly: bool, depth: int = 0) -> Times | None:
    """From a step's field data. Only if `thoroughly` is a legacy file read to its end for it."""
    require_depth(path, depth)
    if indexes.xml_type(path) in indexes.BLOCK_TYPES:
        own = _listed_time(path)
    elif indexes.xml_type(path):
        own = _xml_time(path)
    else:
        own = _legacy_time(path) or (_field_time(_read(path, [])) if thoroughly else None)
    parts = [] if own else indexes.parts_of(path)
    return time_in(parts[0], thoroughly, depth + 1) if parts and Path(parts[0]).is_file() else own


def _leaves(path: str, listed_in: str, budget: Budget, depth: int = 0) -> Iterator[str]:
    """Pieces are read one by one, as VTK fills in an array that only some of them have."""
    if not Path(path).is_file():
        raise SdmdError(
            f"{path}, which {listed_in} lists, is missing; restore it, or leave its step out "
            "with --start or --stop"
        )
    if kind_of(path, head_of(path)) not in ONE_STEP:
        raise damaged(path, "it does not begin as a VTK file of one step")
    if indexes.xml_type(path) not in (*indexes.BLOCK_TYPES, *indexes.PIECE_TYPES):
        yield path
        return
    parts = indexes.parts_of(path)
    budget.visit(os.path.realpath(path), len(parts), depth)
    for part in parts:
        yield from _leaves(part, path, budget, depth + 1)


def _xml_reader(path: str, name: str = "") -> Any:
    """With the file's header read, and none of its arrays."""
    kind = indexes.xml_type(path)
    if not name and kind not in (*_TYPES, *indexes.PIECE_TYPES, *indexes.GRID_PIECE_TYPES):
        raise NoFieldError(
            f"{path} is VTK of the type {kind}, which sdmd does not read; save it as .vtu (in "
            "ParaView, after Merge Blocks or resampling)"
        )
    reader = new("IOXML", name or f"vtkXML{kind}Reader")
    with listening(path):
        reader.SetFileName(path)
        reader.UpdateInformation()
    if reader.GetNumberOfTimeSteps() > 1:
        raise SdmdError(f"{path} holds several steps; write a file for each, or VTKHDF")
    return reader


def _selections(reader: Any) -> tuple[Any, Any]:
    return reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()


def _keys(path: str) -> list[Key]:
    if indexes.xml_type(path):
        return binding.offered(*_selections(_xml_reader(path)))
    return binding.keys_in(_read(path, []))


def _read(path: str, keys: list[Key]) -> Any:
    if indexes.xml_type(path):
        reader = _xml_reader(path)
        binding.select(*_selections(reader), keys)
        for part in indexes.parts_of(path):
            held = _keys(next(_leaves(part, path, Budget(path))))
            for key in set(keys) & set(binding.offered(*_selections(reader))) - set(held):
                raise damaged(part, f"it lacks {key.name}, which {path} declares")
    else:
        reader = new("IOLegacy", "vtkDataSetReader")
        reader.SetFileName(path)
        for each in _LEGACY_KINDS:
            getattr(reader, f"ReadAll{each}On")()
        require_last_line(path, b"\nASCII" in head_of(path).upper())
    with listening(path):
        reader.Update()
    if (block := reader.GetOutputDataObject(0)) is None:
        raise damaged(path, "it holds no data set")
    return block


def require_last_line(path: str, is_text: bool) -> None:
    """Text that is cut within its last number would read as another number."""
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
    reader = _xml_reader(path, reader_name)
    names = [reader.GetTimeDataArray(at) for at in range(reader.GetNumberOfTimeDataArrays())]
    if (name := _best_time_name(names)) is None:
        return None
    if name != reader.GetActiveTimeDataArrayName():
        with listening(path):
            reader.SetActiveTimeDataArrayName(name)
            reader.UpdateInformation()
    if len(times := binding.times_of(reader)) != 1:
        return None
    tag = re.search(rb"<[^<]*Name=.%b\W[^>]*" % name.encode(), head_of(path))
    dtype = np.dtype(np.float32 if tag and b"Float32" in tag[0] else float)
    return stored_times(times, f"the field data {name}", dtype)


def _listed_time(path: str) -> Times | None:
    has_data = b"<FieldData" in read_text_file(path)
    return _xml_time(path, f"vtkXML{_BLOCK_READERS[indexes.xml_type(path)]}") if has_data else None


def _legacy_time(path: str) -> Times | None:
    """Writers put field data before the mesh, where it can be had without the rest."""
    head = _LEGACY_DATA.split(head_of(path))[0]
    found = {each[1].decode(): each for each in _LEGACY_SCALAR.finditer(head)}
    if (name := _best_time_name(list(found))) is None:
        return None
    dtype, rest = (
        np.dtype(">f4" if found[name][2] == b"float" else ">f8"),
        head[found[name].end() :],
    )
    if len(rest) < 64:
        return _field_time(_read(path, []))
    is_text = b"\nASCII" in head.upper()
    value = np.array(float(rest.split()[0])) if is_text else np.frombuffer(rest, dtype, 1)
    return stored_times(value, f"the field data {name}", dtype)


def _field_time(block: Any) -> Times | None:
    data = block.GetFieldData()
    arrays = [data.GetArray(at) for at in range(data.GetNumberOfArrays())]
    scalars = {a.GetName(): a for a in arrays if a is not None and a.GetNumberOfValues() == 1}
    name = _best_time_name(list(scalars))
    return stored_times(binding.to_numpy(scalars[name]), f"the field data {name}") if name else None
