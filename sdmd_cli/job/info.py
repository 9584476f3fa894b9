"""How a run would read its inputs and what it would need; or how far a checkpoint has come."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.tiles import cut
from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import WarningNote
from sdmd_cli.run.resources.disk import DiskNeed
from sdmd_cli.run.resources.plan import Plan, Resources, Workload
from sdmd_cli.run.resources.planner import Planner
from sdmd_cli.run.saved.directory import CHECKPOINT_NAME
from sdmd_cli.run.saved.locating import find_checkpoint, is_result_file
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import metadata_from_json, settings_to_json
from sdmd_cli.run.weights import largest_chunk, read_multiplier
from sdmd_cli.solving import RankRequest
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import Contents, Source
from sdmd_cli.storage.checkpoint import Checkpoint

# The most points that the trial read holds.
POINTS_AT_ONCE = 1 << 22
# Larger snapshots are only probed, and their masked points not counted.
MAX_POINTS_COUNTED = 1 << 26


def is_result(text: str) -> bool:
    """Return whether an argument names a result directory, a checkpoint or a modes.h5."""
    path = Path(text)
    if path.is_dir():
        return (path / CHECKPOINT_NAME).exists() or path.suffix == ".sdmd"
    return path.is_file() and (path.name == CHECKPOINT_NAME or is_result_file(path))


def inspect_inputs(
    settings: StreamOptions, dt: float | None, rank: RankRequest | None, resources: Resources
) -> dict[str, Any]:
    """Return how a run would read its inputs and what it would need, under the JSON's keys."""
    source = open_source(replace(settings.reading, dt_is_given=dt is not None))
    contents, count = source.contents, source.contents.n_snapshots
    work = Workload(contents, settings, source, weights_chunk=largest_chunk(settings))
    planner = Planner(work, resources, Communicator())
    plan, notes = None, list(contents.notes)
    try:
        plan = planner.plan()
        notes += plan.notes
    except SdmdError as error:
        notes.append(WarningNote(str(error)))
    stored_dt_origin = contents.dt_origin if contents.dt else None
    return {
        "input": contents.label,
        **_snapshot_sizes(contents, contents.n_pairs(count, settings.delays) if count else count),
        "n_masked": _count_masked_points(source, settings, plan) if plan else None,
        "dt": settings.reading.dt_taken(dt) or contents.dt,
        "dt_origin": "--dt" if dt else stored_dt_origin,
        "time_unit": "" if dt else contents.time_unit,
        "max_rank": settings.max_rank,
        "block_size": plan.block_size if plan else None,
        "memory_bytes": plan.memory_bytes if plan else planner.unconstrained_bytes(),
        **_disk_use(work, rank, plan, resources),
        "notes": notes,
    }


def _disk_use(
    work: Workload, rank: RankRequest | None, plan: Plan | None, resources: Resources
) -> dict[str, Any]:
    """Return the facts about disks, taking a basis that grows to grow as far as it can."""
    if not plan:
        return dict.fromkeys(["basis", "disk_bytes", "scratch_bytes", "archive_reads"])
    plan = plan.fallback or plan
    need = DiskNeed.estimate(work, plan, plan.capacity, rank, is_shared=not resources.scratch)
    return {
        "basis": "disk" if plan.panels else "memory",
        "disk_bytes": need.total,
        "scratch_bytes": max(need.scratch),
        "archive_reads": plan.archive_reads,
    }


def _snapshot_sizes(contents: Contents, n_pairs: int | None) -> dict[str, Any]:
    """Return the facts about the number and shape of the snapshots."""
    return {
        "n_snapshots": contents.n_snapshots,
        "n_pairs": n_pairs,
        "fields": {field.name: list(field.shape) for field in contents.fields},
        "n_points": contents.n_points,
        "complex": contents.dtype.kind == "c",
    }


def _count_masked_points(source: Source, settings: StreamOptions, plan: Plan) -> int | None:
    """Count the masked points, reading the first and last snapshot as a test; None if too many."""
    contents = source.contents
    if contents.n_snapshots is None:
        return None
    n_points, masked = contents.n_points, 0
    counted = n_points if n_points <= MAX_POINTS_COUNTED else POINTS_AT_ONCE
    at_once = min(POINTS_AT_ONCE, max(plan.pieces.values, plan.points_at_once))
    for points in cut(range(counted), at_once):
        values = np.empty((1, len(points)), contents.dtype)
        for snapshot in contents.n_snapshots - 1, 0:
            source.read(range(snapshot, snapshot + 1), points, values)
        multiplier = read_multiplier(settings, contents.fields, points)
        masked += int(PointState(multiplier, np.isnan(values[0]), values[0]).masked().sum())
    return masked if counted == n_points else None


def inspect_result(path: Path | None, console: Console) -> dict[str, Any]:
    """Verify a checkpoint, and return how far its run has come, under the JSON's keys."""
    checkpoint = Checkpoint(find_checkpoint(path, console))
    metadata, factor = metadata_from_json(checkpoint.metadata), checkpoint.factor
    for span in checkpoint.point_ranges():
        checkpoint.verify(span)
    history_bytes = None
    if log := checkpoint.log():
        history_bytes = log.open.nbytes + sum(log.closed[i].nbytes for i in range(len(log.closed)))
    contents = metadata.contents_held(factor, str(checkpoint.path))
    work = Workload(contents, metadata.settings, basis_size=factor.size)
    planner = Planner(work, Resources(), Communicator())
    blocks = 2 * metadata.block_size * metadata.n_points * contents.dtype.itemsize
    return {
        "checkpoint": str(checkpoint.path),
        "input": ", ".join(metadata.settings.reading.inputs[:3]),
        "complete": metadata.complete,
        "n_expected": metadata.n_expected,
        "next_snapshot": metadata.number_in_archive(factor.n_snapshots),
        **_snapshot_sizes(contents, _count_pairs(checkpoint, metadata)),
        "n_masked": metadata.n_points - factor.n_points,
        "dt": metadata.dt,
        "time_unit": metadata.unit,
        "max_rank": metadata.settings.max_rank,
        "block_size": metadata.block_size,
        "memory_bytes": planner.unconstrained_bytes() + blocks,
        "history_bytes": history_bytes,
        "sketch_size": metadata.sketch.size if metadata.sketch else None,
        "settings": settings_to_json(metadata.settings, metadata.solving),
        "notes": [],
    }


def _count_pairs(checkpoint: Checkpoint, metadata: RunMetadata) -> int:
    """Count the pairs under the delays that the run is solved with, which the history may give."""
    delays, log = metadata.solving.delays, checkpoint.log()
    if delays == metadata.settings.delays or not log:
        return checkpoint.factor.n_pairs
    follows_previous = log.column("follows_previous")
    lengths = np.diff([0, *np.flatnonzero(~follows_previous), len(follows_previous)])
    return int(np.maximum(lengths - delays - 1, 0).sum())
