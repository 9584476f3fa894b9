"""sdmd resume: go on from a checkpoint, with the inputs and options that it holds."""

from dataclasses import replace
from pathlib import Path

from sdmd_cli.analysis.opening import change_solving
from sdmd_cli.analysis.result import Result
from sdmd_cli.errors import SdmdError
from sdmd_cli.job.run import Job
from sdmd_cli.quoting import quoted
from sdmd_cli.run.context import RunContext
from sdmd_cli.run.copies import require_same, require_same_contents
from sdmd_cli.run.saved.directory import claimed
from sdmd_cli.run.saved.input_paths import (
    control_file,
    input_exists,
    mask_and_weight_files,
    with_absolute_paths,
    with_inputs,
)
from sdmd_cli.run.saved.metadata import InputOverrides, RunMetadata
from sdmd_cli.run.saved.resume_checks import refuse_later_results, refuse_other_results
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.solving import Method
from sdmd_cli.sources.protocol import Source
from sdmd_cli.sources.stdin import EmptyStreamError
from sdmd_cli.storage.checkpoint import Checkpoint


def resume(job: Job, origin: Path, given: InputOverrides) -> Result | None:
    """Go on from the checkpoint at `origin`. Only rank 0 gets the result."""
    context, comm, paths = job.context, job.context.comm, job.context.paths
    with claimed(paths, comm):
        checkpoint = comm.collective(lambda: Checkpoint(origin))
        done = checkpoint.factor.n_snapshots
        require_same([checkpoint.metadata, done], origin, comm)
        metadata, stored_control = metadata_from_json(checkpoint.metadata), checkpoint.control
        control = comm.collective(lambda: change_solving(metadata, job.overrides, stored_control))
        was_stream = metadata.settings.reading.is_stream
        reading = comm.collective(lambda: with_inputs(metadata.settings.reading, given.inputs))
        may_be_uneven = metadata.is_uneven or metadata.solving.method == Method.OPTIMIZED
        reading = replace(reading, may_be_uneven=may_be_uneven)
        metadata.settings = given.applied_to(replace(metadata.settings, reading=reading))
        with job.blaming_old_release(checkpoint):
            source = comm.collective(
                lambda: _source_to_go_on(context, checkpoint, metadata, given, was_stream)
            )
        require_same(source is None, ", ".join(reading.inputs), comm)
        inputs = mask_and_weight_files(metadata.settings) + control_file(metadata.solving)
        total = source.contents.n_snapshots if source else done
        if source:
            require_same_contents(source.contents, comm)
            inputs += source.contents.files
        comm.on_root(lambda: paths.require_replaceable(inputs))
        if not job.overwrite:
            comm.on_root(lambda: refuse_other_results(paths, metadata))
            comm.on_root(lambda: refuse_later_results(paths, done, total))
        if source:
            metadata.inputs_signature = context.file_signature(source.contents.files)
            metadata.settings = with_absolute_paths(metadata.settings)
        return job.go_on(checkpoint, metadata, control, source)


def _source_to_go_on(
    context: RunContext,
    checkpoint: Checkpoint,
    metadata: RunMetadata,
    given: InputOverrides,
    was_stream: bool,
) -> Source | None:
    """Open the run's source, or return None if the state is only to be solved again."""
    reading, follow = metadata.settings.reading, context.schedule.follow
    done, command = checkpoint.factor.n_snapshots, f"sdmd resume {quoted(checkpoint.path)}"
    if metadata.merged:
        if given.inputs or follow:
            raise SdmdError(
                "a merged result takes in no more snapshots; run over the new ones, and merge"
            )
        return None
    if reading.is_stream and not given.inputs:
        if metadata.complete and not follow:
            return None
        raise SdmdError(
            f"this run read a pipe; send the snapshots from {metadata.number_in_archive(done)} "
            f"on to {command} -, or send nothing (< /dev/null) to end it here"
        )
    gone = [each for each in reading.inputs if not (given.inputs or follow or input_exists(each))]
    if gone:
        way = f"give its new path: {command} INPUT"
        if not metadata.complete:
            raise SdmdError(f"{gone[0]} is gone; {way}")
        context.console.note(
            f"{gone[0]} is gone, so the finished run is only solved again. If it has moved and "
            f"grown, {way}"
        )
        return None
    try:
        # A negative --start was counted from the end as it was then.
        reading = replace(reading, start=metadata.position.start)
        return context.open_source(reading, metadata.given_dt, done, checkpoint.path)
    except EmptyStreamError:
        if not was_stream:
            raise SdmdError("standard input is empty; leave out - to read the archive") from None
        metadata.complete = True
        return None
