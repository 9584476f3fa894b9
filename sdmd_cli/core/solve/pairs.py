"""The snapshot matrices X and Y, as small matrices with the same inner products."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sdmd_cli.core.arrays import (
    Array,
    adjoint,
    energy,
    row_norms,
    svd_from_gram,
    triangular_factor,
)
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import History

FEWEST_ROWS_AT_ONCE = 2048  # in a QR, so that repeating the triangle's rows costs little
# From this size on the SVD takes seconds. Down to this range, its values keep six digits.
LARGE, ROUGH_RANGE = 600, 1e5
# Inputs that are this close to dependent, each at unit norm, count as dependent.
DEPENDENT = 1e-10
# Centring leaves a constant input this small beside the others; it must not be scaled up.
ONLY_ROUNDING = 1e-13


@dataclass(frozen=True)
class Forcing:
    """Control inputs U, a column per row of the factor, with X ≈ on_x U and Y ≈ on_y U.

    DMD with control (Proctor, Brunton and Kutz 2016) fits y ≈ A x + B u. Regressing X and Y on U
    first leaves the same A, and a form to which every method and the choice of rank apply.
    """

    inputs: Array
    on_x: Array
    on_y: Array
    span: Array  # orthonormal rows that span those of U

    @classmethod
    def of(cls, inputs: Array, x: Array, y: Array) -> Self:
        """Regress X and Y on the inputs."""
        norms = row_norms(inputs)
        is_input = norms > ONLY_ROUNDING * norms.max()
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=is_input)
        left, values, right = np.linalg.svd(inputs * scale[:, None], full_matrices=False)
        kept = values > DEPENDENT
        inverse = adjoint(right[kept]) @ (adjoint(left[:, kept]) * scale / values[kept, None])
        return cls(inputs, x @ inverse, y @ inverse, right[kept])

    def modal_gains(self, project: Array, eigenvalues: Array, delays: int) -> tuple[Array, Array]:
        """Return the gains b in c_t+1 = λ c_t + b u_t, and the matrix H in c = project x − H u.

        With delays, x holds later snapshots, on which later inputs have already acted. The fit
        gives Σ G_j u_t+j; dividing Σ G_j zʲ by z − λ leaves b, and H is the quotient.
        """
        fitted = project @ self.on_y - eigenvalues[:, None] * (project @ self.on_x)
        *earlier, gains = np.hsplit(fitted, delays + 1)
        quotient = [np.zeros_like(gains)]
        for term in reversed(earlier):
            quotient.insert(0, gains)
            gains = term + eigenvalues[:, None] * gains
        return gains, np.hstack(quotient)

    def overlap(self, x: Array, size: int, rank: int) -> float:
        """Return the largest correlation between a mix of the inputs and one of the leading POD
        modes' coefficients. Near 1, as under feedback, A cannot be told from B."""
        snapshots = x[:size] + self.on_x[:size] @ self.inputs
        _, values, right = np.linalg.svd(snapshots, full_matrices=False)
        leading = right[values > DEPENDENT * values[0]][: rank + len(self.span)]
        cosines = np.linalg.svd(leading @ adjoint(self.span), compute_uv=False)
        return float(cosines.max(initial=0))


class Paired(NamedTuple):
    """A factor, and what is known of its pairs beyond it."""

    factor: Factor
    first: int  # the position in the run at which its first pair starts
    last: int  # and at which its last pair ends
    inputs: Array | None = None  # the columns [u_t, …, u_t+delays] that go with its rows


def pair_up(history: History, delays: int, control: Array | None = None) -> Paired:
    """Build the factor that streaming these snapshots would have left; O(m ((delays + 2) k)²).

    `control` has a row of inputs for each position in the run.
    """
    z, numbers = history.coordinates, np.arange(len(history))
    run_starts = np.maximum.accumulate(np.where(history.follows_previous, 0, numbers))
    starts = np.flatnonzero(numbers - run_starts > delays) - delays - 1
    empty = history.empty_factor(delays)
    if not len(starts):
        return Paired(replace(empty, n_snapshots=len(history)), 0, 0)
    width = 1 + (delays + 2) * z.shape[1]
    rows, lost, at_once = None, 0.0, max(2 * width, FEWEST_ROWS_AT_ONCE)
    for at in range(0, len(starts), at_once):
        members = starts[at : at + at_once, None] + np.arange(delays + 2)
        columns = [np.ones((len(members), 1)), z[members].reshape(len(members), -1)]
        if control is not None:
            columns.append(control[history.positions[members[:, :-1]]].reshape(len(members), -1))
        new = np.hstack(columns)
        rows = triangular_factor(new if rows is None else np.vstack([rows, new]))
        lost += float(history.lost[members[:, :-1]].sum())
    assert rows is not None
    first, last = starts[0], starts[-1] + delays + 1
    factor = replace(
        empty,
        rows=rows[:, :width],
        pod=z[:0],
        first_window=z[first : first + delays + 1],
        last_window=z[last - delays : last + 1],
        lost_energy=lost,
        n_snapshots=len(history),
        n_pairs=len(starts),
    )
    inputs = None if control is None else rows[:, width:]
    return Paired(factor, int(history.positions[first]), int(history.positions[last]), inputs)


@dataclass(frozen=True)
class Pairs:
    """X and Y in the basis, one column per row of the factor, with X = left diag(values) right.

    With control they are what remains after a regression on the inputs.
    """

    factor: Factor
    x: Array
    y: Array
    x_mean: Array  # what centring took off; zero without it
    y_mean: Array
    weight: float  # the number of pairs, or with forgetting the sum of their weights
    stored_energy: float  # of X before centring, which sets the level of rounding
    left: Array
    values: Array
    right: Array
    forcing: Forcing | None = None
    is_rough: bool = False

    @classmethod
    def of(
        cls, factor: Factor, center: bool, inputs: Array | None = None, roughly: bool = False
    ) -> Self:
        """Take X and Y from a factor, and the SVD of X. `roughly` allows a faster SVD of a large X,
        which is exact only within `GRAM_RANGE`."""
        width = factor.rows.shape[1]
        triangle = factor.rows if inputs is None else np.hstack([factor.rows, inputs])
        if np.tril(triangle, -1).any() or len(triangle) > triangle.shape[1]:
            triangle = triangular_factor(triangle)
        in_x, in_y = slice(1, width - factor.size), slice(1 + factor.size, width)
        stored_energy = energy(triangle[:, in_x]) + factor.lost_energy
        weight = float(abs(triangle[0, 0]) ** 2)
        means = np.zeros_like(triangle[0])
        if center:
            means, triangle = triangle[0] / triangle[0, 0], triangle[1:]
        x, y, x_mean, y_mean = triangle[:, in_x].T, triangle[:, in_y].T, means[in_x], means[in_y]
        forcing = None
        if inputs is not None:
            forcing = Forcing.of(triangle[:, width:].T, x, y)
            x, y = x - forcing.on_x @ forcing.inputs, y - forcing.on_y @ forcing.inputs
            x_mean = x_mean - forcing.on_x @ means[width:]
            y_mean = y_mean - forcing.on_y @ means[width:]
        rough = _rough_svd(x) if roughly and LARGE <= len(x) <= x.shape[1] else None
        svd = rough or np.linalg.svd(x, full_matrices=False)
        return cls(factor, x, y, x_mean, y_mean, weight, stored_energy, *svd, forcing, bool(rough))

    def energy_beyond(self, values: Array | None = None) -> Array:
        """Return the energy of X outside its r leading POD modes, for r = 0 … k."""
        squares = np.append((self.values if values is None else values) ** 2, 0)
        beyond: Array = np.cumsum(squares[::-1])[::-1] + self.factor.lost_energy
        return beyond


def _rough_svd(x: Array) -> tuple[Array, Array, Array] | None:
    """Return the SVD of X from its Gram matrix, or None if its values span over `ROUGH_RANGE`."""
    if not (found := svd_from_gram(x @ adjoint(x), reach=ROUGH_RANGE)):
        return None
    values, left = found
    return left, values, adjoint(left / values) @ x
