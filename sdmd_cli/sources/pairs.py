"""Two archives, X and Y, as the one sequence x₁, y₁, x₂, y₂, …"""

from dataclasses import replace

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.archive import Archive
from sdmd_cli.sources.protocol import ArchivePosition, ChunkLayout, ReadCost
from sdmd_cli.sources.selection import Hyperslab
from sdmd_cli.sources.timing.calendars import comparable
from sdmd_cli.sources.timing.timeline import (
    TOLERATED_VARIATION,
    require_usable_dt,
    shortest_decimal,
)
from sdmd_cli.space.comparison import require_like_fields

TIME_ROUNDING = 1e-15  # relative: a few roundings in double precision, as from a change of units


class PairedArchives:
    """The source for `--pairs X Y`: even snapshots come from X, odd ones from Y."""

    def __init__(self, x: Archive, y: Archive, dt_is_given: bool) -> None:
        self._sides = (x, y)
        first, second = x.contents, y.contents
        shapes = [[field.shape for field in side.fields] for side in (first, second)]
        if shapes[0] != shapes[1] or first.n_snapshots != second.n_snapshots:
            raise SdmdError(
                f"--pairs needs X and Y of one shape, but {first.label} has {first.n_snapshots} "
                f"snapshots of {shapes[0]} and {second.label} {second.n_snapshots} of {shapes[1]}"
            )
        unlike = require_like_fields(first.label, first.fields, second.label, second.fields)
        self.contents = replace(
            first,
            label=f"pairs from {first.label} and {second.label}",
            dtype=np.result_type(first.dtype, second.dtype),
            stored_precision=max(first.stored_precision, second.stored_precision),
            n_snapshots=2 * (first.n_snapshots or 0),
            breaks=np.zeros(0, int),
            paired=True,
            times=None,
            position=ArchivePosition(
                first.position.start, archive=first.position.archive + second.position.archive
            ),
            dt=None if dt_is_given else _lag(x, y) or first.dt,
            files=list(dict.fromkeys(first.files + second.files)),
            notes=list(dict.fromkeys(first.notes + second.notes + unlike)),
        )

    def cost(self, block_size: int) -> ReadCost:
        costs = [side.cost(-(-block_size // 2)) for side in self._sides]
        cost = max(costs, key=lambda each: each.window)
        return replace(cost, window_bytes_per_value=sum(c.window_bytes_per_value for c in costs))

    def chunk_layout(self) -> ChunkLayout:
        layouts = (side.chunk_layout() for side in self._sides)
        return max(layouts, key=lambda each: (not each.is_plain, each.chunk_points))

    def prepare(self, threads: int, window: int) -> None:
        for side in self._sides:
            side.prepare(threads, window)

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
        existing = range(self.contents.n_snapshots or 0)
        snapshots = existing[snapshots.start : snapshots.stop : snapshots.step]
        stride = 1 + snapshots.step % 2  # rows that come from the same side
        for row in range(min(stride, len(snapshots))):
            part = snapshots[row::stride]
            pairs = range(part[0] // 2, part[-1] // 2 + 1, part.step // 2)
            self._sides[part[0] % 2].read(pairs, points, out[row::stride])
        return len(snapshots)

    def locate(self, snapshot: int, field: int) -> str:
        return self._sides[snapshot % 2].locate(snapshot // 2, field)


def _lag(x: Archive, y: Archive) -> float | None:
    """Return the time from each x to its y; None unless both have times and they differ."""
    before, after = x.contents.times, y.contents.times
    if before is None or after is None:
        return None
    if (first := x.contents.clock) and (second := y.contents.clock):
        after = comparable(replace(second, values=after), first, y.contents.label)
    if np.allclose(before, after, rtol=TIME_ROUNDING, atol=0):
        return None
    with np.errstate(all="ignore"):
        lags = after - before
        lag = float(np.median(lags))
    if lag > 0:
        require_usable_dt(lag, f"the lag of {y.contents.label}")
    uneven = ~(np.abs(lags - lag) <= TOLERATED_VARIATION * lag)
    if uneven.any():
        at = int(uneven.argmax())
        raise SdmdError(
            f"{y.locate(at, 0)}: in pair {at}, y is {lags[at]:.6g} after x, where the usual lag is "
            f"{lag:.6g}; give X first and Y second, with equal lags"
        )
    return shortest_decimal(float(lags.mean()), TIME_ROUNDING * float(np.abs(after).max()))
