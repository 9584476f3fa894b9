"""The modes' coefficients over time: by the model, fitted to the history, or by projection."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, energy, row_norms
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.stream.history import History

ROWS_AT_ONCE = 4096
# The normal equations lose twice the digits of the problem, and each pass wins them back.
REFINEMENTS = 3
RESOLVED = 1e-15  # of a matrix with a unit diagonal, the eigenvalues above rounding
NEAR_ONE = 1e-8  # closer to 1, (λᵗ − 1) / (λ − 1) has fewer digits than its limit t


@dataclass(frozen=True)
class Evolution:
    """The coefficients c(t) from c(0) = start. Inputs are held over each step, then zero."""

    eigenvalues: Array
    start: Array
    pushes: Array | None = None  # row t is gains u_t
    forced: Array | None = None  # row t is what the pushes alone have made of c(t)

    @classmethod
    def of(cls, solution: Solution, start: Array, inputs: Array | None = None) -> Self:
        """Build the evolution of a solution's modes from `start`, driven by any control inputs."""
        if solution.gains is None or inputs is None:
            return cls(solution.eigenvalues, start)
        pushes = np.vstack([inputs @ solution.gains.T, np.zeros(solution.rank)])
        forced = np.zeros_like(pushes)
        with np.errstate(all="ignore"):
            for step in range(len(inputs)):
                forced[step + 1] = solution.eigenvalues * forced[step] + pushes[step]
        return cls(solution.eigenvalues, start, pushes, forced)

    def at(self, steps: Array) -> Array:
        """Return c at each of `steps`, which need not be whole. Overflow gives infinity or NaN."""
        with np.errstate(all="ignore"):
            values = self.start * self.eigenvalues ** steps[:, None]
            if self.forced is None or self.pushes is None:
                return np.asarray(values)
            whole = np.clip(steps, 0, len(self.forced) - 1).astype(int)
            part = np.maximum(steps - whole, 0)[:, None]
            powers, gaps = self.eigenvalues**part, self.eigenvalues - 1
            held = np.where(np.abs(gaps) > NEAR_ONE, (powers - 1) / gaps, part)
            return np.asarray(values + self.forced[whole] * powers + self.pushes[whole] * held)


def optimal_amplitudes(solution: Solution, history: History, control: Array | None) -> Array:
    """Return the c at `solution.first` that best rebuilds its trajectory (Jovanović, Schmid and
    Nichols 2014, eq. 6). The solution is in the history's basis."""
    history = first_trajectory(solution, history)
    modes, steps = solution.mode_coordinates, history.positions - solution.first
    # Measured from the end, a growing mode cannot overflow.
    origins = np.where(np.abs(solution.eigenvalues) > 1, steps[-1], 0)
    bases = solution.eigenvalues.copy()
    bases[origins > 0] = 1 / bases[origins > 0]
    forced = Evolution.of(solution, np.zeros(solution.rank), inputs_from(solution, control))

    def batches_of_powers() -> Iterator[tuple[slice, Array]]:
        for at in range(0, len(steps), ROWS_AT_ONCE):
            rows = slice(at, at + ROWS_AT_ONCE)
            yield rows, bases ** np.abs(steps[rows, None] - origins)

    with np.errstate(under="ignore"):
        normal = sum(adjoint(powers) @ powers for _, powers in batches_of_powers()) * (
            modes.conj() @ modes.T
        )
        scale = np.sqrt(np.maximum(np.diagonal(normal).real, np.finfo(float).tiny))
        inverse = np.linalg.pinv(normal / scale / scale[:, None], RESOLVED, hermitian=True)
        amplitudes = np.zeros(solution.rank, complex)
        for _ in range(REFINEMENTS):
            gradient = np.zeros_like(amplitudes)
            for rows, powers in batches_of_powers():
                coefficients = powers * amplitudes
                if solution.gains is not None:
                    coefficients += forced.at(steps[rows])
                left_out = history.coordinates[rows] - solution.offset - coefficients @ modes
                gradient += (powers.conj() * (left_out @ adjoint(modes))).sum(axis=0)
            amplitudes += inverse @ (gradient / scale) / scale
        return np.asarray(amplitudes * bases**origins)


def inputs_from(solution: Solution, control: Array | None) -> Array | None:
    """Return the rows of control inputs from the solution's first snapshot on."""
    return None if control is None else control[solution.first :]


def first_trajectory(solution: Solution, history: History) -> History:
    """Return the history from the solution's first snapshot to the next trajectory break."""
    start = int(np.searchsorted(history.positions, solution.first))
    breaks = history.breaks_before
    return history[start : int(np.searchsorted(breaks, breaks[start], side="right"))]


def in_history_basis(history: History, solution: Solution) -> Solution:
    """Return the solution with its modes and offset in the history's coordinates."""
    offset, back = solution.offset_coordinates, adjoint(history.to_basis)
    return replace(
        solution,
        mode_coordinates=solution.mode_coordinates @ back,
        offset_coordinates=None if offset is None else offset @ back,
    )


def rebuilding_error(solution: Solution, history: History, evolution: Evolution) -> float:
    """Return the norm of the snapshots less their reconstruction, with what compression dropped.
    The solution is in the history's basis."""
    total = float(history.lost.sum())
    with np.errstate(all="ignore"):
        for at in range(0, len(history), ROWS_AT_ONCE):
            part = history[at : at + ROWS_AT_ONCE]
            rebuilt = evolution.at(part.positions - solution.first) @ solution.mode_coordinates
            total += energy(part.coordinates - solution.offset - rebuilt)
    return float(np.sqrt(total))


class Projector:
    """Finds the modes' coefficients for a sequence of snapshots that are given in the basis.

    With delays, c_t depends on snapshots t … t + delays, so rows come out that much later. The last
    ones of a trajectory have no such window, and get its last c moved on by λ.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._window = solution, solution.delays + 1
        self._waiting: list[tuple[Array, float]] = []
        self._latest = np.full(solution.rank, complex(np.nan, np.nan))

    def add(
        self, coordinates: Array, outside: Array, follows_previous: Array
    ) -> tuple[Array, Array]:
        """Take more snapshots, and return the coefficients and relative errors that are now known.
        `outside` is each snapshot's energy outside the basis."""
        rows = []
        for snapshot, left, follows in zip(coordinates, outside, follows_previous, strict=True):
            if not follows:
                rows += self._end_trajectory()
            self._waiting.append((snapshot, left))
            if len(self._waiting) == self._window:
                window = np.concatenate([each for each, _ in self._waiting])
                self._latest = self._solution.projector @ (window - self._solution.offset_window)
                rows.append((self._latest, *self._waiting.pop(0)))
        return self._with_errors(rows)

    def finish(self) -> tuple[Array, Array]:
        """Return the coefficients and errors of the snapshots that still wait for a window."""
        return self._with_errors(self._end_trajectory())

    def _end_trajectory(self) -> list[tuple[Array, Array, float]]:
        """Return rows for the waiting snapshots by moving the last c on, and start afresh."""
        rows = [
            (self._latest * self._solution.eigenvalues**steps, *waiting)
            for steps, waiting in enumerate(self._waiting, 1)
        ]
        self._waiting, self._latest = [], np.full_like(self._latest, complex(np.nan, np.nan))
        return rows

    def _with_errors(self, rows: list[tuple[Array, Array, float]]) -> tuple[Array, Array]:
        """Turn rows of (c, snapshot, energy outside) into coefficients and relative errors."""
        solution = self._solution
        if not rows:
            return np.zeros((0, solution.rank), complex), np.zeros(0)
        coefficients, snapshots, outside = map(np.array, zip(*rows, strict=True))
        left_out = row_norms(snapshots - solution.offset - coefficients @ solution.mode_coordinates)
        error, size = (np.sqrt(part**2 + outside) for part in (left_out, row_norms(snapshots)))
        return coefficients, np.divide(error, size, out=np.zeros_like(error), where=size > 0)
