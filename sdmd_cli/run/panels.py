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
class PanelBlock:
    """Rows that can be read for any range of points."""

    count: int
    dtype: np.dtype[Any]
    read: Callable[[range, Array], object]

    def __len__(self) -> int:
        return self.count

    def prepare(
        self, points: range, values: Array, state: PointState
    ) -> tuple[PointState, MissingCounts]:
        """Make values that were just read what the engine takes; on any thread."""
        return state, MissingCounts()

    def after_sweep(self, counts: MissingCounts) -> None:
        """All workers call this together."""


@dataclass
class Snapshots(PanelBlock):
    """Screened anew for each sweep, with the same outcome unless the archive has changed."""

    first: int
    masking: Masking
    fingerprint: Fingerprint | None
    label: str
    collective: Callable[[Callable[[], None]], None]
    _last_digest: int | None = None  # of the last snapshot, in the first sweep

    def prepare(
        self, points: range, values: Array, state: PointState
    ) -> tuple[PointState, MissingCounts]:
        if self.fingerprint and self._last_digest is None:
            digests = self.fingerprint.sample(values, self.first, points.start)
        else:
            digests = {self.first + self.count - 1: digest(values[-1], points.start)}
        state, counts = self.masking.apply(values, state, Tiles(len(points), 1))
        return state, replace(counts, digests=digests)

    def after_sweep(self, counts: MissingCounts) -> None:
        last = counts.digests.get(self.first + self.count - 1, 0)
        if self._last_digest is None:
            self._last_digest = last
            self.masking.check(counts)
            return

        def require_same() -> None:
            if last != self._last_digest:
                raise SdmdError(f"{self.label} changed while it was read; let its writer finish")

        self.collective(require_same)


class BlockCopy:
    """A block on the scratch disk, for layouts in which a panel costs more than its own bytes."""

    def __init__(
        self, source: Source, local_points: range, pieces: Pieces, scratch: Scratch
    ) -> None:
        self._source, self._local_points, self._pieces, self._scratch = (
            source,
            local_points,
            pieces,
            scratch,
        )
        self._file, self._dtype = scratch.new_file(), source.contents.compact_dtype

    def take(self, snapshots: range) -> Iterator[None]:
        """Copy these snapshots, by pieces that follow the chunks; yields after each."""
        self._groups: dict[range, None] = {}
        everything = range(len(snapshots) * len(self._local_points))
        self._values = FileMatrix(self._file, self._scratch.folder, 0, self._dtype, 1, everything)
        for part, points, exact in self._pieces.read(self._source, snapshots, self._local_points):
            with np.errstate(all="ignore"):
                stored = exact.T.astype(self._dtype, order="C", copy=False)
            if self._dtype != exact.dtype and not _is_same(stored.T, exact):
                self._dtype = exact.dtype  # it is scaled, or another field has more digits
                yield from self.take(snapshots)
                return
            rows = range(part.start - snapshots.start, part.stop - snapshots.start)
            self._groups[rows] = None
            with self._scratch.writing():
                self._values.write(self._place(rows, points), stored.reshape(1, -1))
            yield

    def read(self, points: range, out: Array) -> None:
        for rows in self._groups:
            for part in cut(points, max(VALUES_AT_ONCE // len(rows), 1)):
                values = self._values.read(self._place(rows, part)).reshape(len(part), len(rows))
                column = part.start - points.start
                out[rows.start : rows.stop, column : column + len(part)] = values.T

    def _place(self, rows: range, points: range) -> range:
        """Snapshots that are read together lie point by point, so that few writes take a piece."""
        start = rows.start * len(self._local_points) + (
            points.start - self._local_points.start
        ) * len(rows)
        return range(start, start + len(points) * len(rows))


def _is_same(stored: Array, exact: Array) -> bool:
    differs = stored != exact
    return not differs.any() or bool(np.isnan(exact[differs]).all())
