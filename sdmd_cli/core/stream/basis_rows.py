"""Where the basis lies. The update sees it only through sweeps over tiles of points."""

import weakref
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import Tiles
from sdmd_cli.errors import BasisFullError

# Gets a tile of Q, with any spare rows, that tile of the block, and the tile's points in the whole
# snapshot. Returns a term of a sum.
Kernel = Callable[[Array, Array, range], Array]


class BlockValues(Protocol):
    """A block's snapshots: an array, or rows that a store on disk reads for each sweep."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __len__(self) -> int: ...


class BasisRows(Protocol):
    """One rank's columns of Q."""

    keeps_block: bool  # whether what a kernel does to the block is still there at the next sweep
    local_points: range

    @property
    def size(self) -> int:
        """Return the number of rows of Q."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def sweep(
        self,
        kernel: Kernel,
        flops: float,
        block: BlockValues | None = None,
        size: int | None = None,
    ) -> Array:
        """Add up the kernel over all tiles, in the order of `Tiles`; `flops` is its cost a point.

        With `size`, the kernel leaves a new Q of that many rows in its tile.
        """


class MemoryRows:
    """`BasisRows` where Q and the block are arrays, which the kernels change in place."""

    keeps_block = True

    def __init__(
        self, local_points: range, dtype: np.dtype[Any], threads: int, capacity: int | None = None
    ) -> None:
        """With a `capacity`, that many rows are reserved and never exceeded; else Q grows."""
        self._reserved: Array = np.empty((capacity or 0, len(local_points)), dtype)
        self._may_grow = capacity is None
        self.local_points, self.size = local_points, 0
        self.tiles = Tiles(len(local_points), threads)
        self._lent: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._reserved.dtype

    @property
    def rows(self) -> Array:
        return self._reserved[: self.size]

    def lend_rows(self) -> Array:
        """Return Q as it is now. It is copied only if it is still in use at the next update."""
        rows = self.rows
        self._lent[id(rows)] = rows
        return rows

    def resize(self, size: int) -> None:
        """Make Q `size` rows tall, and ready to be changed. The caller fills any new rows."""
        if self._lent:
            self._reserved = self._reserved.copy()
            self._lent.clear()
        if size > len(self._reserved):
            if not self._may_grow:
                raise BasisFullError(f"the basis needs {size} vectors")
            grown = np.empty((size + size // 4, self._reserved.shape[1]), self.dtype)
            grown[: self.size] = self.rows
            self._reserved = grown
        self.size = size

    def make_complex(self) -> None:
        self._reserved = self.rows.astype(np.result_type(self.dtype, np.complex64))

    def sweep(
        self,
        kernel: Kernel,
        flops: float,
        block: BlockValues | None = None,
        size: int | None = None,
    ) -> Array:
        if size is not None:
            self.resize(size)
        rows, points = self._reserved, self.local_points
        values = rows[:0] if block is None else block
        assert isinstance(values, np.ndarray)
        return self.tiles.sum(
            lambda tile: kernel(rows[:, tile], values[:, tile], points[tile]), flops
        )
