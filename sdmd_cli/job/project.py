"""Each mode's coefficient at every snapshot of a record, and what the modes leave out."""

from dataclasses import replace
from functools import partial
from math import isclose
from pathlib import Path

import numpy as np

from sdmd_cli.analysis.outputs import claimed_files, warn_of_other_formats
from sdmd_cli.analysis.result import StoredResult
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.solve.evolution import Projector
from sdmd_cli.core.stream.basis_rows import Block
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import WarningNote
from sdmd_cli.run import missing
from sdmd_cli.run.blocks import BlockReader
from sdmd_cli.run.store import Workspace
from sdmd_cli.run.resources.disk import announce_plan, require_scratch_room
from sdmd_cli.run.resources.machine import tune_allocator
from sdmd_cli.run.resources.plan import Resources, Workload
from sdmd_cli.run.resources.planner import Planner
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.resume_checks import require_same_archive
from sdmd_cli.run.state import new_store
from sdmd_cli.run.store import PointStore
from sdmd_cli.run.summary import reading_summary
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import Contents, ReadOptions, Source
from sdmd_cli.space.comparison import require_like_fields
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import new_hdf5
from sdmd_cli.storage.matrices import Scratch


def project(
    result: StoredResult,
    reading: ReadOptions,
    is_own_record: bool,
    output: Path,
    resources: Resources,
    overwrite: bool,
    console: Console,
) -> None:
    if result.solution.gains is not None and result.solution.delays:
        raise UsageError(
            "with --control and --delays a coefficient depends on the inputs to come, which "
            "project does not have; use sdmd reconstruct, or solve with --delays 0"
        )
    if result.solution.is_degenerate:
        console.warn(
            "some modes have one shape, as those of a standing wave do, so a snapshot fixes only "
            "the sum of their parts"
            + "; --method ls with --delays tells them apart"
            * (not result.metadata.has_uneven_times)
        )
    warn_of_other_formats(output, console)
    tune_allocator()
    stopping = False
    source = open_source(replace(reading, dt_is_given=True), cancelled=lambda: stopping)
    contents, factor = source.contents, result.factor
    _require_like_the_run(source, result)
    if result.solution.delays and (step := _other_step(contents, result.metadata)):
        console.warn(
            f"{contents.label} has {step}. With --delays a mode spans several of the run's steps, "
            "so the coefficients are wrong unless the two are equal"
        )
    settings = replace(
        result.metadata.settings,
        reading=reading,
        max_rank=result.metadata.settings.max_rank or factor.size,
    )
    work = Workload(contents, settings, source, factor.size)
    plan = Planner(work, resources, Communicator()).plan()
    shown = contents
    if is_own_record and not contents.dt:
        shown = replace(contents, dt=result.metadata.dt, dt_origin="the run")
    console.say(f"Reading {reading_summary(shown, None)}.")
    if not is_own_record:
        unlike = require_like_fields(
            "the run", result.metadata.fields, contents.label, contents.fields
        )
        for note in [each for each in contents.notes if isinstance(each, WarningNote)] + unlike:
            console.tell(note)
    workspace = Workspace(Scratch(resources.scratch or output.parent), Communicator(), console)
    require_scratch_room(work, plan, workspace.scratch)
    announce_plan(plan, workspace.scratch, resources, console)
    with claimed_files([output], result, overwrite, contents.files):
        source.prepare(plan.threads, plan.window)
        if is_own_record and not result.metadata.merged:
            path = result.checkpoint.path
            require_same_archive(source, result.metadata, factor, plan.pieces, Communicator(), path)
        store = new_store(
            contents.n_points, result.metadata.basis_dtype(factor), plan, workspace, is_fixed=True
        )
        store.load(result.checkpoint)
        store.set_points(lambda points: _masked_as_the_run(result, points, source))
        reader = store.blocks(source, 0)
        try:
            with replacing(output) as temporary, single_threaded_blas():
                _write(temporary, result, source, reader, store, console)
        finally:
            stopping = True
            reader.close()


def _masked_as_the_run(result: StoredResult, points: range, source: Source) -> PointState:
    """The run's mask holds here, whatever these data have at its points."""
    stored = PointState.load(result.checkpoint, points)
    weights = 1.0 if stored.multiplier is None else stored.multiplier
    multiplier = np.where(stored.masked(), 0, weights)
    return PointState.fresh(multiplier, len(points), source.contents.dtype)


def _require_like_the_run(source: Source, result: StoredResult) -> None:
    contents = source.contents
    shapes = [field.shape for field in contents.fields]
    if shapes != list(result.metadata.shapes.values()):
        raise SdmdError(
            f"{contents.label} has snapshots of shape {shapes}, but the modes have "
            f"{list(result.metadata.shapes.values())}; give data on the same points"
        )
    names, expected = [field.name for field in contents.fields], list(result.metadata.shapes)
    if names != expected and sorted(names) == sorted(expected):
        raise SdmdError(f"the run has its fields in the order {', '.join(expected)}; give them so")
    if contents.dtype.kind == "c" and result.factor.is_real:
        raise SdmdError(
            f"{contents.label} is complex, but the run was on real data; give real data"
        )


def _other_step(contents: Contents, metadata: RunMetadata) -> str:
    ours, theirs = metadata.stored_dt or metadata.dt, contents.dt
    if not (ours and theirs) or isclose(ours, theirs, rel_tol=0.01):
        return ""
    given, own = f"{theirs:g} {contents.time_unit}", f"{ours:g} {metadata.time_unit}"
    return f"dt {given.strip()}, and the run {own.strip()}"


def _write(
    path: Path,
    result: StoredResult,
    source: Source,
    reader: BlockReader,
    store: PointStore,
    console: Console,
) -> None:
    metadata = replace(result.metadata, position=source.contents.position)
    rank, projector = result.solution.rank, Projector(result.solution)
    masking = missing.Masking(metadata.settings.missing, is_first=False)
    with (
        new_hdf5(path) as (file, raw),
        console.progress(0, source.contents.n_snapshots) as progress,
    ):
        file.attrs.update(format="sdmd projection", format_version=1, dt=metadata.dt or 1.0)
        file["eigenvalues"] = result.solution.eigenvalues
        coefficients = file.create_dataset(
            "coefficients", (0, rank), complex, maxshape=(None, rank), chunks=(64, rank)
        )
        errors = file.create_dataset("error", (0,), float, maxshape=(None,), chunks=(1024,))

        def append(rows: tuple[Array, Array]) -> None:
            for dataset, values in zip((coefficients, errors), rows, strict=True):
                dataset.resize(len(dataset) + len(values), axis=0)
                dataset[len(dataset) - len(values) :] = values
            raw.check()

        while block := reader.take():
            with store.taking(block, masking) as values:
                coordinates, outside = _split(values, store)
                if not np.isfinite(outside).all():
                    counts = store.over_block(values, partial(missing.count_not_finite, metadata))
                    error = missing.not_finite(counts, block, source, metadata)
                    is_missing = isinstance(error, missing.MissingValuesError)
                    raise SdmdError(f"{error}; see --missing" if is_missing else str(error))
            append(projector.add(coordinates, outside, block.follows_previous))
            progress.reach(block.first + len(block))
        append(projector.finish())


def _split(block: Block, store: PointStore) -> tuple[Array, Array]:
    """The coordinates in the basis, and the energy outside it. That is measured on the remainder
    itself: as a difference of energies it would lose half its digits."""
    size = store.size
    flops = 2 * len(block) * size
    coordinates = store.sweep(lambda rows, tile: tile @ adjoint(rows[:size]), flops, block)

    def outside(rows: Array, tile: Array) -> Array:
        return row_norms(tile - coordinates @ rows[:size]) ** 2  # in double precision

    # With a size, the points' state is written too.
    return coordinates, store.sweep(outside, flops, block, size)
