"""How many POD modes of X to solve with, and why a state may not be solvable as asked."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, energy
from sdmd_cli.core.solve.pairs import Pairs
from sdmd_cli.errors import RankError
from sdmd_cli.solving import RankRequest

# Double-precision data carry the rounding of the solver that made them, not only their type's.
# The automatic choice stays further from that level than an explicit one has to.
RESOLVED, WELL_RESOLVED = 1e-12, 1e-11
# With this few points or pairs, singular values say nothing about the noise.
TOO_FEW_FOR_NOISE = 8
WIDE_GAP = 1e3  # between neighbouring singular values, which no noise has
# A misfit up to this many times the rounding's energy is exact, as a fit magnifies the rounding.
EXACT_MISFIT = 16
MARGIN = 100  # by which a misfit or a singular value is negligible beside its reference
FEWEST_DEGREES = 1e-6  # of freedom for a variance; with forgetting they are not whole numbers


class Cause(Enum):
    """What limits or prevents a solution. `analysis.ways_out` has the options that help."""

    INPUTS_EXPLAIN_ALL = "the control inputs explain all of the snapshots"
    CONSTANT = "the snapshots do not vary in time, so centring leaves nothing"
    ABOVE_KEPT = "rank {asked} was asked for, but compression kept only {most} POD modes"
    ABOVE_DATA = (
        "rank {asked} was asked for, but the data have only {most} POD modes above rounding"
    )
    ABOVE_TERMS = "rank {asked} was asked for, but {most} terms fit the data to rounding"
    ABOVE_LENGTH = "the optimized fit cannot fit rank {asked} to {length} snapshots in a row"
    SHORT_RUNS = "trajectories of {length} snapshots are too short for the fit to find its terms"
    NO_COVARIANCES = "the snapshots are too few, or too unlike each other, for lagged covariances"
    ABOVE_COVARIANCES = "rank {asked} was asked for, but the lagged covariances have rank {most}"
    SINGULAR = (
        "the method {method} has no solution at rank {asked}, as a POD mode appears or vanishes "
        "within one step"
    )
    BASIS_FULL = "All {kept} kept POD modes hold signal, so only the leading {used} are used"
    UNSHARED_MODES = (
        "The trajectories differ in their shapes or means, and one mode for each term cannot hold "
        "that; the eigenvalues are not affected"
    )


class SolveError(RankError):
    """A RankError that carries its cause and the values in its message."""

    def __init__(self, cause: Cause, **values: object) -> None:
        super().__init__(cause.value.format(**values))
        self.cause, self.values = cause, values


@dataclass(frozen=True)
class RankChoice:
    rank: int
    reason: str  # a sentence for the user; empty if the rank was given
    noise_variance: float = 0.0  # per value; 0 where it cannot be told
    signal_discarded: bool = False  # whether compression dropped more than noise
    is_low_rank: bool = False  # whether the data are clean, and far from filling their space
    automatic_rank: int = 0
    caveat: Cause | None = None  # that `reason` tells of


def choose_rank(
    pairs: Pairs, request: RankRequest, fraction: float | None, max_rank: int | None
) -> RankChoice:
    """Return the rank that was requested, or the lowest that holds `fraction` of the energy."""
    available = _rank_above_rounding(pairs, RESOLVED)
    if not available:
        if pairs.forcing or pairs.x_mean.any():
            raise SolveError(Cause.INPUTS_EXPLAIN_ALL if pairs.forcing else Cause.CONSTANT)
        raise RankError("the first snapshot of every pair is zero, so there is no map to fit")
    automatic = _automatic_rank(pairs, max_rank)
    automatic = replace(automatic, automatic_rank=automatic.rank)
    rank, reason = available, "These are all POD modes above rounding"
    if fraction is not None:
        beyond = pairs.energy_beyond()
        enough = np.flatnonzero(beyond[1 : available + 1] <= (1 - fraction) * beyond[0])
        if len(enough):
            rank, reason = int(enough[0]) + 1, f"No fewer POD modes hold {fraction:g} of it"
    elif request == "auto":
        return automatic
    elif request != "all":
        if request > available:
            compressed = available == len(pairs.values) and pairs.factor.lost_energy > 0
            cause = Cause.ABOVE_KEPT if compressed else Cause.ABOVE_DATA
            raise SolveError(cause, asked=request, most=available, max_rank=max_rank)
        rank, reason = request, ""
    return replace(automatic, rank=rank, reason=reason, caveat=None)


def _rounding_energy(pairs: Pairs, level: float) -> float:
    """Return the energy of X that rounding accounts for, at a relative `level` or the type's."""
    return max(pairs.factor.precision / 2, level) ** 2 * pairs.stored_energy


def _rank_above_rounding(pairs: Pairs, level: float) -> int:
    """Count the POD modes left after dropping as much energy as rounding accounts for."""
    needed = pairs.energy_beyond()[:-1] > _rounding_energy(pairs, level)
    return int(np.sum(needed & (pairs.values**2 > (level / MARGIN) ** 2 * pairs.stored_energy)))


def _automatic_rank(pairs: Pairs, max_rank: int | None) -> RankChoice:
    """Choose the rank: all modes of clean data, or those above the noise, but at most half of
    `max_rank` if signal fills the basis."""
    factor = pairs.factor
    window = factor.delays + 1
    n_values = factor.n_points * window
    count = max(_rank_above_rounding(pairs, WELL_RESOLVED), 1)
    rounding = _rounding_energy(pairs, WELL_RESOLVED)
    compressed = factor.lost_energy > rounding
    left, right = pairs.left[:, :count], pairs.right[:count]
    # Without a Y there is no map, and nothing is explained.
    misfit = np.array([np.inf])
    if len(pairs.y):
        rows = slice(-factor.size if compressed else None, None)  # those that are looked at
        misfit = pairs.y[rows] - left[rows] @ adjoint(left) @ pairs.y @ adjoint(right) @ right
    if not compressed:
        if 2 * count <= min(pairs.weight + 0.5, n_values):
            # At worst, all of the rounding lies in these modes.
            variance = rounding / (pairs.weight * count)
            return RankChoice(count, "The data have low rank", variance, is_low_rank=True)
        exact = energy(misfit) <= min(
            EXACT_MISFIT * rounding, pairs.values[count - 1] ** 2 / MARGIN
        )
        if exact and count < max(factor.n_pairs, n_values):
            return RankChoice(count, "The data fit a linear map exactly")
        if min(factor.n_pairs, n_values) <= TOO_FEW_FOR_NOISE:
            return RankChoice(count, "There are too few points or pairs to tell noise from signal")

    # The noise cannot exceed what a linear map leaves unexplained in the newest snapshot of Y.
    ceiling = np.inf
    if pairs.weight >= 2 * count:
        unexplained = energy(misfit[-factor.size :]) + factor.lost_energy / window
        ceiling = unexplained / ((pairs.weight - count) * factor.n_points)
    shape = [pairs.weight, float(n_values)]
    if not compressed and 2 * count > min(factor.n_pairs, n_values):
        # Past the last mode lie repeated snapshots or constant points, not a floor of zero.
        shorter = int(n_values < factor.n_pairs)
        shape[shorter] = min(shape[shorter], count)
    beyond = pairs.energy_beyond()
    rank, variance = _rank_above_noise(pairs, pairs.values[:count], beyond, shape, ceiling)

    if compressed and max_rank is not None:
        spatial = pairs.values
        if factor.delays:
            spatial = np.linalg.svd(pairs.x[: factor.size], compute_uv=False)
        outside = pairs.energy_beyond(spatial) - factor.lost_energy * (1 - 1 / window)
        shape = [pairs.weight, factor.n_points]
        if _rank_above_noise(pairs, spatial, outside, shape, ceiling)[0] >= max_rank:
            if before_gap := _rank_at_rounding_gap(pairs):
                variance = beyond[before_gap] / (pairs.weight * before_gap)
                return RankChoice(before_gap, "The data have low rank", variance, is_low_rank=True)
            rank = min(count, max(max_rank // 2, 1))
            reason = Cause.BASIS_FULL.value.format(kept=max_rank, used=rank)
            return RankChoice(
                rank, reason, variance, signal_discarded=True, caveat=Cause.BASIS_FULL
            )
    if not rank:
        return RankChoice(1, "No POD mode stands out of the noise", variance)
    return RankChoice(rank, "The other POD modes are noise", variance)


def _rank_at_rounding_gap(pairs: Pairs) -> int:
    """Return the rank at a wide gap, if all below it is the rounding of arithmetic in the stored
    type; else 0. That rounding is far from white, so it passes for signal."""
    beyond = pairs.energy_beyond()
    is_gap = pairs.values[:-1] > WIDE_GAP * pairs.values[1:]
    # Measured against the fluctuations: beside a large mean, signal too is a few roundings.
    is_rounding = beyond[1:-1] < (WIDE_GAP * pairs.factor.precision) ** 2 * beyond[1]
    ranks = np.flatnonzero(is_gap & is_rounding)
    return int(ranks[-1]) + 1 if len(ranks) else 0


def _rank_above_noise(
    pairs: Pairs, values: Array, beyond: Array, shape: list[float], ceiling: float
) -> tuple[int, float]:
    """Return the largest r whose singular value passes Gavish and Donoho's threshold (2014, eq. 11)
    for a matrix of `shape`, and the noise's variance, from the energy beyond r."""
    n_pairs, n_values = shape
    ranks = np.arange(len(values) + 1)
    # With forgetting, each mode uses up the heaviest of the remaining pairs.
    half_life = pairs.factor.half_life
    pairs_left = n_pairs * 0.5 ** (ranks / half_life) if half_life else n_pairs - ranks
    freedom = pairs_left * (n_values - ranks)
    variance = np.full(len(ranks), np.inf)
    np.divide(beyond[: len(ranks)], freedom, out=variance, where=freedom > FEWEST_DEGREES)
    variance = np.minimum(variance, ceiling)
    beta = min(shape) / max(shape)
    coefficient = 2 * (beta + 1) + 8 * beta / (beta + 1 + np.sqrt(beta**2 + 14 * beta + 1))
    passing = np.flatnonzero(values**2 > coefficient * max(shape) * variance[1:])
    rank = int(passing[-1]) + 1 if len(passing) else 0
    return rank, float(variance[rank])
