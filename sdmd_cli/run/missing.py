"""Masks and missing values in a block: dealing with them, or saying what was wrong."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.tiles import Tiles
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.blocks import Block
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.hdf5_output import split_by_field


class MissingValuesError(SdmdError):
    """Values are missing now and then, which --missing can mend."""


@dataclass(frozen=True)
class MissingCounts:
    """What screening found in a block. Those of several ranges of points add up."""

    n_filled: int = 0  # missing values that were replaced
    n_appeared: int = 0  # points that have a value for the first time
    n_masked: int = 0
    last_to_appear: int = 0  # the row in which the last of those that appear does
    last_not_zero: int = -1  # the last row that is not all 0
    digests: dict[int, int] = field(default_factory=dict)

    def __add__(self, other: "MissingCounts") -> "MissingCounts":
        return MissingCounts(
            self.n_filled + other.n_filled,
            self.n_appeared + other.n_appeared,
            self.n_masked + other.n_masked,
            max(self.last_to_appear, other.last_to_appear),
            max(self.last_not_zero, other.last_not_zero),
            self.digests
            | {at: (self.digests.get(at, 0) + part) % 2**64 for at, part in other.digests.items()},
        )


@dataclass(frozen=True)
class Masking:
    """How one block is made what the engine takes."""

    policy: str  # --missing
    is_first: bool
    check: Callable[[MissingCounts], None] = lambda counts: (
        None
    )  # gets a worker's tally, before the update

    def apply(
        self, values: Array, state: PointState, tiles: Tiles
    ) -> tuple[PointState, MissingCounts]:
        """In place. NaN that the policy does not cover stays, for the engine to find at no cost."""
        state, counts = _screen(values, state, self.policy, self.is_first, tiles)
        last = next((row for row in reversed(range(len(values))) if values[row].any()), -1)
        n_masked = int(np.count_nonzero(state.masked()))
        return state, replace(counts, n_masked=n_masked, last_not_zero=last)


@dataclass
class ZeroTail:
    """Space that was set aside and never written reads as zeros, and HDF5 cannot tell."""

    start: int | None = None  # the snapshot after the last that is not all 0

    def look_at(self, first: int, counts: MissingCounts) -> None:
        if counts.last_not_zero >= 0 or self.start is None:
            self.start = first + counts.last_not_zero + 1

    def warning(self, metadata: RunMetadata, count: int, comm: Communicator) -> str:
        start = 0 if self.start is None else max(comm.gather(self.start))
        if not 0 < start < count:
            return ""
        first, last = metadata.number_in_archive(start), metadata.number_in_archive(count - 1)
        which = f"snapshots {first} to {last} are" if last > first else f"snapshot {last} is"
        stop = first - first % 2 * (
            metadata.settings.reading.pairs and not metadata.settings.reading.is_split
        )
        return (
            f"{which} all 0, like space that was never written, which makes every mode seem to "
            f"decay; to end the record before, run again with --stop {stop} --overwrite"
        )


def _screen(
    block: Array, state: PointState, policy: str, is_first: bool, tiles: Tiles
) -> tuple[PointState, MissingCounts]:
    missing = np.isnan(block[0]) if is_first else state.missing
    multiplier = state.multiplier
    if policy == "error" and multiplier is None and not missing.any():
        return PointState(None, missing, block[-1].copy()), MissingCounts()
    missing, previous = missing.copy(), np.empty_like(state.previous)

    rows_appeared = [0]

    def kernel(columns: slice) -> Array:
        tile, absent = block[:, columns], missing[columns]
        wanted = True if multiplier is None else multiplier[columns] != 0
        n_filled = n_appeared = 0
        if absent.any():
            appeared = absent & wanted & ~np.isnan(tile).all(axis=0)
            n_appeared = int(appeared.sum())
            if n_appeared:
                rows_appeared.append(int(np.isnan(tile[:, appeared]).argmin(axis=0).max()))
            if policy == "zero":
                absent &= ~appeared
        masked = absent | ~np.asarray(wanted)
        if masked.any():
            np.copyto(tile, 0, where=masked)
        if policy != "error":
            n_filled = _fill(tile, state.previous[columns] if policy == "previous" else None)
        previous[columns] = tile[-1]
        if multiplier is not None:
            tile *= multiplier[columns]
        return np.array([n_filled, n_appeared])

    n_filled, n_appeared = tiles.sum(kernel).tolist()
    counts = MissingCounts(n_filled, n_appeared, last_to_appear=max(rows_appeared))
    return PointState(multiplier, missing, previous), counts


def _fill(tile: Array, before: Array | None) -> int:
    """Replace NaN by the value before it, or without `before` by zero."""
    gaps = np.isnan(tile)
    for row in np.flatnonzero(gaps.any(axis=1)):
        np.copyto(
            tile[row], 0 if before is None else tile[row - 1] if row else before, where=gaps[row]
        )
    return int(gaps.sum())


def count_not_finite(metadata: RunMetadata, points: range, values: Array) -> Array:
    """For each snapshot and field, the number of infinite values and of NaN."""
    sizes = [each.size for each in metadata.fields]
    counts = np.zeros((len(values), len(sizes), 2))
    for number, _, columns in split_by_field(sizes, points):
        for row, part in enumerate(values[:, columns]):
            counts[row, number] = np.isinf(part).sum(), np.isnan(part).sum()
    return counts


def not_finite(
    counts: Array, block: Block, source: Source, metadata: RunMetadata, n_masked: int = 0
) -> SdmdError:
    """For the first snapshot with NaN or infinity, by the `counts` over all points."""
    sizes = [each.size for each in metadata.fields]
    if not counts.any():
        return SdmdError(
            f"{source.locate(block.first, 0)} has values too large to square, from snapshot "
            f"{metadata.number_in_archive(block.first)} on; if they are meant, use --scale"
        )
    row, number, is_nan = (int(index) for index in np.argwhere(counts)[0])
    count = int(counts[row, number, is_nan])
    snapshot = metadata.number_in_archive(block.first + row)
    where = f"at {count} point{'s' * (count > 1)} of snapshot {snapshot}"
    label = source.locate(block.first + row, number)
    if metadata.settings.reading.raw:
        label += " (check that --raw names the right type)"
    if is_nan and 2 * count > sizes[number] - n_masked * sizes[number] / sum(sizes):
        return MissingValuesError(
            f"{label} has NaN or fill values {where}, which is all or most of it. If the record "
            f"ends there, run again with --stop {snapshot} --overwrite"
        )
    if is_nan:
        return MissingValuesError(f"{label} has NaN or fill values {where}, valid before")
    return SdmdError(
        f"{label} has infinity {where}; end the record before it with --stop, or leave the "
        "points out with --mask"
        + "; or if they are only beyond 3e38, use --precision double"
        * source.contents.loses_range
    )


def appeared(
    count: int, start: int, block: Block, source: Source, metadata: RunMetadata
) -> SdmdError:
    """From the snapshot `start` on, they all have had a value."""
    overwrite = " --overwrite" * (block.first > 0)
    last = block.first + len(block) - 1
    return SdmdError(
        f"{source.locate(0, 0)} has NaN or fill values at {count} point{'s' * (count > 1)} of "
        f"snapshot {metadata.number_in_archive(0)} that have values by snapshot "
        f"{metadata.number_in_archive(last)}, so they are not a fixed mask. To keep them, "
        f"run again with --start {metadata.number_in_archive(start)}{overwrite}; to leave them "
        "out, give --mask" + ("; if they come and go, give --missing zero" if start > 1 else "")
    )
