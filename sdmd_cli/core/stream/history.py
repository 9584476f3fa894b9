"""The history: every snapshot's coordinates, logged while the basis rotates under them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, Literal, Protocol, Self

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms, widen
from sdmd_cli.core.stream.factor import Factor, pod_compression

# An entry's two k × k matrices then weigh little beside its rows, and rotating it costs little.
ENTRY_ROWS = 512
SKETCH_ENTRY_ROWS = 128  # those entries have no matrices, and wider rows
EXTRA_BYTES = 17  # of a snapshot beside its coordinates: lost energy, time, follows_previous
# Of the variance: so little is the rounding of single precision, and no signal.
NEGLIGIBLE_LOSS = 1e-12
# Of the energy that compression dropped: a basis of their own drops over half as much of noise.
FAR_FEWER = 0.05


@dataclass(frozen=True)
class LogEntry:
    """Consecutive snapshots in the basis as it was after the last of them, and what became of
    earlier snapshots meanwhile: z → z rotation, at the loss of the energy z loss zᴴ."""

    coordinates: Array
    lost: Array  # the energy that compression has taken from each
    times: Array  # NaN where none are stored
    follows_previous: Array  # whether each is one step after the snapshot before
    size_before: int
    rotation: Array | None = None  # None while the basis has only grown
    loss: Array | None = None

    @classmethod
    def empty(cls, size: int, dtype: np.dtype[Any]) -> Self:
        return cls(np.zeros((0, size), dtype), np.zeros(0), np.zeros(0), np.zeros(0, bool), size)

    def as_type(self, dtype: np.dtype[Any]) -> Self:
        matrices = {name: getattr(self, name) for name in ("coordinates", "rotation", "loss")}
        changes: dict[str, Any] = {k: m.astype(dtype) for k, m in matrices.items() if m is not None}
        return replace(self, **changes)

    @property
    def nbytes(self) -> int:
        matrices = (self.coordinates, self.rotation, self.loss)
        return sum(m.nbytes for m in matrices if m is not None) + EXTRA_BYTES * len(self.lost)


class EntryStore(Protocol):
    """Where finished entries go; a list will do."""

    def append(self, entry: LogEntry, /) -> None: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> LogEntry: ...


@dataclass
class HistoryLog:
    """The history as it is written. Only the open entry is in memory and rotates with the basis.
    The others are brought up to date when they are read, by composing the rotations backwards."""

    closed: EntryStore
    open: LogEntry
    sketches: "HistoryLog | None" = None  # of S x for the same snapshots, which nothing rotates
    basis_sketch: Array | None = None  # Q Sᵀ, if it has been formed since the last update

    @property
    def parts(self) -> list["HistoryLog"]:
        """Return this log, and that of its sketches if it has one."""
        return [self, self.sketches] if self.sketches else [self]

    def entries(self) -> Iterator[LogEntry]:
        """Yield all entries in order, the open one last."""
        yield from (self.closed[index] for index in range(len(self.closed)))
        yield self.open

    def add(self, coordinates: Array, follows_previous: Array, times: Array, lost: Array) -> None:
        """Append snapshots, whose coordinates are in the present basis or one that extends it."""
        entry, self.basis_sketch = self.open, None
        self.open = replace(
            entry,
            coordinates=np.vstack([widen(entry.coordinates, coordinates.shape[1]), coordinates]),
            lost=np.append(entry.lost, lost),
            times=np.append(entry.times, times),
            follows_previous=np.append(entry.follows_previous, follows_previous),
        )

    def rotate(self, rotation: Array, size: int) -> None:
        """Apply z → z rotation to all snapshots, and keep their first `size` coordinates."""
        entry = self.open
        rows = entry.coordinates @ rotation[: entry.coordinates.shape[1]]
        earlier = rotation[: entry.size_before]
        if entry.rotation is not None:
            earlier = entry.rotation @ rotation[: entry.rotation.shape[1]]
        loss = earlier[:, size:] @ adjoint(earlier[:, size:])
        self.open = replace(
            entry,
            coordinates=np.ascontiguousarray(rows[:, :size]),
            lost=entry.lost + row_norms(rows[:, size:]) ** 2,
            rotation=np.ascontiguousarray(earlier[:, :size]),
            loss=loss if entry.loss is None else entry.loss + loss,
        )

    def column(self, name: Literal["times", "follows_previous"]) -> Array:
        """Return that attribute of the entries, joined over all snapshots."""
        return np.concatenate([getattr(entry, name) for entry in self.entries()])

    def time_at(self, position: int) -> float:
        """Return the time of a snapshot, counted from 0, and read no entry after its own."""
        times = chain.from_iterable(entry.times for entry in self.entries())
        return float(next(islice(times, position, None)))

    def close_if_full(self) -> None:
        """Move the open entry to the store if it is long enough. If that fails, nothing changes."""
        for log in self.parts:
            rows, size = log.open.coordinates.shape
            if rows >= (max(ENTRY_ROWS, size) if log is self else SKETCH_ENTRY_ROWS):
                log.closed.append(log.open)
                log.open = LogEntry.empty(size, log.open.coordinates.dtype)


@dataclass(frozen=True)
class History:
    """Some or all of a run's snapshots, in order, as rows of coordinates."""

    coordinates: Array  # (m, k); the snapshots are coordinates @ to_basis @ Q
    lost: Array  # each one's energy outside these k vectors
    times: Array
    positions: Array  # in the run, from 0
    breaks_before: Array  # the trajectory breaks so far; equal within a trajectory
    to_basis: Array
    precision: float
    n_points: int
    remainder: Array | None = None  # (m, s): the sketch of each one's part outside the k vectors
    basis_sketch: Array | None = None  # (k, s): the sketch of those vectors

    @classmethod
    def of(
        cls, log: HistoryLog, factor: Factor, max_rank: int | None, wanted: Array | None = None
    ) -> Self:
        """Read the `wanted` snapshots (or all), in the `max_rank` leading POD modes; O(m k²)."""
        wanted = np.ones(factor.n_snapshots, bool) if wanted is None else wanted
        rotation = np.eye(factor.size, dtype=factor.rows.dtype)
        loss = np.zeros_like(rotation)
        if max_rank and (trim := pod_compression(factor.pod, max_rank)):
            rotation, dropped = trim.kept_and_dropped()
            loss = dropped @ adjoint(dropped)
        to_basis, count = adjoint(rotation), int(wanted.sum())
        coordinates = np.empty((count, len(to_basis)), rotation.dtype)
        lost, times = np.empty(count), np.empty(count)
        follows_previous = np.empty(len(wanted), bool)
        end = len(wanted)
        for index in reversed(range(len(log.closed) + 1)):
            entry = log.open if index == len(log.closed) else log.closed[index]
            span = slice(end - len(entry.lost), end)
            rows, size = entry.coordinates[wanted[span]], entry.coordinates.shape[1]
            target = slice(count - len(rows), count)
            coordinates[target] = rows @ rotation[:size]
            # In this form the loss keeps its digits beside a large mean, unlike |z|² − |z V|².
            later = np.vecdot(rows, rows @ loss[:size, :size]).real
            lost[target] = entry.lost[wanted[span]] + np.maximum(later, 0)
            times[target] = entry.times[wanted[span]]
            follows_previous[span] = entry.follows_previous
            end, count = span.start, target.start
            if entry.rotation is not None:
                size = entry.rotation.shape[1]
                loss = entry.loss + entry.rotation @ loss[:size, :size] @ adjoint(entry.rotation)
                rotation = entry.rotation @ rotation[:size]
        positions = np.flatnonzero(wanted)
        breaks = np.append(0, np.cumsum(~follows_previous[1:]))[wanted]
        return cls(
            coordinates, lost, times, positions, breaks, to_basis, factor.precision, factor.n_points
        )

    def with_remainder(self, log: HistoryLog) -> Self:
        """Add the sketch of what compression dropped: S x − S Qᵀ z for each snapshot."""
        assert log.sketches and log.basis_sketch is not None
        basis_sketch = self.to_basis @ log.basis_sketch
        remainder, first = self.coordinates @ -basis_sketch, 0
        for entry in log.sketches.entries():
            rows = slice(*np.searchsorted(self.positions, [first, first + len(entry.lost)]))
            if len(entry.lost):
                remainder[rows] += entry.coordinates[self.positions[rows] - first]
            first += len(entry.lost)
        return replace(self, remainder=remainder, basis_sketch=basis_sketch)

    @property
    def need_few_vectors(self) -> bool:
        """Return whether the sketch shows that a basis of their own would hold these far better."""
        remainder, sketch = self.remainder, self.basis_sketch
        if remainder is None or sketch is None or sketch.shape[1] < 2 * self.size:
            return False
        some = slice(None, None, -(-len(self) // ENTRY_ROWS))
        sketched = self.coordinates[some] @ sketch + remainder[some]
        sketched -= sketched.mean(axis=0)
        energies = np.linalg.eigvalsh(adjoint(sketched) @ sketched)[::-1]
        left_out = energies[min(self.size, len(sketched) // 4) :].sum()
        return bool(left_out < FAR_FEWER * self.lost[some].sum())

    def by_steadiest_map(self) -> Self:
        """Take the coordinates from the sketch alone, if these snapshots `need_few_vectors`.

        Others have then filled the basis, and what it held of these changed from block to block.
        The sketch has more of any noise, but is one linear map for all.
        """
        remainder, sketch = self.remainder, self.basis_sketch
        if remainder is None or sketch is None or not self.need_few_vectors:
            return self
        inside = remainder @ np.linalg.pinv(sketch)
        return replace(
            self, coordinates=self.coordinates + inside, remainder=remainder - inside @ sketch
        )

    def outside(self) -> Self:
        """Return the remainder alone, as if it were the snapshots."""
        assert self.remainder is not None
        to_basis = np.zeros((self.remainder.shape[1], self.to_basis.shape[1]), self.to_basis.dtype)
        return replace(self, coordinates=self.remainder, to_basis=to_basis, remainder=None)

    def whole(self) -> Self:
        """Return the snapshots with the remainder as further coordinates, if there is one.

        Their inner products are then exact within the basis, and right on average outside it.
        """
        if self.remainder is None:
            return self
        return replace(
            self,
            coordinates=np.hstack([self.coordinates, self.remainder]),
            lost=np.zeros_like(self.lost),
            to_basis=np.pad(self.to_basis, [(0, self.remainder.shape[1]), (0, 0)]),
            remainder=None,
        )

    def share_in_basis(self, shapes: Array) -> Array:
        """Return the energy that the basis holds of unit vectors in the coordinates of `whole`.

        That is NaN if compression dropped something, and no sketch tells what.
        """
        if self.remainder is None and self.lost_fraction > NEGLIGIBLE_LOSS:
            return np.full(len(shapes), np.nan)
        return np.asarray(np.minimum(row_norms(shapes[:, : self.size]) ** 2, 1))

    def shapes_in_basis(self, shapes: Array) -> Array:
        """Return what the basis holds of vectors in the coordinates of `whole`, at norm 1."""
        parts = shapes[:, : self.size]
        norms = np.maximum(row_norms(parts), np.finfo(float).tiny)
        return np.asarray(parts / norms[:, None] @ self.to_basis)

    @property
    def size(self) -> int:
        """Return k, the number of coordinates."""
        return len(self.to_basis)

    @property
    def lost_fraction(self) -> float:
        """Return the fraction of the variance that compression dropped."""
        lost = float(self.lost.mean())
        return lost / (lost + float(self.coordinates.var(axis=0).sum())) if lost else 0.0

    def empty_factor(self, delays: int) -> Factor:
        """Return a factor of no snapshots, to which these can be added."""
        return Factor.empty(self.coordinates.dtype, delays, None, self.precision, self.n_points)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def is_real(self) -> bool:
        return self.coordinates.dtype.kind != "c"

    @property
    def follows_previous(self) -> Array:
        """Return whether each row is one step after the row before."""
        return np.append(False, (np.diff(self.positions) == 1) & (np.diff(self.breaks_before) == 0))

    def __getitem__(self, rows: slice | Array) -> Self:
        names = "coordinates", "lost", "times", "positions", "breaks_before"
        remainder = None if self.remainder is None else self.remainder[rows]
        chosen = {name: getattr(self, name)[rows] for name in names}
        return replace(self, **chosen, remainder=remainder)


def with_delays(factor: Factor, log: HistoryLog, delays: int) -> Factor:
    """Rebuild from the history the factor that streaming with these delays would have left."""
    history = History.of(log, factor, None)
    rebuilt = history.empty_factor(delays)
    rebuilt.widen(factor.size)
    follows_previous = history.follows_previous
    for rows in (slice(at, at + ENTRY_ROWS) for at in range(0, len(history), ENTRY_ROWS)):
        rebuilt.add_rotated(history.coordinates[rows], follows_previous[rows], history.lost[rows])
        rebuilt.shrink()
    return replace(rebuilt, pod=factor.pod, n_updates=factor.n_updates)
