"""What a solution shows of its own quality, and whether single precision has cost it any."""

import numpy as np

from sdmd_cli.core.arrays import SINGLE_PRECISION, Array, energy
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.stream.factor import Factor

# Of the change from one snapshot to the next, the part that the fitted map may leave unexplained.
TOLERATED_MISFIT, TOLERATED_MISFIT_IF_CLEAN = 0.3, 1e-4
WELL_ABOVE_NOISE = 20  # times the misfit that noise would give: more than its estimate errs by
LARGE_RESIDUAL = 0.5  # a mode that misses half of its next coefficient predicts nothing
# Less than this, of the energy outside the first POD mode, is not worth a word.
NEGLIGIBLE_LOSS = 1e-4
# Above this correlation with the snapshots, a control input tells nothing of its own.
FEEDBACK = 0.9999
SAMPLED_SNAPSHOTS = 48  # that are enough to see in double precision what single has lost
# Within this factor of a level of rounding, a singular value cannot be told from it.
MARGIN = 30
SVD_PRECISION = 1e-13  # of the singular values of those snapshots


def is_limited_by_compression(solution: Solution, max_rank: int) -> bool:
    """Return whether compression dropped signal, and the rank is near half of what it kept."""
    return (
        solution.choice.signal_discarded
        and solution.discarded_fraction > NEGLIGIBLE_LOSS
        and 2 * solution.rank + 1 >= max_rank
    )


def is_poorly_fitted(solution: Solution) -> bool:
    """Return whether the map misses more of each step than noise explains."""
    choice = solution.choice
    # With too few points to tell the noise, delays help whether or not that is the misfit.
    has_no_noise = choice.is_low_rank or not choice.noise_variance
    is_clean = has_no_noise and choice.rank >= choice.automatic_rank
    tolerated = TOLERATED_MISFIT_IF_CLEAN if is_clean else TOLERATED_MISFIT
    if solution.unexplained_motion > tolerated and solution.misfit_over_noise > WELL_ABOVE_NOISE:
        return True
    # A steady mean usually leads, and always fits; the modes that matter are the next.
    leading = solution.residual[: min(2, choice.automatic_rank)]
    return bool((leading > LARGE_RESIDUAL).any())


def reaches_rounding(factor: Factor, max_rank: int | None) -> bool:
    """Return whether the POD modes go down to single precision's rounding, or end there."""
    singular_values = np.linalg.svdvals(factor.pod)[:max_rank]
    most = min(max_rank or factor.n_points, factor.n_points, factor.n_snapshots)
    snapshot = np.sqrt(energy(factor.pod) / max(factor.n_snapshots, 1))
    rounding = MARGIN * SINGLE_PRECISION * snapshot
    return len(singular_values) < most or bool(singular_values[-1] < rounding)


def has_nothing_below(root: Array, precision: float) -> bool:
    """Return whether some snapshots hold only the rounding of `precision` below what single
    precision resolves. `root` is a square root of their Gram matrix, in double precision."""
    values = np.linalg.svdvals(root)
    weak = values[values <= MARGIN * SINGLE_PRECISION * values.max(initial=0)]
    if not len(weak):
        return bool(root.shape[0] < root.shape[1])  # there are no more modes than these
    return bool(weak[0] <= max(precision, MARGIN * SVD_PRECISION) * values[0])


def loss_text(way: str) -> str:
    """Return the warning that single precision loses weak modes, ending with the `way` out."""
    return (
        f"single precision loses what is below about {SINGLE_PRECISION:.0e} of a snapshot's norm, "
        f"its mean included, and these data go on below that; for weak modes, {way}"
    )
