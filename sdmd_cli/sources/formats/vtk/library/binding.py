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
from sdmd_cli.sources.formats.vtk.layout import Key

GHOSTS = "vtkGhostType"
GHOST_LEVELS = ("vtkGhostLevels", "avtGhostZones")  # of VTK before 6.3, and VisIt; 0 is no ghost
GHOST_NAMES = (GHOSTS, *GHOST_LEVELS)
# VTK tells these only in words, if at all.
_SYSTEM_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ESTALE, errno.EIO, errno.EACCES, errno.ENOMEM)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_PREAMBLE = re.compile(r"(?s).*?(ERR|WARN)\| *(vtk\w+ \(\w+\): *)?")


class MissingExtraError(Exception):
    pass


class DamagedError(SdmdError):
    pass


@functools.cache
def module(name: str) -> Any:
    try:
        return importlib.import_module(f"vtkmodules.{name}")
    except ImportError as error:
        raise MissingExtraError(error) from None


def new(kit: str, name: str) -> Any:
    return getattr(module(f"vtk{kit}"), name)()


def to_numpy(array: Any) -> Array:
    if not array.HasStandardMemoryLayout() or array.IsA("vtkBitArray"):
        plain = new("CommonCore", "vtkDoubleArray")
        plain.DeepCopy(array)
        array = plain
    return np.asarray(module("util.numpy_support").vtk_to_numpy(array))


def to_vtk(values: Array) -> Any:
    return module("util.numpy_support").numpy_to_vtk(np.ascontiguousarray(values), deep=True)


def data_of(block: Any, center: str) -> Any:
    return block.GetPointData() if center == "Node" else block.GetCellData()


def keys_in(block: Any) -> list[Key]:
    """Its arrays of numbers."""
    return [
        Key(center, array.GetName())
        for center in ("Node", "Cell")
        for data in [data_of(block, center)]
        for array in map(data.GetArray, range(data.GetNumberOfArrays()))
        if array is not None and array.GetName()
    ]


def offered(nodes: Any, cells: Any) -> list[Key]:
    """What a reader's two selections of arrays list."""
    return [
        Key(center, selection.GetArrayName(at))
        for center, selection in [("Node", nodes), ("Cell", cells)]
        for at in range(selection.GetNumberOfArrays())
    ]


def select(nodes: Any, cells: Any, keys: list[Key]) -> None:
    for key in offered(nodes, cells):
        selection = nodes if key.center == "Node" else cells
        selection.SetArraySetting(key.name, key in keys or key.name in GHOST_NAMES)


def leaves(data: Any) -> list[Any]:
    """The data sets in a reader's output."""
    if data is None or not data.IsA("vtkCompositeDataSet"):
        return [] if data is None else [data]
    found, cursor = [], data.NewIterator()
    cursor.InitTraversal()
    while not cursor.IsDoneWithTraversal():
        found.append(cursor.GetCurrentDataObject())
        cursor.GoToNextItem()
    return found


def times_of(reader: Any) -> list[float]:
    key = module("vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    return list(reader.GetOutputInformation(0).Get(key) or ())


def damaged(label: str, cause: str) -> SdmdError:
    return DamagedError(
        f"{label} is damaged or cut short ({cause}); write or copy it again, or remove that step"
    )


@contextlib.contextmanager
def listening(label: str) -> Iterator[None]:
    """Raises if VTK, or a library under it, prints anything. Standard error is a file here."""
    os.ftruncate(2, 0)
    os.lseek(2, 0, os.SEEK_SET)
    try:
        yield
    finally:
        if said := _COLOUR.sub("", os.pread(2, 4096, 0).decode(errors="replace")).strip():
            os.ftruncate(2, 0)
            os.lseek(2, 0, os.SEEK_SET)
            for number in _SYSTEM_ERRORS:
                if os.strerror(number) in said:
                    raise OSError(number, os.strerror(number)) from None
            first = _PREAMBLE.sub("", said, count=1).strip().partition("\n")[0]
            raise damaged(label, f"VTK: {first[:300].strip().rstrip('.')}") from None
