"""Messages to and from the worker: a line of JSON, then the bytes of its arrays.

Only the types listed here can be made from one, whatever a damaged file has done to the worker.
"""

import dataclasses
import json
from fractions import Fraction
from typing import IO, Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import MAX_TRANSFER_BYTES, SdmdError, UsageError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.formats.choice import NoFieldError
from sdmd_cli.sources.formats.vtk.layout import Key, Layout, Step, Survey
from sdmd_cli.sources.times import Times
from sdmd_cli.space.geometry import Coordinate, Mesh, VtkMesh, XdmfMesh

_RECORDS = (
    Key,
    Step,
    Layout,
    Survey,
    Times,
    Note,
    WarningNote,
    Coordinate,
    Mesh,
    VtkMesh,
    XdmfMesh,
)
_ERRORS = (NoFieldError, UsageError, SdmdError, MemoryError)
_MAKERS: dict[str, Any] = {kind.__name__: kind for kind in (*_RECORDS, *_ERRORS, Fraction)}
_MAKERS |= {"tuple": lambda *parts: parts, "list": lambda *parts: list(parts), "dtype": np.dtype}


def send(stream: IO[bytes], value: Any) -> None:
    arrays: list[Array] = []
    stream.write(json.dumps(_encoded(value, arrays)).encode() + b"\n")
    for array in arrays:
        for part in _parts(np.ascontiguousarray(array)):
            stream.write(part)
    stream.flush()


def receive(stream: IO[bytes]) -> Any:
    """Raises EOFError if the other side has ended, or has sent anything else."""
    try:
        return _decoded(json.loads(stream.readline()), stream)
    except (ValueError, KeyError, TypeError) as error:
        raise EOFError from error


def _encoded(value: Any, arrays: list[Array]) -> Any:
    """A plain value as it is; any other as the name of its type, and its parts."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return ["array", value.dtype.str, *value.shape]
    if isinstance(value, np.dtype):
        return ["dtype", value.str]
    if isinstance(value, Fraction):
        return ["Fraction", value.numerator, value.denominator]
    if isinstance(value, BaseException):
        return [next(kind for kind in _ERRORS if isinstance(value, kind)).__name__, str(value)]
    parts = value
    if dataclasses.is_dataclass(value):
        parts = [getattr(value, each.name) for each in dataclasses.fields(value)]
    return [type(value).__name__, *(_encoded(part, arrays) for part in parts)]


def _decoded(value: Any, stream: IO[bytes]) -> Any:
    if not isinstance(value, list):
        return value
    kind, *parts = value
    if kind != "array":
        return _MAKERS[kind](*(_decoded(part, stream) for part in parts))
    if (dtype := np.dtype(parts[0])).kind not in "biufc":
        raise TypeError(dtype)
    array = np.empty(parts[1:], dtype)
    for target in _parts(array):
        if stream.readinto(target) < len(target):  # type: ignore[attr-defined]
            raise EOFError
    return array


def _parts(array: Array) -> list[memoryview]:
    data = array.reshape(-1).view(np.uint8).data
    return [data[at : at + MAX_TRANSFER_BYTES] for at in range(0, len(data), MAX_TRANSFER_BYTES)]
