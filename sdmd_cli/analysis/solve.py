"""Solving a run, from its factor or from its history."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sdmd_cli.analysis.history import load_history, require_history
from sdmd_cli.analysis.numbering import control_by_position, wanted_snapshots
from sdmd_cli.analysis.result import Run
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.dmd import require_data, solve, solve_history
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.subspace import solve_subspace
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.solving import Method

if TYPE_CHECKING:  # loaded late, so that a plain `sdmd spectrum` starts fast
    from sdmd_cli.core.tones.samples import Samples
    from sdmd_cli.core.tones.survey import Survey

# The history, the samples taken from it, and the columns of a few fits.
SURVEY_COPIES = 6


def check_solving(run: Run, total: int | None) -> None:
    """Refuse what can be seen to fail without solving, in a record of `total` snapshots."""
    metadata, options = run.metadata, run.metadata.solving
    for flag in options.needing_history(0):
        if flag in ("--method opt", "--method subspace", "--delays", "--amplitudes optimal"):
            require_sequence(run, flag)
    if options.method != Method.OPTIMIZED:
        require_even_times(run, f"--method {options.method}")
    if not (flags := options.needing_history(metadata.settings.delays)):
        return
    require_history(run, flags[0])
    if count := total or run.factor.n_snapshots:
        wanted_snapshots(metadata, count, total)
        _control(run, count, total)


def require_sequence(run: Run, asked_by: str) -> None:
    """Refuse the option or command `asked_by` if the snapshots are --pairs."""
    if run.metadata.settings.reading.pairs:
        raise UsageError(f"--pairs are not a sequence in time, which {asked_by} needs")


def require_even_times(run: Run, asked_by: str) -> None:
    """Refuse the option or command `asked_by` if the time steps are uneven."""
    if run.metadata.has_uneven_times:
        raise SdmdError(
            f"{asked_by} needs even time steps, and those of {run.name} are not; --method opt and "
            "sdmd tones go by the times, and --dt takes all steps as equal"
        )


def control_of(run: Run) -> Array | None:
    """Return the inputs of --control at each of the run's snapshots."""
    return _control(run, run.factor.n_snapshots, run.metadata.total(run.factor))


def _control(run: Run, count: int, total: int | None) -> Array | None:
    if run.control is None:
        return None
    if run.control.dtype.kind == "c" and run.factor.is_real:
        raise SdmdError(
            f"--control {run.metadata.solving.control} is complex, but the snapshots are real; "
            "give its real and imaginary parts as columns"
        )
    return control_by_position(run.metadata, run.control, count, total)


@naming_flags()
def solve_run(run: Run) -> Solution:
    """Compute the DMD that the run's solving options ask for."""
    options, settings = run.metadata.solving, run.metadata.settings
    check_solving(run, run.metadata.total(run.factor))
    if not (flags := options.needing_history(settings.delays)):
        return solve(run.factor, settings.max_rank, options)
    if not run.factor.size or run.factor.n_snapshots < 2:
        require_data(run.factor)
    if options.method == Method.OPTIMIZED:
        from sdmd_cli.core.tones.optimized import solve_optimized

        samples, survey = surveyed(run, flags[0])
        with single_threaded_blas(), np.errstate(all="ignore"):
            return solve_optimized(samples, survey, settings.max_rank, options)
    history = load_history(run, flags[0], pair_blocks=options.delays + 2)
    if options.method == Method.SUBSPACE:
        with single_threaded_blas():
            return solve_subspace(history, settings.max_rank, options)
    return solve_history(history, settings.max_rank, options, control_of(run))


def samples_of(run: Run, history: History) -> "Samples":
    """Return the history with its times: the stored ones, unless --dt replaces them."""
    from sdmd_cli.core.tones.samples import Samples

    metadata, reading = run.metadata, run.metadata.settings.reading
    has_runs = (
        reading.trajectories or reading.trajectory_axis is not None or len(metadata.merged) > 1
    )
    dt = None if metadata.given_dt else metadata.stored_dt
    return Samples.of(history, dt, breaks_are_gaps=reading.skip_gaps and not has_runs)


def surveyed(run: Run, asked_by: str) -> tuple["Samples", "Survey"]:
    """Return the snapshots that the solving options choose, and their survey, with any sketch."""
    from sdmd_cli.core.tones.survey import shows_peaks, survey_of

    options = run.metadata.solving
    if (key := (options.window, options.drop)) not in run.surveys:
        history = load_history(run, asked_by, copies=SURVEY_COPIES, with_sketch=True)
        if len(history) < 2 or not history.coordinates.any():
            raise SdmdError(
                f"{asked_by} needs at least two snapshots that are not all zeros; widen --window"
            )
        whole = in_basis = samples_of(run, replace(history, remainder=None))
        with single_threaded_blas(), np.errstate(all="ignore"):
            # A remainder that is all noise would only make the search five times as long.
            if history.remainder is not None and shows_peaks(samples_of(run, history.outside())):
                whole = samples_of(run, history.by_steadiest_map())
            del history
            run.surveys[key] = in_basis, survey_of(whole, run.metadata.settings.max_rank)
    found: tuple[Samples, Survey] = run.surveys[key]
    return found
