"""Solving a run, from its factor or from its history."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sdmd_cli.analysis.numbering import control_by_position, wanted_snapshots
from sdmd_cli.analysis.result import Run, StoredResult, StoredRun
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.solve.dmd import require_data, solve, solve_history
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.stream.engine import VECTORS_ON_TRIAL
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import HistoryError, ReadError, SdmdError, UsageError
from sdmd_cli.run.resources.machine import default_memory, resident_bytes
from sdmd_cli.run.resources.plan import UNCOUNTED_BYTES, USABLE_FRACTION
from sdmd_cli.run.saved.directory import CHECKPOINT_NAME
from sdmd_cli.run.saved.locating import find_checkpoint
from sdmd_cli.run.saved.metadata import DEFAULT_HISTORY_BOUND, RunMetadata, StreamOptions
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.solving import Method, Overrides, SolveOptions
from sdmd_cli.storage.checkpoint import Checkpoint

if TYPE_CHECKING:  # loaded late, so that a plain `sdmd spectrum` starts fast
    from sdmd_cli.core.tones.samples import Samples
    from sdmd_cli.core.tones.survey import Survey
    from sdmd_cli.run.resources.plan import Resources
    from sdmd_cli.sources.protocol import Contents

# The history, a screened copy, and the columns of a few fits.
SURVEY_COPIES = 6
# With fewer, the factor is narrow enough to be kept with them, and then needs no history.
MANY_DELAYS = 4
AGAIN = "read the archive again with sdmd run --overwrite"
# By `RunMetadata.why_no_history`.
WITHOUT_HISTORY = {
    "format 1": f"it was begun by an sdmd that kept none. To get one, {AGAIN}",
    "none": f"--history none turns it off. To get one, {AGAIN} and without that option",
    "bound": f"it outgrew --history. To get one, {AGAIN} and a larger --history",
    "half-life": f"--half-life keeps none. To get one, {AGAIN} and without that option",
    "merge": "one of the merged runs had none. To get one, run that again, and merge again",
}


def change_solving(
    metadata: RunMetadata, overrides: Overrides, control: Array | None
) -> Array | None:
    """Apply the solving options that were given. Returns the rows of --control: `control`, which
    the checkpoint holds, unless a file is named anew."""
    metadata.given_dt = overrides.dt or metadata.given_dt
    metadata.solving = metadata.solving.changed(overrides)
    if text := overrides.control:
        # Late, so that a plain `sdmd spectrum` loads no reader.
        from sdmd_cli.sources.array_files import read_table
        from sdmd_cli.sources.discovery.inputs import Input

        metadata.solving = replace(metadata.solving, control=Input.parse(text).absolute())
        return read_table("--control", text, overrides.memory)
    return control if metadata.solving.control else None


def check_solving(run: Run, total: int | None) -> None:
    """Refuse what can be seen to fail without solving, in a record of `total` snapshots."""
    metadata, options = run.metadata, run.metadata.solving
    for flag in options.needing_history(0):
        if flag in ("--method opt", "--delays", "--amplitudes optimal"):
            require_sequence(run, flag)
    if options.method != Method.OPTIMIZED:
        require_even_times(run, f"--method {options.method}")
    if not (flags := options.needing_history(metadata.settings.delays)):
        return
    require_history(run, flags[0])
    if count := total or run.factor.n_snapshots:
        wanted_snapshots(metadata, options, count, total)
        _control(run, count, total)


def require_sequence(run: Run, asked_by: str) -> None:
    if run.metadata.settings.reading.pairs:
        raise UsageError(f"--pairs are not a sequence in time, which {asked_by} needs")


def require_even_times(run: Run, asked_by: str) -> None:
    if run.metadata.has_uneven_times:
        raise SdmdError(
            f"{asked_by} needs even time steps, and those of {run.name} are not; --method opt and "
            "sdmd tones go by the times, and --dt takes all steps as equal"
        )


def require_history(run: Run, asked_by: str) -> None:
    if why := run.metadata.why_no_history:
        raise HistoryError(
            f"{asked_by} needs the history, and {run.name} has none: {WITHOUT_HISTORY[why]}"
        )


def load_history(
    run: Run, asked_by: str, options: SolveOptions, copies: float = 1, pair_blocks: int = 2
) -> History:
    """The snapshots that `options` choose, if there is memory for that many `copies` of them and
    for the algebra on rows of `pair_blocks` snapshots."""
    require_history(run, asked_by)
    assert run.log
    factor, max_rank = run.factor, run.metadata.settings.max_rank
    wanted = wanted_snapshots(run.metadata, options, factor.n_snapshots, run.metadata.total(factor))
    count, size = int(wanted.sum()), min(factor.size, max_rank or factor.size)
    if not count:
        raise SdmdError(f"{run.name} has not yet come to the snapshots of --window; let it go on")
    needed = _history_memory(count, size, factor.rows.itemsize, copies, pair_blocks)
    needed += 64 * factor.n_snapshots
    budget, origin = (run.memory, "--memory") if run.memory else default_memory(1)
    if needed > budget:
        raise HistoryError(
            f"{asked_by} on the history of {run.name} needs {bytes_text(needed)} of memory, and "
            f"{origin} allows {bytes_text(budget)}; use more --memory, or a shorter --window"
            + ", or fewer --delays"
            * (pair_blocks > 2)
        )
    with single_threaded_blas():
        return History.of(run.log, factor, max_rank, wanted)


def _history_memory(count: int, size: int, itemsize: int, copies: float, pair_blocks: int) -> float:
    width = pair_blocks * size
    algebra = width * (4 * min(max(3 * width, 2048), count) + 6 * min(width, count))
    needed = (copies * count * size + algebra) * itemsize
    return (needed + resident_bytes() + UNCOUNTED_BYTES) / USABLE_FRACTION


def fits_with_delays(
    settings: StreamOptions, contents: "Contents", resources: "Resources", comm: Communicator
) -> bool:
    """Whether there are many, and the history and its solution take at most half their bounds."""
    count, itemsize = contents.n_snapshots or 0, working_dtype(contents.dtype).itemsize
    size = min((settings.max_rank or count) + VECTORS_ON_TRIAL, count, contents.n_points)
    bound = DEFAULT_HISTORY_BOUND if resources.history is None else resources.history
    basis = size * contents.n_points * contents.dtype.itemsize // comm.size
    needed = _history_memory(count, size, itemsize, 1, settings.delays + 2) + basis
    budget = resources.memory or default_memory(comm.on_this_node)[0]
    is_kept = 2 * (count + 4 * size) * (size * itemsize + 17) < bound / 2
    return settings.delays >= MANY_DELAYS and is_kept and needed < budget / 2


def control_of(run: Run) -> Array | None:
    """The inputs at each of the run's snapshots."""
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
    history = load_history(run, flags[0], options, pair_blocks=options.delays + 2)
    return solve_history(history, settings.max_rank, options, control_of(run))


def samples_of(run: Run, history: History) -> "Samples":
    """The stored times count unless --dt replaces them. They run on across a skipped gap."""
    from sdmd_cli.core.tones.samples import Samples

    metadata, reading = run.metadata, run.metadata.settings.reading
    has_runs = (
        reading.trajectories or reading.trajectory_axis is not None or len(metadata.merged) > 1
    )
    dt = None if metadata.given_dt else metadata.stored_dt
    return Samples.of(history, dt, breaks_are_gaps=reading.skip_gaps and not has_runs)


def surveyed(run: Run, asked_by: str) -> tuple["Samples", "Survey"]:
    """The snapshots that the solving options choose, and what is in them."""
    from sdmd_cli.core.tones.survey import survey_of

    options = run.metadata.solving
    if (key := (options.window, options.drop)) not in run.surveys:
        history = load_history(run, asked_by, options, copies=SURVEY_COPIES)
        if len(history) < 2 or not history.coordinates.any():
            raise SdmdError(
                f"{asked_by} needs at least two snapshots that are not all zeros; widen --window"
            )
        samples = samples_of(run, history)
        with single_threaded_blas(), np.errstate(all="ignore"):
            run.surveys[key] = samples, survey_of(samples, run.metadata.settings.max_rank)
    found: tuple[Samples, Survey] = run.surveys[key]
    return found


def open_run(path: Path | None, console: Console, overrides: Overrides) -> StoredRun:
    """Reads the small state only, whatever the size of the run."""
    checkpoint = Checkpoint(find_checkpoint(path, console))
    metadata, factor = metadata_from_json(checkpoint.metadata), checkpoint.factor
    control = change_solving(metadata, overrides, checkpoint.control)
    if not metadata.complete:
        of = f" of {metadata.n_expected:,}" if metadata.n_expected else ""
        console.note(
            f"the run is unfinished; this is from its first {factor.n_snapshots:,}{of} snapshots"
        )
    name = checkpoint.path
    name = name.parent if metadata.beside_results and name.name == CHECKPOINT_NAME else name
    memory = overrides.memory
    return StoredRun(
        name, metadata, factor, checkpoint.log(), control, memory, checkpoint=checkpoint
    )


def open_result(path: Path | None, console: Console, overrides: Overrides) -> StoredResult:
    run = open_run(path, console, overrides)
    try:
        return StoredResult(**vars(run), solution=solve_run(run))
    except (UsageError, HistoryError, ReadError):
        raise
    except SdmdError as error:
        raise SdmdError(f"{run.name}: {error}") from None
