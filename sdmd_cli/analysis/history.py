"""Loading a run's history within the memory allowed, or saying why there is none."""

from sdmd_cli.analysis.numbering import wanted_snapshots
from sdmd_cli.analysis.result import Run
from sdmd_cli.console import bytes_text
from sdmd_cli.core.arrays import working_dtype
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.engine import VECTORS_ON_TRIAL
from sdmd_cli.core.stream.history import EXTRA_BYTES, NEGLIGIBLE_LOSS, History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import HistoryError, SdmdError
from sdmd_cli.run.resources.machine import default_memory, resident_bytes
from sdmd_cli.run.resources.plan import UNCOUNTED_BYTES, USABLE_FRACTION, Resources
from sdmd_cli.run.saved.metadata import DEFAULT_HISTORY_BOUND, StreamOptions
from sdmd_cli.sources.protocol import Contents

# With fewer, the factor is narrow enough to be kept with them, and then needs no history.
MANY_DELAYS = 4
# Of a snapshot beside its coordinates: time, lost energy, position, and masks over them.
LOADED_BYTES = 64
AGAIN = "read the archive again with sdmd run --overwrite"
# By `RunMetadata.why_no_history`.
WITHOUT_HISTORY = {
    "format 1": f"it was begun by an sdmd that kept none. To get one, {AGAIN}",
    "none": f"--history none turns it off. To get one, {AGAIN} and without that option",
    "bound": f"it outgrew --history. To get one, {AGAIN} and a larger --history",
    "half-life": f"--half-life keeps none. To get one, {AGAIN} and without that option",
    "merge": "one of the merged runs had none. To get one, run that again, and merge again",
}
# By `RunMetadata.why_no_sketch`, and two more for a sketch that is there.
WITHOUT_SKETCH = {
    "format 3": f"the sdmd that began this run kept none; to get one, {AGAIN}",
    "none": f"--sketch none turned it off; to get one, {AGAIN} and without that option",
    "bound": f"it outgrew --history; to get one, {AGAIN} and a larger --history",
    "merge": "the merged runs had none, or different ones",
    "unfinished": "with the basis on disk, it is ready only when the run has ended",
    "memory": "it does not fit; use more --memory, or a shorter --window",
}
NOTABLE_LOSS = 1e-3  # of the variance; less would not show in a plot of a spectrum


def require_history(run: Run, asked_by: str) -> None:
    """Refuse the option or command `asked_by` if the run has no history, and say why."""
    if why := run.metadata.why_no_history:
        raise HistoryError(
            f"{asked_by} needs the history, and {run.name} has none: {WITHOUT_HISTORY[why]}"
        )


def load_history(
    run: Run, asked_by: str, copies: float = 1, pair_blocks: int = 2, with_sketch: bool = False
) -> History:
    """Return the snapshots that the solving options choose.

    Refuses unless the memory holds that many `copies` of them, and the algebra on rows of
    `pair_blocks` snapshots. The remainder is added if it is asked for, of use, and fits too.
    """
    require_history(run, asked_by)
    assert run.log
    metadata, factor, max_rank = run.metadata, run.factor, run.metadata.settings.max_rank
    wanted = wanted_snapshots(metadata, factor.n_snapshots, metadata.total(factor))
    count, size = int(wanted.sum()), min(factor.size, max_rank or factor.size)
    if not count:
        raise SdmdError(f"{run.name} has not yet come to the snapshots of --window; let it go on")
    needed = _memory_needed(count, size, factor.rows.itemsize, copies, pair_blocks)
    needed += LOADED_BYTES * factor.n_snapshots
    budget, origin = (run.memory, "--memory") if run.memory else default_memory(1)
    if needed > budget:
        fewer_delays = ", or fewer --delays" if pair_blocks > 2 else ""
        raise HistoryError(
            f"{asked_by} on the history of {run.name} needs {bytes_text(needed)} of memory, and "
            f"{origin} allows {bytes_text(budget)}; use more --memory, or a shorter --window"
            f"{fewer_delays}"
        )
    with single_threaded_blas():
        history = History.of(run.log, factor, max_rank, wanted)
        if (
            with_sketch
            and run.log.basis_sketch is not None
            and history.lost_fraction > NEGLIGIBLE_LOSS
        ):
            size += metadata.sketch_size
            if _memory_needed(count, size, factor.rows.itemsize, copies, 1) <= budget:
                return history.with_remainder(run.log)
    return history


def note_on_compression(run: Run, history: History, lacking: str) -> str:
    """Return a note if an analysis lacks a notable part of the record, as it has no sketch.

    `lacking` says what lacks it, as in "the energies lack".
    """
    if history.basis_sketch is not None or history.lost_fraction <= NOTABLE_LOSS:
        return ""
    why = run.metadata.why_no_sketch or "merge"
    if run.log and run.log.sketches:
        why = "unfinished" if run.log.basis_sketch is None else "memory"
    return (
        f"{lacking} the {history.lost_fraction:.1%} of the variance that compression dropped. A "
        f"sketch would show it, but {WITHOUT_SKETCH[why]}"
    )


def can_take_delays_from_history(
    settings: StreamOptions, contents: Contents, resources: Resources, comm: Communicator
) -> bool:
    """Tell whether the delays are many, and history and solution take at most half their bounds."""
    count, itemsize = contents.n_snapshots or 0, working_dtype(contents.dtype).itemsize
    size = min((settings.max_rank or count) + VECTORS_ON_TRIAL, count, contents.n_points)
    bound = DEFAULT_HISTORY_BOUND if resources.history is None else resources.history
    basis = size * contents.n_points * contents.dtype.itemsize // comm.size
    needed = _memory_needed(count, size, itemsize, 1, settings.delays + 2) + basis
    budget = resources.memory or default_memory(comm.on_this_node)[0]
    is_kept = 2 * (count + 4 * size) * (size * itemsize + EXTRA_BYTES) < bound / 2
    return settings.delays >= MANY_DELAYS and is_kept and needed < budget / 2


def _memory_needed(count: int, size: int, itemsize: int, copies: float, pair_blocks: int) -> float:
    """Return the bytes that the process needs to work on `count` snapshots of `size` numbers."""
    width = pair_blocks * size
    algebra = width * (4 * min(max(3 * width, 2048), count) + 6 * min(width, count))
    needed = (copies * count * size + algebra) * itemsize
    return (needed + resident_bytes() + UNCOUNTED_BYTES) / USABLE_FRACTION
