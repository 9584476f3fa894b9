"""Each mode's coefficient at every snapshot of a record, and what the modes leave out."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.solve.projection import Projector
from sdmd_cli.core.team import Team
from sdmd_cli.core.tiles import Tiles, single_threaded_blas
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.job.info import reading_summary
from sdmd_cli.job.resources.machine import reuse_freed_memory
from sdmd_cli.job.resources.plan import Planner, Resources
from sdmd_cli.job.saved.outputs import claimed_files
from sdmd_cli.job.saved.point_state import PointState
from sdmd_cli.job.saved.result import StoredResult
from sdmd_cli.job.saved.resume_checks import require_same_archive
from sdmd_cli.job.streaming import missing
from sdmd_cli.job.streaming.blocks import BlockReader
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import ReadOptions, Source
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import new_hdf5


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
            "the sum of their parts; --method ls with --delays tells them apart"
        )
    reuse_freed_memory()
    stopping = False
    source = open_source(replace(reading, dt_is_given=True), cancelled=lambda: stopping)
    contents, factor = source.contents, result.factor
    _require_like_the_run(source, result)
    settings = replace(
        result.record.settings, max_rank=result.record.settings.max_rank or factor.size
    )
    plan = Planner(contents, settings, resources, Team(), source, factor.size).plan()
    console.say(f"Reading {reading_summary(contents, None)}.")
    for note in plan.notes:
        console.tell(note)
    with claimed_files([output], result, overwrite, contents.files):
        source.prepare(plan.threads, plan.window)
        if is_own_record and not result.record.merged:
            path = result.checkpoint.path
            require_same_archive(source, result.record, factor, plan.block_size, Team(), path)
        reader = BlockReader(source, range(contents.n_points), 0, plan.block_size)
        try:
            with replacing(output) as temporary, single_threaded_blas():
                _write(temporary, result, source, reader, plan.threads, console)
        finally:
            stopping = True
            reader.close()


def _require_like_the_run(source: Source, result: StoredResult) -> None:
    contents = source.contents
    shapes = [field.shape for field in contents.fields]
    if shapes != list(result.record.shapes.values()):
        raise SdmdError(
            f"{contents.label} has snapshots of shape {shapes}, but the modes have "
            f"{list(result.record.shapes.values())}; give data on the same points"
        )
    names, expected = [field.name for field in contents.fields], list(result.record.shapes)
    if names != expected and sorted(names) == sorted(expected):
        raise SdmdError(f"the run has its fields in the order {', '.join(expected)}; give them so")
    if contents.dtype.kind == "c" and result.factor.is_real:
        raise SdmdError(
            f"{contents.label} is complex, but the run was on real data; give real data"
        )


def _write(
    path: Path,
    result: StoredResult,
    source: Source,
    reader: BlockReader,
    threads: int,
    console: Console,
) -> None:
    record = replace(result.record, position=source.contents.position)
    everything, rank = range(record.n_points), result.solution.rank
    basis = result.checkpoint.read("basis", everything)
    stored = PointState.load(result.checkpoint, everything)
    # The run's mask holds here, whatever these data have at its points.
    multiplier = np.where(
        stored.masked(), 0, 1.0 if stored.multiplier is None else stored.multiplier
    )
    points = PointState.fresh(multiplier, record.n_points, source.contents.dtype)
    tiles, projector = (
        Tiles(record.n_points, threads),
        Projector(result.solution),
    )
    with (
        new_hdf5(path) as (file, raw),
        console.progress(0, source.contents.n_snapshots) as progress,
    ):
        file.attrs.update(format="sdmd projection", format_version=1, dt=record.dt or 1.0)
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
            points = missing.screen(
                block.values, points, record.settings.missing, False, tiles
            ).state
            coordinates, outside = _split(block.values, basis, tiles)
            if not np.isfinite(outside).all():
                error = missing.not_finite(block, source, record, Team())
                is_missing = isinstance(error, missing.MissingValuesError)
                raise SdmdError(f"{error}; see --missing" if is_missing else str(error))
            append(projector.add(coordinates, outside, block.linked))
            progress.reach(block.first + len(block.values))
        append(projector.finish())


def _split(block: Array, basis: Array, tiles: Tiles) -> tuple[Array, Array]:
    """The coordinates in the basis, and the energy outside it. That is measured on the remainder
    itself: as a difference of energies it would lose half its digits."""
    coordinates = tiles.sum(lambda c: block[:, c] @ adjoint(basis[:, c]))
    return coordinates, tiles.sum(lambda c: row_norms(block[:, c] - coordinates @ basis[:, c]) ** 2)
