"""Stochastic subspace identification: the modes that noise drives, from lagged covariances.

Sensor noise adds to the covariance at lag 0 only, so leaving that out removes the damping that it
gives least squares (Takeishi, Kawahara and Yairi 2017; Van Overschee and De Moor 1996).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.solve.dmd import eigenpairs, exponents_of
from sdmd_cli.core.solve.evolution import optimal_amplitudes
from sdmd_cli.core.solve.pod import snapshots_as_pairs
from sdmd_cli.core.solve.rank import Cause, RankChoice, SolveError, choose_rank
from sdmd_cli.core.solve.solution import Solution, in_standard_form
from sdmd_cli.core.solve.spod import longest_trajectory
from sdmd_cli.core.stream.history import History
from sdmd_cli.solving import SolveOptions

# The side of the Hankel matrix: enough lags to part close modes, and an SVD of milliseconds.
HANKEL_SIZE = 192
# Of a trajectory. Longer lags would leave too few products to average.
LAGS_FRACTION = 1 / 4
FEWEST_CHANNELS, MOST_AUTOMATIC = 8, 32
ORDERS, FEWEST_ORDERS = range(2, 20, 2), 3  # that are tried, and in which a stable pole has to be
LARGE_FALL = 8.0  # from one singular value to the next; those of sampling noise fall by less
RESOLVED = 1e-13  # of the largest singular value; below lies the rounding of the covariances
# A mode's variance is its covariance at lag 1 over |λ|. Below this |λ|, that would be mostly noise.
SMALLEST_DIVISOR = 0.5


class Covariances:
    """The block Hankel matrix of the covariances at lags 1, 2, …, and the models it implies."""

    def __init__(self, values: Array, follows_previous: Array, n_blocks: int) -> None:
        """Take `n_blocks` block columns, and one more block row, from rows of `values`."""
        trajectory, reach = np.cumsum(~follows_previous), 2 * n_blocks
        # The same snapshots begin the products of every lag, which is exact for a decay too.
        is_start = trajectory[:-reach] == trajectory[reach:]
        starts = (values[:-reach] * is_start[:, None]).conj() / max(is_start.sum(), 1)
        lagged = [values[lag : lag + len(starts)].T @ starts for lag in range(1, reach + 1)]
        hankel = np.block([lagged[row : row + n_blocks] for row in range(n_blocks + 1)])
        self._n_channels = values.shape[1]
        self._first_column = hankel[:, : self._n_channels]
        self._left, self.singular_values, _ = np.linalg.svd(hankel, full_matrices=False)
        self.highest_order = int(np.sum(self.singular_values > RESOLVED * self.singular_values[0]))

    @classmethod
    def of(cls, values: Array, history: History, size: int = HANKEL_SIZE) -> "Covariances | None":
        """Use lags for about `size` columns, or fewer in a short history; None without any."""
        wanted = -(-size // values.shape[1])
        n_blocks = min(wanted, int(LAGS_FRACTION * longest_trajectory(history)))
        return cls(values, history.follows_previous, n_blocks) if n_blocks else None

    def modes(self, order: int) -> tuple[Array, Array, Array, Array]:
        """Return the model of this order: eigenvalues, unit modes, variances and partners."""
        size, observed = self._n_channels, self._left[:, : min(order, self.highest_order)]
        operator = np.linalg.lstsq(observed[:-size], observed[size:])[0]
        eigenvalues, vectors, partner = eigenpairs(operator)
        modes = (observed[:size] @ vectors).T
        gains = np.linalg.pinv(vectors) @ adjoint(observed) @ self._first_column
        variances = np.abs((gains * modes).sum(axis=1))
        variances /= np.maximum(np.abs(eigenvalues), SMALLEST_DIVISOR)
        norms = np.maximum(row_norms(modes), np.finfo(float).tiny)
        return eigenvalues, modes / norms[:, None], variances, partner

    def stable_poles(self) -> Iterator[complex]:
        """Yield the exponents that stay within half their width as the order rises."""
        is_real = np.isrealobj(self._left)
        models = [exponents_of(self.modes(order)[0], is_real) for order in ORDERS]
        for first, poles in enumerate(models[: 1 - FEWEST_ORDERS]):
            for pole in poles:
                nearest = np.array(
                    [each[np.argmin(np.abs(each - pole))] for each in models[first:]]
                )
                higher = nearest[-len(models) // 2 :]  # low orders bend it towards poles they lack
                median = complex(np.median(higher.real), np.median(higher.imag))
                if np.mean(np.abs(nearest - median) < -median.real / 2) > 1 / 2:
                    yield median


def solve_subspace(history: History, max_rank: int | None, options: SolveOptions) -> Solution:
    """Identify modes from the covariances of the leading POD coordinates."""
    pairs, choice = snapshots_as_pairs(history, options.center), None
    choose_rank(pairs, 1, None, max_rank)  # which refuses snapshots that are only rounding
    if isinstance(options.rank, int):
        choice = RankChoice(options.rank, "")
    elif options.rank != "auto" or options.energy:
        choice = choose_rank(pairs, options.rank, options.energy, max_rank)
    asked = choice.rank if choice else 0
    pod = pairs.left[:, : max(2 * asked, FEWEST_CHANNELS) if choice else MOST_AUTOMATIC]
    values = history.coordinates - pairs.x_mean
    found = Covariances.of(values @ pod.conj(), history, max(HANKEL_SIZE, 2 * asked))
    if found is None or not found.highest_order:
        raise SolveError(Cause.NO_COVARIANCES)
    if asked > found.highest_order:
        raise SolveError(Cause.ABOVE_COVARIANCES, asked=asked, most=found.highest_order)
    choice = choice or _rank_at_largest_gap(found)
    eigenvalues, modes, variances, partner = found.modes(choice.rank)
    modes, ends = modes @ pod.T, np.flatnonzero(history.follows_previous)
    projector = np.linalg.pinv(modes.T)
    coefficients = values @ projector.T
    misses = coefficients[ends] - eigenvalues * coefficients[ends - 1]
    total = pairs.energy_beyond()[0]
    solution = Solution(
        eigenvalues=eigenvalues,
        mode_coordinates=modes,
        offset_coordinates=pairs.x_mean if options.center else None,
        projector=projector,
        offset_window=pairs.x_mean,
        initial=coefficients[0],
        final=coefficients[-1],
        amplitude=np.sqrt(variances),
        residual=row_norms(misses.T) / np.maximum(row_norms(coefficients[ends - 1].T), 1e-300),
        partner=partner,
        weight=len(history),
        singular_values=pairs.values,
        choice=choice,
        captured_energy=min(float(variances.sum() * len(history) / total), 1.0),
        delays=0,
        is_degenerate=choice.rank > modes.shape[1],
        n_snapshots=len(history),
        n_pairs=len(ends),
        first=int(history.positions[0]),
        last=int(history.positions[-1]),
    )
    if options.amplitudes == "optimal":
        solution = replace(solution, initial=optimal_amplitudes(solution, history, None))
    return in_standard_form(solution, solution.initial, history.to_basis)


def _rank_at_largest_gap(found: Covariances) -> RankChoice:
    """Return the last order after which the singular values fall far, or else fall most."""
    values = found.singular_values[: MOST_AUTOMATIC + 1]
    values = np.maximum(values, RESOLVED * values[0])
    falls = values[:-1] / values[1:] if len(values) > 1 else np.ones(1)
    rank = int(np.flatnonzero(falls >= min(falls.max(), LARGE_FALL))[-1]) + 1
    return RankChoice(rank, "The lagged covariances fall off beyond it")
