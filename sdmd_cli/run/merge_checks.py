"""Whether runs can be merged, and where they join."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note
from sdmd_cli.run.saved.metadata import Coverage, RunMetadata, digest_of
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.solving import Overrides
from sdmd_cli.space.comparison import require_like_fields
from sdmd_cli.storage.checkpoint import Checkpoint

# Runs have to agree in every other setting, so a new one cannot merge unchecked.
MAY_DIFFER = {
    *("inputs", "--dataset", "--time-axis", "--times", "--raw", "--shape"),  # where the data lie
    *("--start", "--stop", "--trajectories", "--trajectory-axis", "--skip-gaps"),  # which of them
    *("--mask", "--weights", "--scale"),  # compared by their values
    *("--max-rank", "--missing", "--accept-fill"),
}


@dataclass(frozen=True)
class FinishedRun:
    """A run to merge. Its checkpoint is opened again when needed, so any number can be merged."""

    name: Path
    path: Path
    metadata: RunMetadata
    n_snapshots: int
    n_pairs: int
    size: int
    dtype: np.dtype[Any]

    @property
    def covers(self) -> tuple[Coverage, ...]:
        """Return the stretches of archives that the run holds: several, if it is a merge."""
        metadata, reading = self.metadata, self.metadata.settings.reading
        archive = metadata.position.archive
        inputs = tuple(" ".join([text, *reading.datasets]) for text in reading.inputs)
        if not archive:  # no two streams are known to be one
            archive = inputs = (f"the stream {digest_of(metadata.fingerprint)}",)
        stop = metadata.number_in_archive(self.n_snapshots)
        return metadata.merged or (Coverage(archive, metadata.position.start, stop, inputs),)

    @property
    def digests(self) -> list[int]:
        """Return the digests of some of its snapshots, ending with the last."""
        return [value for _, value in self.metadata.fingerprint["digests"]]


def with_equal_delays(
    runs: list[FinishedRun], solving: Overrides, history: int | None, console: Console
) -> list[FinishedRun]:
    """Return the runs with the delays that they are to be merged with.

    Delays that a run takes from its history go into its factor, if the merge needs that.
    """
    solved = {run.metadata.solving.delays for run in runs}
    streamed = {run.metadata.settings.delays for run in runs}
    if len(solved) > 1 and len(streamed) == 1 and solving.delays is None:
        console.warn(
            f"the runs differ in --delays; the merge has the {runs[0].metadata.solving.delays} of "
            f"{runs[0].name}"
        )
    if len(streamed) == 1 and (len(solved) > 1 or history != 0):
        return runs

    def as_solved(run: FinishedRun) -> FinishedRun:
        own, delays = run.metadata.settings, run.metadata.solving.delays
        metadata = replace(run.metadata, settings=replace(own, delays=delays))
        return replace(run, metadata=metadata, n_pairs=run.n_pairs + own.delays - delays)

    return list(map(as_solved, runs))


def require_compatible(first: FinishedRun, other: FinishedRun) -> list[Note]:
    """Refuse runs whose fields or options differ, and return warnings of lesser differences."""

    def binding_options(run: FinishedRun) -> dict[str, Any]:
        settings = run.metadata.settings.by_flag()
        if settings["--select"]:
            settings["--select"] = settings["--select"].replace(" ", "")
        binding = {flag: value for flag, value in settings.items() if flag not in MAY_DIFFER}
        return {"fields": list(run.metadata.shapes.items()), **binding, "type": run.dtype.name}

    theirs = binding_options(other)
    for what, ours in binding_options(first).items():
        if ours != theirs[what]:
            raise mismatch_error(first, other, f"{what}: {ours} and {theirs[what]}")
    return require_like_fields(
        str(first.name), first.metadata.fields, str(other.name), other.metadata.fields
    )


def mismatch_error(first: FinishedRun, other: FinishedRun, what: str) -> SdmdError:
    return SdmdError(
        f"{first.name} and {other.name} differ in {what}; only like runs can be merged"
    )


def require_same_points(first: FinishedRun, other: FinishedRun) -> None:
    """Refuse runs whose masks or weights differ."""
    checkpoints = Checkpoint(first.path), Checkpoint(other.path)
    for points in checkpoints[1].point_ranges():
        both = [PointState.load(each, points) for each in checkpoints]
        masked = both[0].masked()
        if not np.array_equal(masked, both[1].masked()):
            raise mismatch_error(first, other, "their masks")
        ours, theirs = (1.0 if p.multiplier is None else p.multiplier[~masked] for p in both)
        if np.any(ours != theirs):
            raise mismatch_error(first, other, "their weights (--weights, --scale)")


def joins_between(runs: Sequence[FinishedRun]) -> list[bool]:
    """Return, for each run, whether its first snapshot pairs with the last of the run before.

    Runs that overlap, or that adjoin where they cannot be joined, are refused.
    """
    for first, second in combinations(runs, 2):
        # Two runs may start from one state, but only copies share more.
        is_copy = len(set(first.digests) & set(second.digests)) > 1
        step = first.metadata.settings.reading.step
        for a, b in product(first.covers, second.covers):
            if _overlap(a, b, step) or (is_copy and a.archive != b.archive):
                raise SdmdError(
                    f"{first.name} and {second.name} overlap: snapshots {a.start} to {a.stop - 1} "
                    f"of {a.archive[0]} and {b.start} to {b.stop - 1} of {b.archive[0]}. They "
                    "would count twice; run disjoint stretches with --start and --stop"
                )
    joins = [False]
    for before, run in pairwise(runs):
        joins.append(are_adjacent(before.covers[-1], run.covers[0]))
        if joins[-1] and run.metadata.position.previous_digest not in (None, before.digests[-1]):
            raise SdmdError(
                f"{run.covers[0].archive[0]} changed between the runs {before.name} and "
                f"{run.name}, so they do not join; run the older of them again"
            )
    meetings = sum(
        are_adjacent(a, b) or are_adjacent(b, a)
        for first, second in combinations(runs, 2)
        for a, b in product(first.covers, second.covers)
    )
    if meetings > sum(joins):
        holder = next(run for run in runs if len(run.covers) > 1)
        raise SdmdError(
            f"{holder.name} is a merge with a gap, and no longer has the snapshots at its edges; "
            "merge the original runs in one command"
        )
    return [
        meets and run.metadata.position.follows_previous
        for meets, run in zip(joins, runs, strict=True)
    ]


def gaps_between(runs: Sequence[FinishedRun]) -> list[str]:
    """Return the stretches of an archive that lie between the runs, and that none of them holds."""
    covers = sorted(each for run in runs for each in run.covers)
    return [
        f"{a.stop} to {b.start - 1} of {a.archive[0]}"
        for a, b in pairwise(covers)
        if a.archive == b.archive and a.stop < b.start
    ]


def _overlap(a: Coverage, b: Coverage, step: int) -> bool:
    """Return whether two stretches, read every `step` snapshots, hold some of the same data."""
    if a.archive != b.archive:
        return bool(set(a.inputs) & set(b.inputs))
    return a.start <= b.stop - step and b.start <= a.stop - step


def are_adjacent(a: Coverage, b: Coverage) -> bool:
    """Return whether `b` starts where `a` stops, in the same archive."""
    return a.archive == b.archive and a.stop == b.start
