"""How many directions of X to solve with."""

from dataclasses import dataclass, replace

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
WIDE_GAP = 1e3


@dataclass(frozen=True)
class RankChoice:
    rank: int
    reason: str  # a sentence for the user; empty if the rank was given
    noise_variance: float = 0.0  # per value; 0 where it cannot be told
    signal_discarded: bool = False  # whether compression dropped more than noise
    is_low_rank: bool = False  # whether the data are clean, and far from filling their space
    automatic_rank: int = 0


def choose_rank(
    pairs: Pairs, request: RankRequest, fraction: float | None, max_rank: int | None
) -> RankChoice:
    available = _above_rounding(pairs, RESOLVED)
    if not available:
        raise RankError(
            "the inputs of --control explain all of the snapshots; check them, or --control none"
            if pairs.forcing
            else "the snapshots do not vary in time, so --center leaves nothing; run without it"
            if pairs.x_mean.any()
            else "the first snapshot of every pair is zero, so there is no map to fit"
        )
    automatic = _automatic(pairs, max_rank)
    automatic = replace(automatic, automatic_rank=automatic.rank)
    if fraction is not None:
        beyond = pairs.energy_beyond()
        enough = np.flatnonzero(beyond[1 : available + 1] <= (1 - fraction) * beyond[0])
        rank, reason = available, "These are all directions above rounding"
        if len(enough):
            rank, reason = int(enough[0]) + 1, f"No fewer directions hold {fraction:g} of it"
    elif request == "auto":
        return automatic
    elif request == "all":
        rank, reason = available, "These are all directions above rounding"
    elif request > available:
        compressed = available == len(pairs.values) and pairs.factor.lost_energy > 0
        limit = (
            f"--max-rank {max_rank} kept only {available} directions"
            if compressed
            else f"the data have only {available} directions above rounding"
        )
        raise RankError(
            f"rank {request} was asked for, but {limit}; use --rank {available} or less"
        )
    else:
        rank, reason = request, ""
    return replace(automatic, rank=rank, reason=reason)


def _rounding_energy(pairs: Pairs, level: float) -> float:
    return max(pairs.factor.precision / 2, level) ** 2 * pairs.stored_energy


def _above_rounding(pairs: Pairs, level: float) -> int:
    """The directions left after dropping as much energy as rounding accounts for."""
    needed = pairs.energy_beyond()[:-1] > _rounding_energy(pairs, level)
    return int(np.sum(needed & (pairs.values**2 > (level / 100) ** 2 * pairs.stored_energy)))


def _automatic(pairs: Pairs, max_rank: int | None) -> RankChoice:
    factor = pairs.factor
    window = factor.delays + 1
    n_values = factor.n_points * window
    count = max(_above_rounding(pairs, WELL_RESOLVED), 1)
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
            # At worst, all of the rounding lies in these directions.
            variance = rounding / (pairs.weight * count)
            return RankChoice(count, "The data have low rank", variance, is_low_rank=True)
        exact = energy(misfit) <= min(16 * rounding, pairs.values[count - 1] ** 2 / 100)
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
        # Past the last direction lie repeated snapshots or constant points, not a floor of zero.
        shorter = int(n_values < factor.n_pairs)
        shape[shorter] = min(shape[shorter], count)
    rank, variance = _above_noise(
        pairs, pairs.values[:count], pairs.energy_beyond(), shape, ceiling
    )

    if compressed and max_rank is not None:
        spatial = pairs.values
        if factor.delays:
            spatial = np.linalg.svd(pairs.x[: factor.size], compute_uv=False)
        beyond = pairs.energy_beyond(spatial) - factor.lost_energy * (1 - 1 / window)
        shape = [pairs.weight, factor.n_points]
        if _above_noise(pairs, spatial, beyond, shape, ceiling)[0] >= max_rank:
            if before_gap := _above_solver_rounding(pairs):
                variance = pairs.energy_beyond()[before_gap] / (pairs.weight * before_gap)
                return RankChoice(before_gap, "The data have low rank", variance, is_low_rank=True)
            reason = f"The rank is limited to half of --max-rank {max_rank}, which the data fill"
            return RankChoice(
                min(count, max(max_rank // 2, 1)), reason, variance, signal_discarded=True
            )
    if not rank:
        return RankChoice(1, "No direction stands out of the noise", variance)
    return RankChoice(rank, "The other directions are noise", variance)


def _above_solver_rounding(pairs: Pairs) -> int:
    """The rank at a wide gap, if all below it is the rounding of arithmetic in the stored type;
    else 0. That rounding is far from white, so it passes for signal."""
    beyond = pairs.energy_beyond()
    is_gap = pairs.values[:-1] > WIDE_GAP * pairs.values[1:]
    # Measured against the fluctuations: beside a large mean, signal too is a few roundings.
    is_rounding = beyond[1:-1] < (WIDE_GAP * pairs.factor.precision) ** 2 * beyond[1]
    ranks = np.flatnonzero(is_gap & is_rounding)
    return int(ranks[-1]) + 1 if len(ranks) else 0


def _above_noise(
    pairs: Pairs, values: Array, beyond: Array, shape: list[float], ceiling: float
) -> tuple[int, float]:
    """The largest r whose singular value passes Gavish and Donoho's threshold (2014, eq. 11)
    for a matrix of `shape`, with the noise estimated from the energy beyond r; and its variance."""
    n_pairs, n_values = shape
    ranks = np.arange(len(values) + 1)
    # With forgetting, each direction uses up the heaviest of the remaining pairs.
    half_life = pairs.factor.half_life
    pairs_left = n_pairs * 0.5 ** (ranks / half_life) if half_life else n_pairs - ranks
    freedom = pairs_left * (n_values - ranks)
    variance = np.full(len(ranks), np.inf)
    np.divide(beyond[: len(ranks)], freedom, out=variance, where=freedom > 1e-6)
    variance = np.minimum(variance, ceiling)
    beta = min(shape) / max(shape)
    coefficient = 2 * (beta + 1) + 8 * beta / (beta + 1 + np.sqrt(beta**2 + 14 * beta + 1))
    passing = np.flatnonzero(values**2 > coefficient * max(shape) * variance[1:])
    rank = int(passing[-1]) + 1 if len(passing) else 0
    return rank, float(variance[rank])
