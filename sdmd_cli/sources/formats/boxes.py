"""Reading a box of a stored array, whatever its format."""

from typing import Any, Protocol

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.selection import Box, Index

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

    def __init__(self, cause: str, corner: tuple[int, ...] | None = None) -> None:
        super().__init__(cause)
        self.corner = corner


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
