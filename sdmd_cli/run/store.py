"""What a rank keeps for each of its points, the basis included; and the store in memory."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis_rows import BasisRows, BlockValues, MemoryRows
from sdmd_cli.core.tiles import TILE_WIDTH, cut
from sdmd_cli.errors import NotFiniteError
from sdmd_cli.run.missing import Masking, UnusableBlockError
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.checkpoint import RANGE_WIDTH, Checkpoint, PointArrays
from sdmd_cli.storage.matrices import Scratch


@dataclass(frozen=True)
class Workspace:
    """The scratch folder, the ranks and the console with which a store works."""

    scratch: Scratch
    comm: Communicator
    console: Console


@dataclass(frozen=True)
class Block:
    """Consecutive snapshots, one a row, that go into one update."""

    snapshots: range  # as positions in the run
    values: Array  # without columns, if the store reads them itself
    follows_previous: Array
    times: Array | None
    digests: dict[int, int]


class PointStore(BasisRows, Protocol):
    """The basis and the `PointState` of one rank's points. All calls but `part` are collective."""

    threads: int
    block_size: int
    workspace: Workspace

    def load(self, checkpoint: Checkpoint) -> None:
        """Take the basis and the points' state from a checkpoint."""

    def set_points(self, points_at: Callable[[range], PointState]) -> None:
        """Replace the points' state by what `points_at` gives for each range of points."""

    def set_basis(self, size: int, rows_at: Callable[[range], Array]) -> None:
        """Replace the basis by the `size` rows that `rows_at` gives for each range of points."""

    def part(self, points: range) -> tuple[Array, PointState]:
        """Return these columns of the basis, and these points' state."""

    def to_save(self, n_points: int) -> PointArrays:
        """Return the arrays over the points in the form that the checkpoint's writer takes."""

    def start_pass(self, source: Source, fingerprint: Fingerprint | None) -> None:
        """Get ready to take in blocks of this source."""

    def taking(
        self, block: Block, masking: Masking
    ) -> contextlib.AbstractContextManager[BlockValues]:
        """Provide a block's masked values. The points' state moves on unless an error follows."""

    def taking_basis(
        self, checkpoint: Checkpoint
    ) -> contextlib.AbstractContextManager[BlockValues]:
        """Provide another run's basis as the values of a block."""


@contextlib.contextmanager
def masked_values(store: PointStore, block: Block, masking: Masking) -> Iterator[BlockValues]:
    """Provide a block's values to sweep with; if they prove not finite, find out where."""
    with store.taking(block, masking) as values:
        try:
            yield values
        except NotFiniteError:
            counts = store.sweep(masking.count_not_finite, len(values), values)
            masking.not_finite = masking.comm.sum(counts)
            raise UnusableBlockError(masking) from None


class MemoryStore(MemoryRows):
    """The `PointStore` that holds everything in memory, and gets its blocks whole."""

    def __init__(
        self,
        local_points: range,
        dtype: np.dtype[Any],
        workspace: Workspace,
        threads: int,
        capacity: int | None = None,
        block_size: int = 1,
    ) -> None:
        super().__init__(local_points, dtype, threads, capacity)
        self.workspace, self.threads, self.block_size = workspace, threads, block_size
        self._points: PointState

    def load(self, checkpoint: Checkpoint) -> None:
        self.resize(checkpoint.factor.size)
        points = self.local_points
        self.workspace.comm.collective(lambda: checkpoint.read("basis", points, out=self.rows))
        self.set_points(lambda points: PointState.load(checkpoint, points))

    def set_points(self, points_at: Callable[[range], PointState]) -> None:
        self._points = self.workspace.comm.collective(lambda: points_at(self.local_points))

    def set_basis(self, size: int, rows_at: Callable[[range], Array]) -> None:
        self.resize(size)
        for columns in cut(range(len(self.local_points)), TILE_WIDTH):
            part = slice(columns.start, columns.stop)
            self.rows[:, part] = rows_at(self.local_points[part])

    def make_complex(self) -> None:
        super().make_complex()
        self._points = replace(self._points, previous=self._points.previous.astype(self.dtype))

    def part(self, points: range) -> tuple[Array, PointState]:
        first = self.local_points.start
        columns = slice(points.start - first, points.stop - first)
        return self.rows[:, columns], self._points[columns]

    def to_save(self, n_points: int) -> PointArrays:
        def read(points: range) -> dict[str, Array]:
            rows, state = self.part(points)
            return {"basis": rows, **state.arrays()}

        forms = {name: (each.dtype, len(each)) for name, each in read(self.local_points).items()}
        return PointArrays(forms, n_points, read, RANGE_WIDTH)

    def start_pass(self, source: Source, fingerprint: Fingerprint | None) -> None:
        """Do nothing, as the blocks come with their values."""

    @contextlib.contextmanager
    def taking(self, block: Block, masking: Masking) -> Iterator[Array]:
        points, counts = masking.apply(block.values, self._points, self.tiles)
        masking.add_up(replace(counts, digests=block.digests))
        yield block.values
        self._points = points

    @contextlib.contextmanager
    def taking_basis(self, checkpoint: Checkpoint) -> Iterator[Array]:
        yield checkpoint.read("basis", self.local_points)
