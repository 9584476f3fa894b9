"""What a run says before it starts, and its verdict when it has ended."""

from math import isclose

from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.sources.protocol import Contents

# Of the change from one snapshot to the next, the part that the fitted map may leave unexplained.
TOLERATED_MISFIT, TOLERATED_MISFIT_IF_CLEAN = 0.3, 1e-4
WELL_ABOVE_NOISE = 20
LARGE_RESIDUAL = 0.5
# Less than this, of the energy outside the first direction, is not worth another run.
NEGLIGIBLE_LOSS = 1e-4


def reading_summary(contents: Contents, given_dt: float | None) -> str:
    shapes = " + ".join(" × ".join(map(str, field.shape)) or "1" for field in contents.fields)
    count = "snapshots" if contents.n_snapshots is None else f"{contents.n_snapshots:,} snapshots"
    kind = "complex values" if contents.dtype.kind == "c" else "values"
    if given_dt:
        timing = f"dt {given_dt:.10g} from the command line"
        if contents.dt and not isclose(contents.dt, given_dt, rel_tol=1e-6):
            timing += f" in place of the stored {contents.dt:.10g} {contents.time_unit}".rstrip()
    elif contents.dt:
        timing = (
            f"dt {contents.dt:.10g} {contents.time_unit}".rstrip() + f" from {contents.dt_origin}"
        )
    else:
        timing = "dt unknown"
    trajectories = f" in {len(contents.seams) + 1} trajectories" if len(contents.seams) else ""
    trajectories = " in pairs" if contents.paired else trajectories
    return f"{contents.label}: {count}{trajectories} of {shapes} {kind}, {timing}"


def verdict(solution: Solution, record: RunRecord) -> list[str]:
    """The rank and why, the energy captured, and advice only where it applies."""
    choice, settings = solution.choice, record.settings
    percent = 100 * solution.captured_energy
    energy = "over 99.9999%" if 99.9999 < percent < 100 else f"{percent:.6g}%"
    lines = [f"Rank {choice.rank} ({choice.reason}) captures {energy} of the energy."]
    if record.dt is None:
        lines.append(
            "Note: dt is unknown and taken as 1, so frequencies are per snapshot; see --dt."
        )
    fraction = record.solving.energy
    is_short = fraction is not None and solution.captured_energy < fraction - 1e-9
    is_limited = (
        choice.signal_discarded
        and solution.discarded_fraction > NEGLIGIBLE_LOSS
        and 2 * choice.rank + 1 >= (settings.max_rank or 0)
    )
    if settings.max_rank and (is_limited or is_short):
        lines.append(
            f"Advice: compression to {settings.max_rank} directions limits this answer; "
            f"compare with a run at --max-rank {2 * settings.max_rank} and another -o."
        )
    if _is_poorly_fitted(solution) and not settings.reading.pairs:
        higher = "a higher --rank, or " if choice.rank < choice.automatic_rank else ""
        lines.append(
            "Advice: the leading modes do not follow the data, as with standing waves or too few "
            f"measured variables; try {higher}a run with --delays {2 * settings.delays + 1}."
        )
        if settings.reading.time_axis is None and record.stored_dt is None:
            lines[-1] += " Also check that time is the axis that was assumed (--time-axis)."
    return lines


def _is_poorly_fitted(solution: Solution) -> bool:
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
