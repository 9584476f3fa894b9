"""Masks and missing values in a block: dealing with them, or saying what was wrong."""

from dataclasses import dataclass, field, replace

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.tiles import Tiles
from sdmd_cli.errors import SdmdError
from sdmd_cli.quoting import plural
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.hdf5_output import split_by_field


class MissingValuesError(SdmdError):
    """Values are missing now and then, which --missing can mend."""


@dataclass(frozen=True)
class MissingCounts:
    """What masking found in a block. The counts of several ranges of points add up."""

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


@dataclass
class Masking:
    """Applies the mask, the weights and --missing to one block, and counts what it finds."""

    metadata: RunMetadata
    snapshots: range  # the block's, as positions in the run
    comm: Communicator
    may_set_mask: bool = True  # whether the NaN of snapshot 0 mask their points
    counts: MissingCounts = field(default_factory=MissingCounts)
    not_finite: Array | None = None  # by snapshot and field, once the engine has refused the block

    def apply(
        self, values: Array, state: PointState, tiles: Tiles
    ) -> tuple[PointState, MissingCounts]:
        """Mask, fill and weight some points of the block in place; return their new state.

        NaN that --missing does not cover stays, for the engine to find at no cost.
        """
        if self.may_set_mask and self.snapshots.start == 0:
            state = replace(state, missing=np.isnan(values[0]))
        state, counts = _mask_and_fill(values, state, self.metadata.settings.missing, tiles)
        last = next((row for row in reversed(range(len(values))) if values[row].any()), -1)
        n_masked = int(np.count_nonzero(state.masked()))
        return state, replace(counts, n_masked=n_masked, last_not_zero=last)

    def add_up(self, local: MissingCounts) -> None:
        """Add up all ranks' counts, and refuse the block if they show that it cannot be used."""
        own = np.array([local.n_filled, local.n_appeared, local.n_masked], float)
        n_filled, n_appeared, n_masked = map(int, self.comm.sum(own))
        self.counts = replace(local, n_filled=n_filled, n_appeared=n_appeared, n_masked=n_masked)
        if self._has_no_fixed_mask or n_masked == self.metadata.n_points:
            raise UnusableBlockError(self)

    def count_not_finite(self, _: Array, tile: Array, points: range) -> Array:
        """Count a tile's infinite values and its NaN, for each snapshot and field."""
        sizes = [each.size for each in self.metadata.fields]
        counts = np.zeros((len(tile), len(sizes), 2))
        for number, _first, columns in split_by_field(sizes, points):
            counts[:, number, 0] = np.isinf(tile[:, columns]).sum(axis=1)
            counts[:, number, 1] = np.isnan(tile[:, columns]).sum(axis=1)
        return counts

    def explain(self, source: Source) -> SdmdError:
        """Return the error that says where in the source the refused block is at fault."""
        if self.not_finite is not None:
            return self._explain_not_finite(self.not_finite, source)
        number = self.metadata.number_in_archive
        if not self._has_no_fixed_mask:
            return SdmdError(
                f"{source.locate(0, 0)}: every point is masked, or is NaN or a fill value in "
                f"snapshot {number(0)}; check the field and --mask, or begin later with --start"
            )
        start = self.snapshots.start + max(self.comm.gather(self.counts.last_to_appear))
        overwrite = " --overwrite" if self.snapshots.start else ""
        return SdmdError(
            f"{source.locate(0, 0)} has NaN or fill values at "
            f"{plural(self.counts.n_appeared, 'point')} of snapshot {number(0)} that have values "
            f"by snapshot {number(self.snapshots[-1])}, so they are not a fixed mask. To keep "
            f"them, run again with --start {number(start)}{overwrite}; to leave them out, give "
            "--mask" + ("; if they come and go, give --missing zero" if start > 1 else "")
        )

    @property
    def _has_no_fixed_mask(self) -> bool:
        return bool(self.counts.n_appeared) and self.metadata.settings.missing == "error"

    def _explain_not_finite(self, counts: Array, source: Source) -> SdmdError:
        metadata, first = self.metadata, self.snapshots.start
        if not counts.any():
            return SdmdError(
                f"{source.locate(first, 0)} has values too large to square, from snapshot "
                f"{metadata.number_in_archive(first)} on; if they are meant, use --scale"
            )
        row, number, is_nan = (int(index) for index in np.argwhere(counts)[0])
        count = int(counts[row, number, is_nan])
        snapshot = metadata.number_in_archive(first + row)
        where = f"at {plural(count, 'point')} of snapshot {snapshot}"
        label = source.locate(first + row, number)
        if metadata.settings.reading.raw:
            label += " (check that --raw names the right type)"
        unmasked = metadata.fields[number].size * (1 - self.counts.n_masked / metadata.n_points)
        if is_nan and 2 * count > unmasked:
            return MissingValuesError(
                f"{label} has NaN or fill values {where}, which is all or most of it. If the "
                f"record ends there, run again with --stop {snapshot} --overwrite"
            )
        if is_nan:
            return MissingValuesError(f"{label} has NaN or fill values {where}, valid before")
        ways = "end the record before it with --stop, or leave the points out with --mask"
        if source.contents.loses_range:
            ways += "; or if they are only beyond 3e38, use --precision double"
        return SdmdError(f"{label} has infinity {where}; {ways}")


class UnusableBlockError(SdmdError):
    """A block was refused, and the state is untouched. Its `masking` can explain why."""

    on_all_workers = True

    def __init__(self, masking: Masking) -> None:
        super().__init__("the snapshots hold NaN, infinity or values too large to square")
        self.masking = masking


def _mask_and_fill(
    block: Array, state: PointState, policy: str, tiles: Tiles
) -> tuple[PointState, MissingCounts]:
    """Set masked points to 0, fill gaps as `policy` says, and multiply by the weights."""
    multiplier = state.multiplier
    if policy == "error" and multiplier is None and not state.missing.any():
        return PointState(None, state.missing, block[-1].copy()), MissingCounts()
    missing, previous = state.missing.copy(), np.empty_like(state.previous)
    rows_appeared = [0]

    def mask_tile(columns: slice) -> Array:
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
            n_filled = _fill_gaps(tile, state.previous[columns] if policy == "previous" else None)
        previous[columns] = tile[-1]
        if multiplier is not None:
            tile *= multiplier[columns]
        return np.array([n_filled, n_appeared])

    n_filled, n_appeared = tiles.sum(mask_tile).tolist()
    counts = MissingCounts(n_filled, n_appeared, last_to_appear=max(rows_appeared))
    return PointState(multiplier, missing, previous), counts


def _fill_gaps(tile: Array, before: Array | None) -> int:
    """Replace each NaN by the value before it, or without `before` by zero; return their count."""
    gaps = np.isnan(tile)
    for row in np.flatnonzero(gaps.any(axis=1)):
        filler = 0 if before is None else tile[row - 1] if row else before
        np.copyto(tile[row], filler, where=gaps[row])
    return int(gaps.sum())
