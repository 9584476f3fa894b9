"""Reading a box of a stored array, whatever its format."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.selection import Box, Index, as_slice

# What a reader may hold beside the box that it fills; the memory plan allows for it.
SLAB_BYTES = 4 << 20


class StoredArray(Protocol):
    """An array that is open for reading. It gives the values as stored, still packed."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, box: Box, out: Array) -> None:
        """Copy a box of ascending ranges into `out`, which may have any strides and wider type."""


class UnwrittenError(SdmdError):
    """Part of an array has no data, and its library would hand out fill values in its place."""

    def __init__(self, cause: str, corner: tuple[int, ...] | None = None, hint: str = "") -> None:
        """`hint` is a sentence on a way out that only this format has."""
        super().__init__(cause)
        self.corner, self.hint = corner, hint


@dataclass(frozen=True)
class LoadedArray:
    """An array whose values are in memory."""

    values: Array
    dtype: np.dtype[Any]

    def read(self, box: Box, out: Array) -> None:
        out[...] = self.values[tuple(map(as_slice, box))]


@dataclass(frozen=True)
class ConvertedArray:
    """Another array's values through a function that needs them in their stored type."""

    stored: StoredArray
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None
    dtype: np.dtype[Any]
    convert: Callable[[Array], Array]

    def read(self, box: Box, out: Array) -> None:
        size = self.stored.dtype.itemsize + 2 * self.dtype.itemsize
        for part, target in slabs(box, self.shape, self.chunks, size):
            values = np.empty([len(axis) for axis in part], self.stored.dtype)
            self.stored.read(part, values)
            out[target] = self.convert(values)


def read_all(
    array: StoredArray, shape: tuple[int, ...], dtype: np.dtype[Any] | None = None
) -> Array:
    """Return all the values of an array of this shape, in `dtype` or else in its own type."""
    values = np.empty(shape, array.dtype if dtype is None else dtype)
    if values.size:
        array.read(tuple(map(range, shape)), values)
    return values


def read_index(array: StoredArray, index: Index, out: Array) -> None:
    """out[...] = array[index], where the index may have integers and descending ranges."""
    box: Box = ()
    view: list[slice | None] = []
    for axis in index:
        if isinstance(axis, int):
            box += (range(axis, axis + 1),)
            view.append(None)
        else:
            direction = slice(None, None, -1 if axis.step < 0 else 1)
            box += (axis[direction],)
            view.append(direction)
    array.read(box, out[(*view, ...)])


def slabs(
    box: Box, shape: tuple[int, ...], chunks: tuple[int, ...] | None, itemsize: int
) -> Iterator[tuple[Box, tuple[slice, ...]]]:
    """The box in parts of whole chunks that fit SLAB_BYTES, each with its place in the box."""
    slab = list(chunks or (1,) * len(shape))
    for axis in reversed(range(len(slab))):
        room = max(SLAB_BYTES // (prod(slab) * itemsize), 1)
        slab[axis] *= min(room, -(-shape[axis] // slab[axis]))
    return ((part, target) for _, part, target in cells(box, tuple(slab)))


def cells(
    box: Box, cell: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], Box, tuple[slice, ...]]]:
    """For each cell of a grid that the box meets: its corner, that part, and the part's place."""

    def along(positions: range, size: int) -> Iterator[tuple[int, range, slice]]:
        done = 0
        while done < len(positions):
            corner = positions[done] // size * size
            part = range(positions[done], min(corner + size, positions[-1] + 1), positions.step)
            yield corner, part, slice(done, done + len(part))
            done += len(part)

    for parts in itertools.product(*map(along, box, cell)):
        yield tuple(p[0] for p in parts), tuple(p[1] for p in parts), tuple(p[2] for p in parts)
