"""The store that holds everything in memory."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Team
from sdmd_cli.core.stream.storage import MemoryStorage
from sdmd_cli.run.blocks import Block, BlockReader
from sdmd_cli.run.missing import Screening
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.checkpoint import RANGE_WIDTH, Checkpoint
from sdmd_cli.storage.checkpoint_writer import PointArrays


class MemoryStore(MemoryStorage):
    """See `Store`. Blocks are read whole, each while the one before is worked on."""

    def __init__(
        self,
        share: range,
        dtype: np.dtype[Any],
        threads: int,
        team: Team,
        capacity: int | None = None,
        block_size: int = 1,
    ) -> None:
        super().__init__(len(share), dtype, threads, capacity)
        self.share, self._block_size, self._team = share, block_size, team
        self._points: PointState

    def load(self, checkpoint: Checkpoint) -> None:
        self.resize(checkpoint.factor.size)
        self._team.together(lambda: checkpoint.read("basis", self.share, out=self.rows))
        self.set_points(lambda points: PointState.load(checkpoint, points))

    def set_points(self, points_at: Callable[[range], PointState]) -> None:
        self._points = self._team.together(lambda: points_at(self.share))

    def make_complex(self) -> None:
        super().make_complex()
        self._points = replace(self._points, previous=self._points.previous.astype(self.dtype))

    def part(self, points: range) -> tuple[Array, PointState]:
        columns = slice(points.start - self.share.start, points.stop - self.share.start)
        return self.rows[:, columns], self._points[columns]

    def to_save(self, n_points: int) -> PointArrays:
        def read(points: range) -> dict[str, Array]:
            rows, state = self.part(points)
            return {"basis": rows, **state.arrays()}

        forms = {name: (array.dtype, len(array)) for name, array in read(self.share).items()}
        return PointArrays(forms, n_points, read, RANGE_WIDTH)

    def blocks(
        self,
        source: Source,
        first: int,
        fingerprint: Fingerprint | None = None,
        every: int | None = None,
    ) -> BlockReader:
        return BlockReader(source, self.share, first, self._block_size, fingerprint, every)

    @contextlib.contextmanager
    def taking(self, block: Block, screening: Screening) -> Iterator[Array]:
        points, tally = screening.apply(block.values, self._points, self.tiles)
        screening.check(replace(tally, digests=block.digests))
        yield block.values
        self._points = points

    @contextlib.contextmanager
    def taking_basis(self, checkpoint: Checkpoint) -> Iterator[Array]:
        yield checkpoint.read("basis", self.share)

    def over_block(self, block: Array, count: Callable[[range, Array], Array]) -> Array:
        return count(self.share, block)
