"""The modes' coefficients for a sequence of snapshots that are given in the basis."""

import numpy as np

from sdmd_cli.core.arrays import Array, row_norms
from sdmd_cli.core.solve.solution import Solution


class Projector:
    """With delays, c_t depends on snapshots t … t + delays, so rows come out that much later.

    The last ones of a trajectory have no such window, and get its last c moved on by λ.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._window = solution, solution.delays + 1
        self._waiting: list[tuple[Array, float]] = []
        self._latest = np.full(solution.rank, complex(np.nan, np.nan))

    def add(
        self, coordinates: Array, outside: Array, follows_previous: Array
    ) -> tuple[Array, Array]:
        """The coefficients and relative errors that are now known, in order. `outside` is each
        snapshot's energy outside the basis."""
        rows = []
        for snapshot, energy, follows in zip(coordinates, outside, follows_previous, strict=True):
            if not follows:
                rows += self._end_trajectory()
            self._waiting.append((snapshot, energy))
            if len(self._waiting) == self._window:
                window = np.concatenate([each for each, _ in self._waiting])
                self._latest = self._solution.projector @ (window - self._solution.offset_window)
                rows.append((self._latest, *self._waiting.pop(0)))
        return self._with_errors(rows)

    def finish(self) -> tuple[Array, Array]:
        return self._with_errors(self._end_trajectory())

    def _end_trajectory(self) -> list[tuple[Array, Array, float]]:
        rows = [
            (self._latest * self._solution.eigenvalues**steps, *waiting)
            for steps, waiting in enumerate(self._waiting, 1)
        ]
        self._waiting, self._latest = [], np.full_like(self._latest, complex(np.nan, np.nan))
        return rows

    def _with_errors(self, rows: list[tuple[Array, Array, float]]) -> tuple[Array, Array]:
        solution = self._solution
        if not rows:
            return np.zeros((0, solution.rank), complex), np.zeros(0)
        coefficients, snapshots, outside = map(np.array, zip(*rows, strict=True))
        offset = 0 if solution.offset_coordinates is None else solution.offset_coordinates
        left_out = row_norms(snapshots - offset - coefficients @ solution.mode_coordinates)
        error, size = (np.sqrt(part**2 + outside) for part in (left_out, row_norms(snapshots)))
        return coefficients, np.divide(error, size, out=np.zeros_like(error), where=size > 0)
