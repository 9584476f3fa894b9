"""A run's small state and its solution, fresh from the loop or read back from a checkpoint."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution, Spectrum, spectrum_of
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.storage.checkpoint import Checkpoint

if TYPE_CHECKING:  # `sdmd spectrum` starts faster without the readers that it loads
    from sdmd_cli.run.state import RunState


@dataclass(frozen=True)
class Run:
    """All that is needed to solve a run; nothing of it has a snapshot's size."""

    name: Path  # by which the user knows it
    metadata: RunMetadata
    factor: Factor
    log: HistoryLog | None = None
    control: Array | None = None  # the rows of --control
    memory: int | None = None  # --memory, against which what is solved from the history counts
    # By the snapshots chosen: a fit and the verdict on it share one survey.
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

    def expanded(self, coordinates: Array, points: range) -> Array:
        """Return the vectors with these coordinates at these points, in the input's units."""
        basis = self.checkpoint.read("basis", points)
        return PointState.load(self.checkpoint, points).in_input_units(coordinates, basis)

    def range_by_range(self, coordinates: Array) -> Iterator[tuple[range, Array]]:
        """Yield each stored range of points, with these vectors' values there."""
        ranges = self.checkpoint.point_ranges()
        return ((points, self.expanded(coordinates, points)) for points in ranges)


@dataclass(frozen=True, kw_only=True)
class StoredResult(StoredRun, Result):
    """What the commands that start from a result work on."""
