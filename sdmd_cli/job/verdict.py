"""What a run says of its answer when it has ended."""

from sdmd_cli.console import percent_text
from sdmd_cli.core.solve.diagnosis import FEEDBACK, is_limited_by_compression, is_poorly_fitted
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.solving import drop_text, span_text


def verdict(solution: Solution, record: RunRecord) -> list[str]:
    """The rank and why, the energy captured, and advice only where it applies."""
    choice, settings = solution.choice, record.settings
    energy = percent_text(solution.captured_energy)
    lines = [f"Rank {choice.rank} captures {energy} of the energy."]
    if choice.reason:
        lines[0] += f" {choice.reason}."
    if solution.input_overlap > FEEDBACK:
        lines.append(
            "Warning: an input of --control is nearly a linear function of the snapshots, as under "
            "feedback, so its effect cannot be told from theirs."
        )
    options = record.solving
    if options.drop or options.window != (None, None):
        flags = [f"--window {span_text(*options.window)}"] * (options.window != (None, None))
        flags += [f"--drop {drop_text(options.drop)}"] * bool(options.drop)
        lines.insert(0, f"Solved from {solution.n_snapshots:,} snapshots ({' '.join(flags)}).")
    if record.dt is None:
        lines.append(
            "Note: dt is unknown and taken as 1, so frequencies are per snapshot; see --dt."
        )
    if settings.max_rank and is_limited_by_compression(
        solution, settings.max_rank, record.solving.energy
    ):
        lines.append(
            f"Advice: compression to {settings.max_rank} directions limits this answer; "
            f"compare with a run at --max-rank {2 * settings.max_rank} and another -o."
        )
    if is_poorly_fitted(solution) and not settings.reading.pairs:
        higher = "a higher --rank, or " if choice.rank < choice.automatic_rank else ""
        lines.append(
            "Advice: the leading modes do not follow the data, as with standing waves or too few "
            f"measured variables; try {higher}a run with --delays {2 * solution.delays + 1}."
        )
        if settings.reading.time_axis is None and record.stored_dt is None:
            lines[-1] += " Also check that time is the axis that was assumed (--time-axis)."
    return lines
