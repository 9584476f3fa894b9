"""A run's small state and its solution, fresh from the loop or read back from a checkpoint."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution, Spectrum, spectrum_of
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog
from sdmd_cli.core.tiles import cut
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.storage.checkpoint import Checkpoint

if TYPE_CHECKING:  # `sdmd spectrum` starts faster without the readers that it loads
    from sdmd_cli.run.state import RunState

Pieces = Iterator[tuple[range, Array]]  # the values of some vectors, a range of points at a time
Expander = Callable[[Array], Pieces]  # from coordinates in the basis to the input's units
VALUES_IN_A_PIECE = 1 << 18  # a few megabytes, however many vectors there are


@dataclass(frozen=True)
class Run:
    """All that is needed to solve a run; nothing of it has a snapshot's size."""

    name: Path  # by which the user knows it
    metadata: RunMetadata
    factor: Factor
    log: HistoryLog | None = None
    control: Array | None = None  # the rows of --control
    memory: int | None = None  # --memory, against which what is solved from the history counts
    # By the snapshots chosen: a fit and the check of it share one survey.
    surveys: dict[Any, Any] = field(default_factory=dict)

    @staticmethod
    def of_state(state: "RunState", name: Path, memory: int | None) -> "Run":
        """Return the part of a state under way that solving needs."""
        return Run(name, state.metadata, state.factor, state.engine.log, state.control, memory)


@dataclass(frozen=True, kw_only=True)
class Result(Run):
    """A run with its solution."""

    solution: Solution

    @property
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.solution, self.metadata.dt or 1.0)


@dataclass(frozen=True, kw_only=True)
class StoredRun(Run):
    """A run whose basis can be read from its checkpoint."""

    checkpoint: Checkpoint

    def expanded(self, coordinates: Array, stored: range, width: int | None = None) -> Pieces:
        """Yield the vectors with these coordinates, in pieces of one of the stored ranges."""
        basis, state = (
            self.checkpoint.read("basis", stored),
            PointState.load(self.checkpoint, stored),
        )
        return expanded(coordinates, basis, state, stored, width)

    def range_by_range(self, coordinates: Array) -> Pieces:
        """Yield the vectors with these coordinates at all points, piece by piece."""
        for stored in self.checkpoint.point_ranges():
            yield from self.expanded(coordinates, stored)


@dataclass(frozen=True, kw_only=True)
class StoredResult(StoredRun, Result):
    """What the commands that start from a result work on."""


def piece_width(n_vectors: int) -> int:
    """Return how many points of so many vectors to hold at once."""
    return max(VALUES_IN_A_PIECE // max(n_vectors, 1), 1)


def expanded(
    coordinates: Array, basis: Array, state: PointState, points: range, width: int | None = None
) -> Pieces:
    """Yield the vectors with these coordinates in the input's units, `width` points at a time."""
    for part in cut(points, width or piece_width(len(coordinates))):
        columns = slice(part.start - points.start, part.stop - points.start)
        yield part, state[columns].in_input_units(coordinates, basis[:, columns])
