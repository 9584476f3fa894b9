"""What a solution shows of its own quality."""

from sdmd_cli.core.solve.solution import Solution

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
