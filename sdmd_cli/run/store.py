"""A worker's share of the basis and of the points' state: in memory, or on disk."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.stream import basis_rows
from sdmd_cli.run.blocks import Block, BlockReader
from sdmd_cli.run.missing import Masking
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.checkpoint import Checkpoint, PointArrays


class PointStore(basis_rows.BasisRows, Protocol):
    """All workers make each call together, except `part`."""

    local_points: range

    def load(self, checkpoint: Checkpoint) -> None: ...

    def set_points(self, points_at: Callable[[range], PointState]) -> None: ...

    def part(self, points: range) -> tuple[Array, PointState]:
        """These columns of Q, and these points' state."""

    def to_save(self, n_points: int) -> PointArrays: ...

    def blocks(
        self,
        source: Source,
        first: int,
        fingerprint: Fingerprint | None = None,
        every: int | None = None,
    ) -> BlockReader: ...

    def taking(self, block: Block, masking: Masking) -> AbstractContextManager[basis_rows.Block]:
        """The block to sweep with. The points' state moves on if this ends without an error."""

    def taking_basis(self, checkpoint: Checkpoint) -> AbstractContextManager[basis_rows.Block]:
        """Another run's basis as a block."""

    def over_block(self, block: basis_rows.Block, count: Callable[[range, Array], Array]) -> Array:
        """The sum of count(points, values) over the share of a block that is being taken."""
