"""VTK's classes, its arrays as NumPy's, and its complaints as errors."""

import contextlib
import errno
import functools
import importlib
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.vtk.layout import GHOSTS, Key

GHOST_LEVELS = ("vtkGhostLevels", "avtGhostZones")  # of VTK before 6.3, and VisIt; 0 is no ghost
GHOST_NAMES = (GHOSTS, *GHOST_LEVELS)
# VTK tells these only in words, if at all.
_SYSTEM_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ESTALE, errno.EIO, errno.EACCES, errno.ENOMEM)
_OUTPUT_BYTES = 4096  # only the first complaints matter; the rest follow from them
_QUOTED_CHARACTERS = 300  # a line of VTK's may hold a whole array
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_PREAMBLE = re.compile(r"(?s).*?(ERR|WARN)\| *(vtk\w+ \(\w+\): *)?")


class MissingExtraError(Exception):
    """VTK is not installed."""


class DamagedError(SdmdError):
    """A file is damaged or cut short."""


@functools.cache
def import_vtk(name: str) -> Any:
    try:
        return importlib.import_module(f"vtkmodules.{name}")
    except ImportError as error:
        raise MissingExtraError(error) from None


def new(kit: str, name: str) -> Any:
    """Return a new object of the class `name`, from the module vtk`kit`."""
    return getattr(import_vtk(f"vtk{kit}"), name)()


def open_reader(kit: str, name: str, path: str) -> Any:
    """Return one of VTK's readers, with the file's header read and none of its arrays."""
    reader = new(kit, name)
    with output_as_error(path):
        reader.SetFileName(path)
        reader.UpdateInformation()
    return reader


def to_numpy(array: Any) -> Array:
    if not array.HasStandardMemoryLayout() or array.IsA("vtkBitArray"):
        plain = new("CommonCore", "vtkDoubleArray")
        plain.DeepCopy(array)
        array = plain
    return np.asarray(import_vtk("util.numpy_support").vtk_to_numpy(array))


def to_vtk(values: Array) -> Any:
    return import_vtk("util.numpy_support").numpy_to_vtk(np.ascontiguousarray(values), deep=True)


def cell_array(offsets: Array, connectivity: Array) -> Any:
    cells = new("CommonDataModel", "vtkCellArray")
    cells.SetData(to_vtk(offsets), to_vtk(connectivity))
    return cells


def data_of(block: Any, center: str) -> Any:
    """Return the block's point data or cell data, as `center` says."""
    return block.GetPointData() if center == "Node" else block.GetCellData()


def arrays_in(block: Any) -> list[Key]:
    """Return the names of the block's arrays of numbers."""
    return [
        Key(center, array.GetName())
        for center in ("Node", "Cell")
        for data in [data_of(block, center)]
        for array in map(data.GetArray, range(data.GetNumberOfArrays()))
        if array is not None and array.GetName()
    ]


def _selections(reader: Any) -> dict[str, Any]:
    """Return a reader's switches for the arrays on nodes, and for those on cells."""
    if hasattr(reader, "GetPointDataArraySelection"):
        nodes, cells = reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()
    else:  # EnSight's
        nodes, cells = reader.GetPointArraySelection(), reader.GetCellArraySelection()
    return {"Node": nodes, "Cell": cells}


def offered_arrays(reader: Any) -> list[Key]:
    return [
        Key(center, selection.GetArrayName(at))
        for center, selection in _selections(reader).items()
        for at in range(selection.GetNumberOfArrays())
    ]


def select_arrays(reader: Any, keys: list[Key]) -> None:
    """Make the reader load only these arrays, and those that mark ghosts."""
    selections = _selections(reader)
    for key in offered_arrays(reader):
        selections[key.center].SetArraySetting(key.name, key in keys or key.name in GHOST_NAMES)


def leaf_blocks(data: Any) -> list[Any]:
    """Return the data sets in a reader's output, however they are nested."""
    if data is None or not data.IsA("vtkCompositeDataSet"):
        return [] if data is None else [data]
    found, cursor = [], data.NewIterator()
    cursor.InitTraversal()
    while not cursor.IsDoneWithTraversal():
        found.append(cursor.GetCurrentDataObject())
        cursor.GoToNextItem()
    return found


def times_of(reader: Any) -> list[float]:
    key = import_vtk("vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    return list(reader.GetOutputInformation(0).Get(key) or ())


def damaged(label: str, cause: str) -> SdmdError:
    """Return the error for a step's file that cannot be read in full."""
    return DamagedError(
        f"{label} is damaged or cut short ({cause}); write or copy it again, or remove that step"
    )


@contextlib.contextmanager
def output_as_error(label: str) -> Iterator[None]:
    """Raise if VTK, or a library under it, prints anything. Standard error is a file here."""
    os.ftruncate(2, 0)
    os.lseek(2, 0, os.SEEK_SET)
    try:
        yield
    finally:
        printed = os.pread(2, _OUTPUT_BYTES, 0).decode(errors="replace")
        if said := _COLOUR.sub("", printed).strip():
            os.ftruncate(2, 0)
            os.lseek(2, 0, os.SEEK_SET)
            for number in _SYSTEM_ERRORS:
                if os.strerror(number) in said:
                    raise OSError(number, os.strerror(number)) from None
            first = _PREAMBLE.sub("", said, count=1).strip().partition("\n")[0]
            raise damaged(label, f"VTK: {first[:_QUOTED_CHARACTERS].strip().rstrip('.')}") from None
