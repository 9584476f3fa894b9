"""Masks and missing values in a block: dealing with them, or saying what was wrong."""

from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.team import Team
from sdmd_cli.core.tiles import Tiles
from sdmd_cli.errors import SdmdError
from sdmd_cli.job.saved.point_state import PointState
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.job.streaming.blocks import Block
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.hdf5_output import split_by_field


class MissingValuesError(SdmdError):
    """Values are missing now and then, which --missing can mend."""


@dataclass(frozen=True)
class Screened:
    """The outcome of screening a block. The new state counts only once the block is absorbed."""

    state: PointState
    n_filled: int = 0  # missing values that were replaced
    n_appeared: int = 0  # points that have a value for the first time
    last_to_appear: int = 0  # the row in which the last of them does


@dataclass
class ZeroTail:
    """Space that was set aside and never written reads as zeros, and HDF5 cannot tell."""

    start: int | None = None  # the snapshot after the last that is not all 0

    def look_at(self, block: Block) -> None:
        rows = reversed(range(len(block.values)))
        last = next((row for row in rows if block.values[row].any()), None)
        if last is not None or self.start is None:
            self.start = block.first + (0 if last is None else last + 1)

    def warning(self, record: RunRecord, count: int, team: Team) -> str:
        start = 0 if self.start is None else max(team.gather(self.start))
        if not 0 < start < count:
            return ""
        first, last = record.number_in_archive(start), record.number_in_archive(count - 1)
        which = f"snapshots {first} to {last} are" if last > first else f"snapshot {last} is"
        stop = first - first % 2 * (
            record.settings.reading.pairs and not record.settings.reading.is_split
        )
        return (
            f"{which} all 0, like space that was never written, which makes every mode seem to "
            f"decay; to end the record before, run again with --stop {stop} --overwrite"
        )


def screen(block: Array, state: PointState, policy: str, is_first: bool, tiles: Tiles) -> Screened:
    """Make a block what the engine takes, in place. NaN that `policy` does not cover stays, for
    the engine to find at no cost."""
    missing = np.isnan(block[0]) if is_first else state.missing
    multiplier = state.multiplier
    if policy == "error" and multiplier is None and not missing.any():
        return Screened(PointState(None, missing, block[-1].copy()))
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
    return Screened(
        PointState(multiplier, missing, previous), n_filled, n_appeared, max(rows_appeared)
    )


def _fill(tile: Array, before: Array | None) -> int:
    """Replace NaN by the value before it, or without `before` by zero."""
    gaps = np.isnan(tile)
    for row in np.flatnonzero(gaps.any(axis=1)):
        np.copyto(
            tile[row], 0 if before is None else tile[row - 1] if row else before, where=gaps[row]
        )
    return int(gaps.sum())


def not_finite(
    block: Block, source: Source, record: RunRecord, team: Team, n_masked: int = 0
) -> SdmdError:
    """The same error on every worker, for the first snapshot with NaN or infinity in any share."""
    sizes = [field.size for field in record.fields]
    parts = list(split_by_field(sizes, team.share(record.n_points)))
    counts = np.zeros((len(block.values), len(sizes), 2))
    for row, values in enumerate(block.values):
        for field, _, columns in parts:
            counts[row, field] = np.isinf(values[columns]).sum(), np.isnan(values[columns]).sum()
    counts = team.sum(counts)
    if not counts.any():
        return SdmdError(
            f"{source.locate(block.first, 0)} has values too large to square, from snapshot "
            f"{record.number_in_archive(block.first)} on; if they are meant, use --scale"
        )
    row, field, is_nan = (int(index) for index in np.argwhere(counts)[0])
    count = int(counts[row, field, is_nan])
    snapshot = record.number_in_archive(block.first + row)
    where = f"at {count} point{'s' * (count > 1)} of snapshot {snapshot}"
    label = source.locate(block.first + row, field)
    if record.settings.reading.raw:
        label += " (check that --raw names the right type)"
    if is_nan and 2 * count > sizes[field] - n_masked * sizes[field] / sum(sizes):
        return MissingValuesError(
            f"{label} has NaN or fill values {where}, which is all or most of it. If the record "
            f"ends there, run again with --stop {snapshot} --overwrite"
        )
    if is_nan:
        return MissingValuesError(f"{label} has NaN or fill values {where}, valid before")
    return SdmdError(
        f"{label} has infinity {where}; end the record before it with --stop, or leave the "
        "points out with --mask"
    )


def appeared(count: int, start: int, block: Block, source: Source, record: RunRecord) -> SdmdError:
    """From the snapshot `start` on, they all have had a value."""
    overwrite = " --overwrite" * (block.first > 0)
    last = block.first + len(block.values) - 1
    return SdmdError(
        f"{source.locate(0, 0)} has NaN or fill values at {count} point{'s' * (count > 1)} of "
        f"snapshot {record.number_in_archive(0)} that have values by snapshot "
        f"{record.number_in_archive(last)}, so they are not a fixed mask. To keep them, run again "
        f"with --start {record.number_in_archive(start)}{overwrite}; to leave them out, give --mask"
        + ("; if they come and go, give --missing zero" if start > 1 else "")
    )
