"""What a run says of its answer when it has ended."""

from typing import Any

from numpy.linalg import LinAlgError

from sdmd_cli.analysis.result import Result, Run
from sdmd_cli.analysis.ways_out import rank_sentences
from sdmd_cli.console import percent_text
from sdmd_cli.core.arrays import SINGLE_PRECISION
from sdmd_cli.core.solve.diagnosis import (
    FEEDBACK,
    is_limited_by_compression,
    is_poorly_fitted,
    reaches_rounding,
)
from sdmd_cli.errors import SdmdError
from sdmd_cli.quoting import quoted
from sdmd_cli.solving import drop_text, span_text
from sdmd_cli.units import TimeUnit

TONES_NAMED = 5
# A growth rate is named from so many of its errors, and this part of the frequency, on.
GROWTH_ERRORS, LEAST_GROWTH = 4, 1e-4


def summary(result: Result) -> list[str]:
    """Say what was solved: the snapshots, the rank and why, and the energy captured."""
    solution, options, lines = result.solution, result.metadata.solving, []
    flags = [] if options.window == (None, None) else [f"--window {span_text(*options.window)}"]
    if flags := flags + ([f"--drop {drop_text(options.drop)}"] if options.drop else []):
        lines.append(f"Solved from {solution.n_snapshots:,} snapshots ({' '.join(flags)}).")
    captured = (
        f"Rank {solution.rank} captures {percent_text(solution.captured_energy)} of the energy."
    )
    lines.append(" ".join([captured, *rank_sentences(solution.choice)]))
    lines += precision_limit(result)
    if solution.input_overlap > FEEDBACK:
        lines.append(
            "Warning: an input of --control is nearly a linear function of the snapshots, as under "
            "feedback, so its effect cannot be told from theirs."
        )
    if result.metadata.dt is None:
        lines.append(
            "Note: dt is unknown and taken as 1, so frequencies are per snapshot; see --dt."
        )
    return lines


def precision_limit(run: Run) -> list[str]:
    """Say what single precision cannot hold, if the run's POD modes reach down to that."""
    settings = run.metadata.settings
    if settings.reading.precision == "single" and reaches_rounding(run.factor, settings.max_rank):
        return [
            f"Single precision keeps nothing below {SINGLE_PRECISION:.0e} of a snapshot's norm."
        ]
    return []


def checked_lines(result: Result) -> list[str]:
    """Check a result against its history; return the findings, and any tones that it lacks."""
    if not _can_be_checked(result):
        unchecked = "Note: without a history, the spectrum is not checked against the record."
        return unchecked_lines(result) + ([unchecked] if result.metadata.why_no_history else [])
    from sdmd_cli.analysis.tones import tones_in

    try:
        tones = tones_in(result, result.solution)
    except (SdmdError, MemoryError, LinAlgError) as error:  # the results are written, and stand
        return [
            f"Note: the spectrum is not checked against the record: {str(error) or 'no memory'}."
        ]
    kinds = {finding["kind"] for finding in tones.findings}
    lines = finding_lines(tones.findings)
    if tones.rows and kinds & {"misfit", "changes"}:
        named = [_tone_text(row, result.metadata.units) for row in tones.rows[:TONES_NAMED]]
        more = f", and {len(tones.rows) - len(named)} more" if tones.rows[TONES_NAMED:] else ""
        lines.append(f"Tones: {', '.join(named)}{more}; see sdmd tones {quoted(result.name)}.")
    metadata = result.metadata
    is_assumed = metadata.settings.reading.time_axis is None and metadata.stored_dt is None
    if is_assumed and "no_tone" in kinds and result.factor.n_snapshots > metadata.n_points > 1:
        lines.append("Check that time is the axis that was assumed (--time-axis).")
    return lines + _energy_short(result)


def finding_lines(findings: list[dict[str, Any]]) -> list[str]:
    """Return the findings as text. A command that cures several stands after the last of them."""
    lines = []
    for finding, following in zip(findings, [*findings[1:], None], strict=False):
        lines.append(f"Finding: {finding['text']}")
        if finding["command"] and not (following and following["command"] == finding["command"]):
            lines.append(f"  {finding['command']}")
    return lines


def unchecked_lines(result: Result) -> list[str]:
    """Return notes on what the solution shows of itself. Nothing was tried, so none advises."""
    solution, metadata, lines = result.solution, result.metadata, []
    if is_poorly_fitted(solution):
        lines.append("Note: the leading modes do not follow the data from one snapshot to the next")
        if _can_be_checked(result):
            lines[0] += f"; sdmd tones {quoted(result.name)} says why"
        elif not metadata.settings.reading.pairs:
            lines[0] += ", as with noise, too low a rank, or standing waves without --delays"
        lines[0] += "."
    max_rank = metadata.settings.max_rank
    if max_rank and not _can_be_checked(result) and is_limited_by_compression(solution, max_rank):
        lines.append(
            f"Note: compression to {max_rank} POD modes dropped more than noise; whether that "
            "moves the answer was not checked."
        )
    return lines + _energy_short(result)


def _can_be_checked(result: Result) -> bool:
    """Tell whether there is a history that could be a sum of exponentials: no pairs, no control."""
    metadata = result.metadata
    return not (
        metadata.why_no_history or metadata.settings.reading.pairs or metadata.solving.control
    )


def _energy_short(result: Result) -> list[str]:
    """Return a note if compression has kept less energy than --energy asks for."""
    fraction, max_rank = result.metadata.solving.energy, result.metadata.settings.max_rank
    solution = result.solution
    if (
        max_rank
        and fraction
        and solution.discarded_fraction
        and solution.captured_energy < fraction - 1e-9
    ):
        return [
            f"Note: the {max_rank} POD modes that --max-rank kept hold less than --energy asks."
        ]
    return []


def _tone_text(row: dict[str, Any], unit: TimeUnit) -> str:
    """Return a tone's frequency in words, with its growth rate if that is told from zero."""
    if row["kind"] == "broad":
        return f"{unit.frequency_text(row['frequency'], 3)} (broad)"
    grows: bool = abs(row["growth_rate"]) > GROWTH_ERRORS * row["growth_rate_error"]
    grows &= abs(row["growth_rate"]) > LEAST_GROWTH * abs(row["frequency"])
    growth = f" (growth {row['growth_rate']:.2g})" if grows else ""
    return unit.frequency_text(row["frequency"], 5) + growth
