"""Joining runs over different stretches of time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import isclose
from pathlib import Path

import numpy as np

from sdmd_cli.analysis.opening import change_solving
from sdmd_cli.analysis.result import Result, Run
from sdmd_cli.analysis.solve import check_solving, solve_run
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import working_dtype
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.engine import VECTORS_ON_TRIAL
from sdmd_cli.core.stream.history import History, with_delays
from sdmd_cli.errors import SdmdError
from sdmd_cli.output.results import write_results
from sdmd_cli.quoting import quoted
from sdmd_cli.run.merge_checks import (
    FinishedRun,
    are_adjacent,
    gaps_between,
    joins_between,
    mismatch_error,
    require_compatible,
    require_same_points,
    with_equal_delays,
)
from sdmd_cli.run.resources.disk import Disks, announce_plan
from sdmd_cli.run.resources.machine import tune_allocator
from sdmd_cli.run.resources.plan import Resources, Workload
from sdmd_cli.run.resources.planner import Planner
from sdmd_cli.run.saved.directory import ResultPaths, claimed
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.input_paths import files_read_by
from sdmd_cli.run.saved.locating import find_checkpoint
from sdmd_cli.run.saved.metadata import Coverage, RunMetadata, digest_of
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.run.state import RunState, new_store
from sdmd_cli.run.store import Workspace
from sdmd_cli.solving import Overrides
from sdmd_cli.sources.names import listing
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.sources.timing.timeline import TOLERATED_VARIATION, shortest_decimal
from sdmd_cli.storage.checkpoint import Checkpoint

# Of two archives' dt; float32 times give no more digits than this.
DT_TOLERANCE = 1e-5


def merge(
    results: Sequence[Path],
    paths: ResultPaths,
    max_rank: int | str | None,
    solving: Overrides,
    resources: Resources,
    overwrite: bool,
    console: Console,
) -> Result:
    """Merge finished runs. `max_rank` is a number, "none", or None for the largest of theirs."""
    tune_allocator()
    runs = sorted(
        (_open_finished_run(path, console) for path in results), key=lambda run: run.covers[0]
    )
    if paths.is_occupied():
        settings = {run.metadata.settings.reading.inputs: run.metadata.settings for run in runs}
        archives = [path for each in settings.values() for path in files_read_by(each)]
        paths.require_replaceable([*(run.path for run in runs), *archives])
    runs = with_equal_delays(runs, solving, resources.history, console)
    unlike = [require_compatible(runs[0], run) for run in runs]
    for note in next(filter(None, unlike), []):
        console.tell(note)
    joins = joins_between(runs)
    if gaps := gaps_between(runs):
        console.warn(
            f"no run holds the snapshots {listing(gaps, 5)}, so no pair is formed there; if a "
            "part is missing, merge again with it"
        )
    for run in runs[1:]:
        require_same_points(runs[0], run)
    metadata = _merged_metadata(runs, joins, max_rank, solving, resources.history, console)
    control = change_solving(metadata, solving, None)
    with claimed(paths, Communicator()):
        if not overwrite and paths.is_occupied():
            raise SdmdError(
                f"{paths.directory} holds a result; add --overwrite, or choose another -o"
            )
        state = _empty_state(runs, metadata, resources, paths, console)
        state.control = control
        check_solving(Run.of_state(state, paths.result_path, None), metadata.n_expected)
        state.open_log(paths.checkpoint.parent)
        for run, adjacent in zip(runs, joins, strict=True):
            _append_run(state, run, adjacent)
        counts = f"{state.factor.n_snapshots:,} snapshots"
        if metadata.solving.delays == metadata.settings.delays:
            counts += f", {state.factor.n_pairs:,} pairs"
        console.say(
            f"Merged {len(runs)} runs, joined at {sum(joins)} of {len(runs) - 1} seams: {counts}."
        )
        state.keep_history_within_bound(more_to_come=False)
        state.sketch_basis()
        merged = Run.of_state(state, paths.result_path, resources.memory)
        result = Result(**vars(merged), solution=solve_run(merged))
        state.save(paths)
        write_results(state, paths, result)
    return result


def _append_run(state: RunState, run: FinishedRun, adjacent: bool) -> None:
    """Add a run's basis, factor and history to the merge; if `adjacent`, pair across the join."""
    checkpoint = Checkpoint(run.path)
    if checkpoint.metadata["fingerprint"] != run.metadata.fingerprint:
        raise SdmdError(f"{run.name} changed during the merge; let its job end first")
    factor, log, delays = checkpoint.factor, checkpoint.log(), run.metadata.settings.delays
    history = History.of(log, factor, None) if log and state.engine.log else None
    if log and factor.delays != delays:
        factor = with_delays(factor, log, delays)
    with state.store.taking_basis(checkpoint) as basis:
        state.engine.merge(basis, factor, adjacent, history)
    state.close_log_entry()
    if log and log.sketches and state.engine.log and (sketches := state.engine.log.sketches):
        for entry in log.sketches.entries():
            if len(entry.lost):
                sketches.add(entry.coordinates, entry.follows_previous, entry.times, entry.lost)
                state.close_log_entry()
    state.factor.n_points = factor.n_points


def _open_finished_run(name: Path, console: Console) -> FinishedRun:
    checkpoint = Checkpoint(find_checkpoint(name, console))
    metadata, factor = metadata_from_json(checkpoint.metadata), checkpoint.factor
    if not metadata.complete:
        raise SdmdError(f"{name} is unfinished; first run: sdmd resume {quoted(name)}")
    if metadata.settings.half_life:
        raise SdmdError(f"{name} was run with --half-life, which forgets; such runs do not merge")
    counts = factor.n_snapshots, factor.n_pairs, factor.size
    return FinishedRun(name, checkpoint.path, metadata, *counts, metadata.basis_dtype(factor))


def _merged_metadata(
    runs: Sequence[FinishedRun],
    joins: list[bool],
    max_rank: int | str | None,
    solving: Overrides,
    history: int | None,
    console: Console,
) -> RunMetadata:
    first = runs[0].metadata
    covers: list[Coverage] = []
    for coverage in (each for run in runs for each in run.covers):
        if covers and are_adjacent(covers[-1], coverage):
            coverage = replace(covers.pop(), stop=coverage.stop)
        covers.append(coverage)
    if max_rank is None:
        ranks = [run.metadata.settings.max_rank or 0 for run in runs]
        max_rank = max(ranks) if all(ranks) else "none"
    reading = first.settings.reading
    if len(covers) == 1:
        reading = replace(reading, start=covers[0].start, stop=covers[0].stop)
    kept = max_rank if isinstance(max_rank, int) else None
    metadata = replace(
        first,
        run_id=digest_of([run.metadata.run_id for run in runs]),
        settings=replace(first.settings, reading=reading, max_rank=kept),
        n_expected=sum(run.n_snapshots for run in runs),
        end_time=runs[-1].metadata.end_time,
        inputs_signature="",
        is_uneven=any(run.metadata.is_uneven for run in runs),
        merged=tuple(covers),
    )
    if solving.dt is None:
        metadata.given_dt, metadata.stored_dt = None, _merged_dt(runs, joins)
        metadata.time_unit = first.unit
    # These go by the numbers of one run's snapshots.
    metadata.solving = replace(first.solving, window=(None, None), drop=(), control="")
    for run in runs:
        own = run.metadata.solving
        used = set(own.needing_history(own.delays)) & {"--window", "--drop", "--control"}
        if left := [flag for flag in sorted(used) if getattr(solving, flag[2:]) is None]:
            console.warn(f"{run.name} was solved with {' and '.join(left)}, and the merge is not")
    largest = max(run.metadata.history_bound for run in runs)
    metadata.history_bound = largest if history is None else history
    metadata.why_no_history = "none" if history == 0 else ""
    if len({run.metadata.sketch for run in runs}) > 1:
        metadata.sketch_size, metadata.why_no_sketch = 0, "merge"
        console.note("the runs differ in their --sketch, so the merge has none")
    if lacking := [run.name for run in runs if run.metadata.why_no_history]:
        metadata.why_no_history = "merge"
        if len(lacking) < len(runs):
            console.note(f"{lacking[0]} has no history, so the merge has none")
    return metadata


def _merged_dt(runs: Sequence[FinishedRun], joins: list[bool]) -> float | None:
    """Return the runs' mean step. Stretches of one archive may differ as calendar months do."""
    first = runs[0]
    for run in runs:
        ours, theirs = first.metadata, run.metadata
        is_measured = not (ours.given_dt or theirs.given_dt)
        is_one_archive = first.covers[0].archive == run.covers[0].archive
        tolerance = TOLERATED_VARIATION if is_measured and is_one_archive else DT_TOLERANCE
        tolerance = 1 if ours.has_uneven_times and is_one_archive else tolerance
        units_agree = ours.unit == theirs.unit or "" in (ours.unit, theirs.unit)
        if not (isclose(ours.dt or 0, theirs.dt or 0, rel_tol=tolerance) and units_agree):
            both = " and ".join(f"{r.dt or 'unknown'} {r.unit}".strip() for r in (ours, theirs))
            raise mismatch_error(first, run, f"dt: {both} (if they are in fact equal, give --dt)")
    if first.metadata.dt is None:
        return None
    steps = [(run.metadata.dt, run.n_pairs + run.metadata.settings.delays) for run in runs]
    steps += [
        (run.metadata.position.step_from_previous, 1)
        for run, joined in zip(runs, joins, strict=True)
        if joined and not run.metadata.given_dt and run.metadata.position.step_from_previous
    ]
    values, counts = np.array(steps).T
    if np.ptp(values[: len(runs)]) == 0 and np.ptp(values) <= DT_TOLERANCE * values[0]:
        return first.metadata.dt
    return shortest_decimal(float(np.average(values, weights=counts)), 1e-15 * values[0])


def _empty_state(
    runs: Sequence[FinishedRun],
    metadata: RunMetadata,
    resources: Resources,
    paths: ResultPaths,
    console: Console,
) -> RunState:
    """Plan the merge's memory and disk, and return the state that takes in the runs."""
    dtype, comm, largest = runs[0].dtype, Communicator(), max(run.size for run in runs)
    capacity = min(sum(run.size for run in runs), metadata.n_points)
    if max_rank := metadata.settings.max_rank:
        capacity = min(capacity, max_rank + VECTORS_ON_TRIAL)
    history = 0
    if not metadata.why_no_history:  # one run's, and its copies as it turns
        most = max(run.n_snapshots * (run.size + capacity) for run in runs)
        history = 7 * most * working_dtype(dtype).itemsize // 2
    # Each run's basis is taken in like a block.
    contents = Contents("the merge", metadata.fields, dtype, 0.0, sum(run.size for run in runs))
    settings = replace(metadata.settings, max_rank=max_rank or capacity)
    as_blocks = replace(resources, block_size=largest)
    work = Workload(contents, settings, other_bytes=history)
    plan = Planner(work, as_blocks, comm).plan()
    disks = Disks(paths, resources, comm, console)
    disks.require_room(work, plan, metadata.solving.rank)
    announce_plan(plan, disks.scratch, resources, console)
    workspace = Workspace(disks.scratch, comm, console)
    store, first = new_store(metadata.n_points, dtype, plan, workspace), Checkpoint(runs[0].path)
    state = RunState.create(metadata, contents, store, partial(PointState.load, first))
    # Only the last snapshot's digest is of use, to check a later join.
    last = sum(run.n_snapshots for run in runs) - 1
    state.fingerprint = Fingerprint(1, 1, {last: runs[-1].digests[-1]})
    return state
