"""A solved run, fresh from the loop or read back from its checkpoint."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution, solve
from sdmd_cli.core.solve.spectrum import Spectrum, spectrum_of
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import SdmdError
from sdmd_cli.job.saved.directory import find_checkpoint
from sdmd_cli.job.saved.point_state import PointState
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.job.saved.schema import record_from_json
from sdmd_cli.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Result:
    """A run with its solution."""

    record: RunRecord
    factor: Factor
    solution: Solution

    @property
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.solution, self.record.dt or 1.0)


@dataclass(frozen=True)
class StoredResult(Result):
    checkpoint: Checkpoint

    def expanded(self, coordinates: Array, points: range) -> Array:
        """The vectors with these coordinates at these points, in the input's units."""
        basis = self.checkpoint.read("basis", points)
        return PointState.load(self.checkpoint, points).in_input_units(
            coordinates, basis, slice(None)
        )

    def range_by_range(self, coordinates: Array) -> Iterator[tuple[range, Array]]:
        return (
            (points, self.expanded(coordinates, points))
            for points in self.checkpoint.point_ranges()
        )


def change_solving(record: RunRecord, changes: dict[str, Any]) -> None:
    """Apply the solving options that were given; None keeps the stored one."""
    record.given_dt = changes.get("dt") or record.given_dt
    record.solving = record.solving.changed(changes)


def open_result(
    path: Path | None, console: Console, changes: dict[str, Any] | None = None
) -> StoredResult:
    """Reads the small state only, whatever the size of the run."""
    checkpoint = Checkpoint(find_checkpoint(path, console))
    record, factor = record_from_json(checkpoint.record), checkpoint.factor
    change_solving(record, changes or {})
    if not record.complete:
        of = f" of {record.n_expected:,}" if record.n_expected else ""
        console.note(
            f"the run is unfinished; this is from its first {factor.n_snapshots:,}{of} snapshots"
        )
    try:
        solution = solve(factor, record.settings.max_rank, record.solving)
    except SdmdError as error:
        raise SdmdError(f"{checkpoint.path}: {error}") from None
    return StoredResult(record, factor, solution, checkpoint)
