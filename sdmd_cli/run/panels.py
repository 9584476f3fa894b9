"""A block that is too large to hold, and is read a panel of points at a time for each sweep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import Tiles, cut
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.missing import Masking, MissingCounts
from sdmd_cli.run.saved.fingerprint import Fingerprint, digest
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.sources.chunk_layout import Pieces
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.matrices import FileMatrix, Scratch

# They stay in the cache while they are converted and transposed.
VALUES_AT_ONCE = 1 << 16


@dataclass
class PanelRows:
    """Rows that can be read for any range of points, and are used as they are."""

    count: int
    dtype: np.dtype[Any]
    read: Callable[[range, Array], object]

    def __len__(self) -> int:
        return self.count

    def mask(
        self, points: range, values: Array, state: PointState
    ) -> tuple[PointState, MissingCounts]:
        """Mask values that were just read, on any thread; return the points' new state."""
        return state, MissingCounts()

    def check_sweep(self, counts: MissingCounts) -> None:
        """Refuse the rows if what a sweep found in them demands it. All ranks call this."""


@dataclass
class PanelSnapshots(PanelRows):
    """Snapshots that are masked anew for each sweep, alike unless the archive has changed."""

    masking: Masking
    fingerprint: Fingerprint | None
    label: str
    _last_digest: int | None = None  # of the last snapshot, in the first sweep

    def mask(
        self, points: range, values: Array, state: PointState
    ) -> tuple[PointState, MissingCounts]:
        """Mask the values, and add to the counts their digests, for `check_sweep` to compare."""
        snapshots = self.masking.snapshots
        if self.fingerprint and self._last_digest is None:
            digests = self.fingerprint.sample(values, snapshots.start, points.start)
        else:
            digests = {snapshots[-1]: digest(values[-1], points.start)}
        state, counts = self.masking.apply(values, state, Tiles(len(points), 1))
        return state, replace(counts, digests=digests)

    def check_sweep(self, counts: MissingCounts) -> None:
        last = counts.digests.get(self.masking.snapshots[-1], 0)

        def require_unchanged() -> None:
            if last != self._last_digest:
                raise SdmdError(f"{self.label} changed while it was read; let its writer finish")

        if self._last_digest is None:
            self._last_digest = last
            self.masking.add_up(counts)
        else:
            self.masking.comm.collective(require_unchanged)


class BlockCopy:
    """A block on the scratch disk, for layouts in which a panel costs more than its own bytes."""

    def __init__(self, source: Source, points: range, pieces: Pieces, scratch: Scratch) -> None:
        self._source, self._points, self._pieces, self._scratch = source, points, pieces, scratch
        self._file, self._dtype = scratch.new_file(), source.contents.compact_dtype

    def copy(self, snapshots: range) -> Iterator[None]:
        """Copy these snapshots by pieces that follow the chunks, and yield after each piece."""
        self._groups: dict[range, None] = {}
        everything = range(len(snapshots) * len(self._points))
        self._values = FileMatrix(self._file, self._scratch.folder, 0, self._dtype, 1, everything)
        for part, points, exact in self._pieces.read(self._source, snapshots, self._points):
            with np.errstate(all="ignore"):
                stored = exact.T.astype(self._dtype, order="C", copy=False)
            if self._dtype != exact.dtype and not _equal_but_for_nan(stored.T, exact):
                self._dtype = exact.dtype  # it is scaled, or another field has more digits
                yield from self.copy(snapshots)
                return
            rows = range(part.start - snapshots.start, part.stop - snapshots.start)
            self._groups[rows] = None
            with self._scratch.writing():
                self._values.write(self._place_in_file(rows, points), stored.reshape(1, -1))
            yield

    def read(self, points: range, out: Array) -> None:
        """Fill `out` with these points of the snapshots that were copied last."""
        for rows in self._groups:
            for part in cut(points, max(VALUES_AT_ONCE // len(rows), 1)):
                values = self._values.read(self._place_in_file(rows, part))
                columns = slice(part.start - points.start, part.stop - points.start)
                out[rows.start : rows.stop, columns] = values.reshape(len(part), len(rows)).T

    def _place_in_file(self, rows: range, points: range) -> range:
        """Return where these values lie: point by point, so that few writes take a piece."""
        start = rows.start * len(self._points) + (points.start - self._points.start) * len(rows)
        return range(start, start + len(points) * len(rows))


def _equal_but_for_nan(stored: Array, exact: Array) -> bool:
    differs = stored != exact
    return not differs.any() or bool(np.isnan(exact[differs]).all())
