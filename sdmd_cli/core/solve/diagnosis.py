"""What a solution shows of its own quality."""

import numpy as np

from sdmd_cli.core.arrays import SINGLE_PRECISION, Array, energy
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.stream.factor import Factor

# Of the change from one snapshot to the next, the part that the fitted map may leave unexplained.
TOLERATED_MISFIT, TOLERATED_MISFIT_IF_CLEAN = 0.3, 1e-4
WELL_ABOVE_NOISE = 20
LARGE_RESIDUAL = 0.5
# Less than this, of the energy outside the first direction, is not worth a word.
NEGLIGIBLE_LOSS = 1e-4
# Above this correlation with the snapshots, an input of --control tells nothing of its own.
FEEDBACK = 0.9999


def is_limited_by_compression(solution: Solution, max_rank: int) -> bool:
    return (
        solution.choice.signal_discarded
        and solution.discarded_fraction > NEGLIGIBLE_LOSS
        and 2 * solution.rank + 1 >= max_rank
    )


def is_poorly_fitted(solution: Solution) -> bool:
    choice = solution.choice
    # With too few points to tell the noise, delays help whether or not that is the misfit.
    is_clean = (
        choice.is_low_rank or not choice.noise_variance
    ) and choice.rank >= choice.automatic_rank
    tolerated = TOLERATED_MISFIT_IF_CLEAN if is_clean else TOLERATED_MISFIT
    if solution.unexplained_motion > tolerated and solution.misfit_over_noise > WELL_ABOVE_NOISE:
        return True
    # A steady mean usually leads, and always fits; the modes that matter are the next.
    leading = solution.residual[: min(2, choice.automatic_rank)]
    return bool((leading > LARGE_RESIDUAL).any())


SAMPLED_SNAPSHOTS = 48
# Within this factor of a level of rounding, a direction cannot be told from it.
MARGIN = 30


def reaches_rounding(factor: Factor, max_rank: int | None) -> bool:
    """If not, noise or compression ends the directions well before single precision does."""
    singular_values = np.linalg.svdvals(factor.pod)[:max_rank]
    most = min(max_rank or factor.n_points, factor.n_points, factor.n_snapshots)
    snapshot = np.sqrt(energy(factor.pod) / max(factor.n_snapshots, 1))
    return len(singular_values) < most or bool(
        singular_values[-1] < MARGIN * SINGLE_PRECISION * snapshot
    )


def has_nothing_below(root: Array, precision: float) -> bool:
    """Whether some snapshots in double precision, given as a square root of their Gram matrix,
    have their rank well above single's rounding, and only that of `precision` below."""
    values = np.linalg.svdvals(root)
    weak = values[values <= MARGIN * SINGLE_PRECISION * values.max(initial=0)]
    is_whole = root.shape[0] < root.shape[1]  # there are no more directions than these
    if not len(weak):
        return bool(is_whole)
    return bool(weak[0] <= max(precision, MARGIN * 1e-13) * values[0])


def loss_text(way: str) -> str:
    return (
        f"single precision loses what is below about {SINGLE_PRECISION:.0e} of a snapshot's norm, "
        f"its mean included, and these data go on below that; for weak modes, {way}"
    )
