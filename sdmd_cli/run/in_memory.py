"""The store that holds everything in memory."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis_rows import MemoryRows
from sdmd_cli.run.blocks import Block, BlockReader
from sdmd_cli.run.missing import Masking
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.checkpoint import RANGE_WIDTH, Checkpoint, PointArrays


class MemoryStore(MemoryRows):
    """See `PointStore`. Blocks are read whole, each while the one before is worked on."""

    def __init__(
        self,
        local_points: range,
        dtype: np.dtype[Any],
        threads: int,
        comm: Communicator,
        capacity: int | None = None,
        block_size: int = 1,
    ) -> None:
        super().__init__(len(local_points), dtype, threads, capacity)
        self.local_points, self._block_size, self._team = local_points, block_size, comm
        self._points: PointState

    def load(self, checkpoint: Checkpoint) -> None:
        self.resize(checkpoint.factor.size)
        self._team.collective(lambda: checkpoint.read("basis", self.local_points, out=self.rows))
        self.set_points(lambda points: PointState.load(checkpoint, points))

    def set_points(self, points_at: Callable[[range], PointState]) -> None:
        self._points = self._team.collective(lambda: points_at(self.local_points))

    def make_complex(self) -> None:
        super().make_complex()
        self._points = replace(self._points, previous=self._points.previous.astype(self.dtype))

    def part(self, points: range) -> tuple[Array, PointState]:
        columns = slice(
            points.start - self.local_points.start, points.stop - self.local_points.start
        )
        return self.rows[:, columns], self._points[columns]

    def to_save(self, n_points: int) -> PointArrays:
        def read(points: range) -> dict[str, Array]:
            rows, state = self.part(points)
            return {"basis": rows, **state.arrays()}

        forms = {name: (array.dtype, len(array)) for name, array in read(self.local_points).items()}
        return PointArrays(forms, n_points, read, RANGE_WIDTH)

    def blocks(
        self,
        source: Source,
        first: int,
        fingerprint: Fingerprint | None = None,
        every: int | None = None,
    ) -> BlockReader:
        return BlockReader(source, self.local_points, first, self._block_size, fingerprint, every)

    @contextlib.contextmanager
    def taking(self, block: Block, masking: Masking) -> Iterator[Array]:
        points, counts = masking.apply(block.values, self._points, self.tiles)
        masking.check(replace(counts, digests=block.digests))
        yield block.values
        self._points = points

    @contextlib.contextmanager
    def taking_basis(self, checkpoint: Checkpoint) -> Iterator[Array]:
        yield checkpoint.read("basis", self.local_points)

    def over_block(self, block: Array, count: Callable[[range, Array], Array]) -> Array:
        return count(self.local_points, block)
