"""The history as the exponential fit sees it: values at times, trajectory by trajectory."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, energy, row_norms
from sdmd_cli.core.solve.rank import WELL_RESOLVED
from sdmd_cli.core.stream.history import History

# Stored times within this part of a step of an even grid are even, and only their rounding is not.
EVEN = 0.01
# Trajectories shorter than this have too few frequencies for a background between their peaks.
SHORT = 64
LONG_GAP = 16  # steps; a shorter one between stored times is only uneven sampling
MOSTLY_SAMPLED = 0.9  # of the steps: the aliases of a peak then hold about 1% of its energy


@dataclass(frozen=True)
class Samples:
    history: History
    steps: Array  # each snapshot's time, in units of dt
    starts: tuple[int, ...]  # the rows at which trajectories begin
    is_even: bool  # whether the steps are whole numbers
    rounding: float  # the energy of a snapshot's rounding
    n_in_basis: int  # the first so many coordinates; any others are of the sketch
    memory: float = 0.0  # this multiple of the snapshot before has been taken off each

    @classmethod
    def of(cls, history: History, dt: float | None = None, breaks_are_gaps: bool = False) -> Self:
        """Lay a history out in time. With `dt`, stored times count, across mere gaps too."""
        n_in_basis, history = history.size, history.whole()
        steps, is_new = history.positions.astype(float), np.diff(history.breaks_before) > 0
        is_even = True
        if dt and np.isfinite(history.times).all():
            stored = (history.times - history.times[0]) / dt
            if breaks_are_gaps:
                is_new &= np.diff(stored) <= 0
            moves = np.diff(stored)
            drift = np.cumsum(np.where(is_new, 0, moves - np.round(moves)))
            is_even = bool(np.abs(drift).max(initial=0) <= EVEN)
            steps = np.append(0, np.cumsum(np.round(moves))) if is_even else stored
        # Across a gap longer than the stretches beside it, the periods cannot be counted. But
        # short bursts say too little on their own.
        edges = (
            np.flatnonzero(is_new | ~history.follows_previous[1:] | (np.diff(steps) > LONG_GAP)) + 1
        )
        lengths = np.diff([0, *edges, len(steps)])
        gaps = steps[edges] - steps[edges - 1]
        is_new[edges - 1] |= gaps > np.where(
            np.minimum(lengths[:-1], lengths[1:]) >= SHORT,
            np.maximum(lengths[:-1], lengths[1:]),
            2 * len(steps),
        )
        level = max(history.precision / 2, WELL_RESOLVED) ** 2
        rounding = level * (energy(history.coordinates) + history.lost.sum()) / len(history)
        starts = (0, *(np.flatnonzero(is_new) + 1).tolist())
        return cls(history, steps, starts, is_even, rounding, n_in_basis)

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def values(self) -> Array:
        return self.history.coordinates

    @property
    def is_real(self) -> bool:
        return self.history.is_real

    @property
    def trajectories(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([*self.starts, len(self)])]

    @cached_property
    def variance(self) -> float:
        """Return the mean energy of a snapshot about the record's mean."""
        mean, parts = self.values.mean(axis=0), np.array_split(self.values, len(self) // 2048 + 1)
        return sum(energy(part - mean) for part in parts) / len(self)

    @property
    def elapsed(self) -> Array:
        """Return each snapshot's time since the start of its trajectory."""
        return np.concatenate([self.steps[r] - self.steps[r.start] for r in self.trajectories])

    @property
    def has_holes(self) -> bool:
        """Return whether the sampling puts copies of a peak elsewhere in the spectrum."""
        return not self.is_even or self.longest < MOSTLY_SAMPLED * self.duration

    @property
    def longest(self) -> int:
        """Return the number of snapshots in the longest trajectory."""
        return int(np.diff([*self.starts, len(self)]).max())

    @property
    def are_short_runs(self) -> bool:
        return len(self.starts) > 1 and self.longest < SHORT

    @property
    def duration(self) -> float:
        """Return the longest trajectory's span in steps; its reciprocal is one frequency bin."""
        return max(float(np.ptp(self.steps[rows])) + 1 for rows in self.trajectories)

    def __getitem__(self, rows: slice | Array) -> Self:
        labels = np.searchsorted(self.starts, np.arange(len(self)), side="right")[rows]
        starts = np.flatnonzero(np.diff(labels, prepend=0)).tolist()
        return replace(
            self, history=self.history[rows], steps=self.steps[rows], starts=tuple(starts)
        )

    def split_at(self, rows: list[int]) -> Self:
        """Return the samples with new trajectories that begin at these rows."""
        return replace(self, starts=tuple(sorted({*self.starts, *rows})))

    def along(self, vectors: Array) -> Self:
        """Return the samples with only their coordinates along these orthonormal rows."""
        values, to_basis = self.values @ adjoint(vectors), vectors @ self.history.to_basis
        history = replace(self.history, coordinates=values, to_basis=to_basis)
        return replace(self, history=history, n_in_basis=len(vectors))

    def in_basis(self) -> Self:
        """Return the samples without the sketch's coordinates, whose energy then counts as lost."""
        size, history = self.n_in_basis, self.history
        lost = history.lost + row_norms(self.values[:, size:]) ** 2
        values, to_basis = self.values[:, :size], history.to_basis[:size]
        return replace(
            self, history=replace(history, coordinates=values, to_basis=to_basis, lost=lost)
        )

    def prewhitened(self, memory: float) -> Self:
        """Take `memory` times the snapshot before off each, which flattens red noise."""
        rows = np.setdiff1d(np.flatnonzero(self.history.follows_previous), self.starts)
        later = self[rows]
        later.values[...] -= memory * self.values[rows - 1]
        return replace(later, memory=memory)

    def gain(self, exponent: complex) -> float:
        """Return the factor by which prewhitening has changed a term's amplitude."""
        return float(abs(1 - self.memory * np.exp(-exponent)))
