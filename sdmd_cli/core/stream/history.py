"""The history: every snapshot's coordinates, logged while the basis rotates under them."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, Self

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms, widen
from sdmd_cli.core.stream.factor import Factor, pod_compression

# An entry's two k × k matrices then weigh little beside its rows, and rotating it costs little.
ENTRY_ROWS = 512
EXTRA_BYTES = 17  # of a snapshot beside its coordinates: lost energy, time, follows_previous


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

    def add(self, coordinates: Array, follows_previous: Array, times: Array, lost: Array) -> None:
        """Append snapshots, whose coordinates are in the present basis or one that extends it."""
        entry = self.open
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
        closed = (getattr(self.closed[index], name) for index in range(len(self.closed)))
        return np.concatenate([*closed, getattr(self.open, name)])

    def time_at(self, position: int) -> float:
        for index in range(len(self.closed)):
            times = self.closed[index].times
            if position < len(times):
                return float(times[position])
            position -= len(times)
        return float(self.open.times[position])

    def close_if_full(self) -> None:
        """Move the open entry to the store if it is long enough. If that fails, nothing changes."""
        rows, size = self.open.coordinates.shape
        if rows >= max(ENTRY_ROWS, size):
            self.closed.append(self.open)
            self.open = LogEntry.empty(size, self.open.coordinates.dtype)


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
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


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
