"""Run and resume: how each comes by a state and a source, and what both do with them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import isclose
from pathlib import Path
from uuid import uuid4

from sdmd_cli.analysis.result import Result, Run
from sdmd_cli.analysis.solve import change_solving, solve_run
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import Cancelled, SdmdError, Stopped, UsageError
from sdmd_cli.quoting import quoted
from sdmd_cli.run.copies import require_same, require_same_contents, require_same_values
from sdmd_cli.run.loop import Loop, Schedule, resume_command
from sdmd_cli.run.precision import precision_warning
from sdmd_cli.run.preparation import Preparation
from sdmd_cli.run.resources.machine import default_memory
from sdmd_cli.run.resources.plan import Plan, Resources
from sdmd_cli.run.saved.directory import ResultPaths, claimed
from sdmd_cli.run.saved.fingerprint import file_signature
from sdmd_cli.run.saved.input_paths import (
    control_file,
    input_exists,
    mask_and_weight_files,
    with_absolute_paths,
)
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions, digest_of
from sdmd_cli.run.saved.reopening import reopen_archive
from sdmd_cli.run.saved.resume_checks import (
    checkpoint_of_same_run,
    position_with_digest,
    refuse_later_results,
    refuse_other_results,
    require_same_archive,
    with_earlier_version_hint,
)
from sdmd_cli.run.saved.schema import metadata_from_json, settings_to_json
from sdmd_cli.run.state import RunState
from sdmd_cli.solving import Method, Overrides, SolveOptions
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import ReadOptions, Source
from sdmd_cli.sources.stdin import EmptyStreamError
from sdmd_cli.stopping import STOP, stopped_by
from sdmd_cli.storage.checkpoint import Checkpoint


@dataclass
class Job:
    """One `run` or `resume`: from the options to a state and a source, then to the results.

    Only the root of the team gets the result.
    """

    resources: Resources
    schedule: Schedule
    console: Console
    comm: Communicator
    on_every: Callable[[RunMetadata, Factor], None]

    def run(
        self,
        settings: StreamOptions,
        overrides: Overrides,
        paths: ResultPaths,
        overwrite: bool,
    ) -> Result | None:
        """Start; or go on, if this very run has left a checkpoint. `overrides` are the command's
        options, of which the solving ones count."""
        comm, dt = self.comm, overrides.dt
        may_be_uneven = overrides.method == Method.OPTIMIZED
        settings = replace(settings, reading=replace(settings.reading, may_be_uneven=may_be_uneven))
        with claimed(paths, comm):
            saved_at = None if overwrite else paths.checkpoint
            source = comm.collective(lambda: self._open(settings.reading, dt, saved=saved_at))
            require_same_contents(source.contents, comm)
            solving = comm.collective(lambda: SolveOptions().changed(overrides))
            inputs = source.contents.files + mask_and_weight_files(settings) + control_file(solving)
            comm.on_root(lambda: paths.require_replaceable(inputs))
            signatures = (
                self._signature(source.contents.files),
                self._signature(mask_and_weight_files(settings)),
            )
            settings, follow = with_absolute_paths(settings), self.schedule.follow
            earlier = comm.collective(
                lambda: (
                    None
                    if overwrite
                    else checkpoint_of_same_run(paths, settings, *signatures, follow)
                )
            )
            if earlier:
                metadata = metadata_from_json(earlier.metadata)
                metadata.solving, metadata.given_dt, metadata.inputs_signature = (
                    solving,
                    dt,
                    signatures[0],
                )
                control = comm.collective(lambda: change_solving(metadata, overrides, None))
                # An earlier version may have read the same files differently.
                is_done = metadata.complete and not follow and not earlier.may_have_misread
                if follow and not settings.reading.is_stream:
                    source = self._open(settings.reading, dt, earlier.factor.n_snapshots)
                saved, total = earlier.factor.n_snapshots, source.contents.n_snapshots
                comm.on_root(lambda: refuse_later_results(paths, saved, total))
                return self._go_on(earlier, metadata, control, None if is_done else source, paths)
            contents = source.contents
            if self._before.takes_delays_from_history(settings, contents):
                settings = replace(settings, delays=0)
            plan = self._before.plan(contents, settings, source)
            identity = digest_of([settings_to_json(settings), signatures])
            if settings.reading.is_stream:  # nothing tells one stream from another
                identity = uuid4().hex
            metadata = RunMetadata(
                identity, settings, solving, contents.fields, plan.block_size, "", True
            )
            metadata.given_dt, (metadata.inputs_signature, metadata.points_signature) = (
                dt,
                signatures,
            )
            metadata.position = position_with_digest(source, metadata, plan.pieces, comm)
            self._before.bound_history(metadata)
            if settings.half_life or not metadata.history_bound:
                metadata.why_no_history = "half-life" if settings.half_life else "none"
            control = comm.collective(lambda: change_solving(metadata, overrides, None))
            factor = metadata.empty_factor(contents)
            self._before.check(
                Run(paths.result_path, metadata, factor, None, control), contents.n_snapshots
            )
            self._before.introduce(contents, settings.reading.dt_taken(dt))
            self._before.take_up(plan, contents, metadata, 0, paths)
            state = RunState.fresh(metadata, contents, plan, self._before.workspace(paths))
            state.control = control
            self._stream(state, source, paths, plan)
            return self._conclude(state, paths, self._solve(state, paths))

    def resume(
        self,
        origin: Path,
        paths: ResultPaths,
        overrides: Overrides,
        change_reading: Callable[[RunMetadata], None],
        has_inputs: bool,
        overwrite: bool,
    ) -> Result | None:
        """`change_reading` applies the command's input options to the stored record."""
        comm = self.comm
        with claimed(paths, comm):
            checkpoint = comm.collective(lambda: Checkpoint(origin))
            require_same([checkpoint.metadata, checkpoint.factor.n_snapshots], origin, comm)
            metadata = metadata_from_json(checkpoint.metadata)
            was_stream = metadata.settings.reading.is_stream
            control = comm.collective(
                lambda: change_solving(metadata, overrides, checkpoint.control)
            )
            comm.collective(lambda: change_reading(metadata))
            may_be_uneven = metadata.is_uneven or metadata.solving.method == Method.OPTIMIZED
            reading = replace(metadata.settings.reading, may_be_uneven=may_be_uneven)
            metadata.settings = replace(metadata.settings, reading=reading)
            done = checkpoint.factor.n_snapshots
            with _minding_the_version(checkpoint, paths):
                source = comm.collective(
                    lambda: self._reopen(metadata, origin, has_inputs, done, was_stream)
                )
            require_same(source is None, ", ".join(metadata.settings.reading.inputs), comm)
            if source:
                require_same_contents(source.contents, comm)
            inputs = mask_and_weight_files(metadata.settings) + (
                source.contents.files if source else []
            )
            inputs += control_file(metadata.solving)
            comm.on_root(lambda: paths.require_replaceable(inputs))
            if not overwrite:
                comm.on_root(lambda: refuse_other_results(paths, metadata))
                total = source.contents.n_snapshots if source else done
                comm.on_root(lambda: refuse_later_results(paths, done, total))
            if source:
                metadata.inputs_signature = self._signature(source.contents.files)
                metadata.settings = with_absolute_paths(metadata.settings)
            return self._go_on(checkpoint, metadata, control, source, paths)

    @property
    def _before(self) -> Preparation:
        return Preparation(self.resources, self.schedule, self.console, self.comm)

    def _signature(self, paths: list[str]) -> str:
        return str(self.comm.gather(self.comm.on_root(lambda: file_signature(paths)))[0])

    def _open(
        self, reading: ReadOptions, dt: float | None, consumed: int = 0, saved: Path | None = None
    ) -> Source:
        if self.comm.size > 1 and (reading.is_stream or self.schedule.follow):
            raise UsageError("--mpi reads finished files; it takes neither a pipe nor --follow")
        memory = self.resources.memory or default_memory(self.comm.on_this_node)[0]
        reading = replace(reading, dt_is_given=dt is not None, memory=memory)
        try:
            if saved and saved.exists() and not (reading.is_stream or self.schedule.follow):
                return reopen_archive(reading, saved)
            return open_source(
                reading,
                cancelled=STOP.is_set,
                follow=self.schedule.follow,
                idle_timeout=self.schedule.idle_timeout,
                consumed=consumed,
            )
        except Cancelled:
            rest = " before any snapshot came; run the same command again."
            raise stopped_by(STOP.reason(), rest) from None

    def _reopen(
        self, metadata: RunMetadata, origin: Path, has_inputs: bool, done: int, was_stream: bool
    ) -> Source | None:
        """None if there is nothing more to read, and the state is only to be solved again."""
        reading = metadata.settings.reading
        if metadata.merged:
            if has_inputs or self.schedule.follow:
                raise SdmdError(
                    "a merged result takes in no more snapshots; run over the new ones, and merge"
                )
            return None
        if not has_inputs and reading.is_stream:
            if metadata.complete and not self.schedule.follow:
                return None
            raise SdmdError(
                f"this run read a pipe; send the snapshots from {metadata.number_in_archive(done)} "
                f"on to sdmd resume {quoted(origin)} -, or send nothing (< /dev/null) to end it "
                "here"
            )
        gone = [] if has_inputs else [each for each in reading.inputs if not input_exists(each)]
        if gone and not self.schedule.follow:
            way = f"give its new path: sdmd resume {quoted(origin)} INPUT"
            if not metadata.complete:
                raise SdmdError(f"{gone[0]} is gone; {way}")
            self.console.note(
                f"{gone[0]} is gone, so the finished run is only solved again. If it has moved "
                f"and grown, {way}"
            )
            return None
        try:
            # A negative --start was counted from the end as it was then.
            reading = replace(reading, start=metadata.position.start)
            return self._open(reading, metadata.given_dt, done, origin)
        except EmptyStreamError:
            if not was_stream:
                raise SdmdError(
                    "standard input is empty; leave out - to read the archive"
                ) from None
            metadata.complete = True
            return None

    def _go_on(
        self,
        checkpoint: Checkpoint,
        metadata: RunMetadata,
        control: Array | None,
        source: Source | None,
        paths: ResultPaths,
    ) -> Result | None:
        comm, factor, saved = self.comm, checkpoint.factor, metadata_from_json(checkpoint.metadata)
        contents = (
            source.contents if source else metadata.contents_held(factor, str(paths.result_path))
        )
        plan = self._before.plan(
            contents, metadata.settings, source, factor.size, metadata.block_size
        )
        self._before.bound_history(metadata)
        metadata.is_uneven |= contents.is_uneven
        if length := contents.position.archive_length:
            metadata.position = replace(metadata.position, archive_length=length)
        self._before.check(
            Run(paths.result_path, metadata, factor, None, control), contents.n_snapshots
        )
        if source:
            self._before.introduce(contents, metadata.given_dt and metadata.dt)
            if contents.n_snapshots != factor.n_snapshots:
                self._before.take_up(plan, contents, metadata, factor.size, paths)
            source.prepare(plan.threads, plan.window)
            with _minding_the_version(checkpoint, paths):
                require_same_archive(source, metadata, factor, plan.pieces, comm, paths.result_path)
            if not metadata.settings.reading.is_stream:
                before = metadata.dt or 1.0
                metadata.take_times_from(contents, factor.n_snapshots)
                if checkpoint.may_have_misread and not isclose(
                    before, metadata.dt or 1.0, rel_tol=0.01
                ):
                    self.console.warn(
                        f"the earlier sdmd that began this run took dt as {before:g}; the times "
                        f"give {metadata.dt:g}, and the frequencies change with it"
                    )
            factor.precision = max(factor.precision, contents.precision)
            metadata.take_places_from(contents, saved)
        state = RunState.load(checkpoint, metadata, plan, self._before.workspace(paths))
        state.is_new_here = checkpoint.path.resolve() != paths.checkpoint.resolve()
        state.control = control
        checkpoint.close()
        if source and contents.n_snapshots != factor.n_snapshots:
            self.console.say(
                f"Going on from snapshot {metadata.number_in_archive(factor.n_snapshots)}."
            )
            self._stream(state, source, paths, plan)
            return self._conclude(state, paths, self._solve(state, paths))
        self.console.say(
            f"All {factor.n_snapshots:,} snapshots are in {paths.result_path}; solving again."
        )
        metadata.complete = True
        result = self._solve(state, paths)
        state.keep_history_within_bound(self.console, more_to_come=False)
        is_changed = metadata != saved
        is_changed |= control is not checkpoint.control
        if state.is_new_here or comm.gather(is_changed)[0]:
            state.save(paths)
        return self._conclude(state, paths, result)

    def _stream(self, state: RunState, source: Source, paths: ResultPaths, plan: Plan) -> None:
        metadata, contents = state.metadata, source.contents
        metadata.block_size, metadata.n_expected = plan.block_size, contents.n_snapshots
        source.prepare(plan.threads, plan.window)
        done = state.factor.n_snapshots
        require_same_values(source, metadata.settings, done, plan, self.comm, self.console)

        def on_fallback(plan: Plan) -> None:
            self._before.take_up(plan, source.contents, metadata, state.factor.size, paths)

        Loop(
            state,
            source,
            paths,
            plan,
            self.resources,
            self.schedule,
            self.console,
            self.on_every,
            on_fallback,
        ).run()
        source.prepare(1, 0)
        if not self.console.quiet:
            if text := precision_warning(metadata.settings, contents, state.factor, plan.pieces):
                self.console.warn(text)

    def _solve(self, state: RunState, paths: ResultPaths) -> Result | None:
        """On the root only."""

        def attempt() -> Result:
            run = state.as_run(paths.result_path, self.resources.memory)
            try:
                return Result(**vars(run), solution=solve_run(run))
            except SdmdError as error:
                raise (UsageError if isinstance(error, UsageError) else SdmdError)(
                    f"{paths.result_path}: {error}. The snapshots are saved; to solve again "
                    "without reading them, give that option to: "
                    f"sdmd resume {quoted(paths.result_path)}"
                ) from None

        return self.comm.on_root(attempt)

    def _conclude(
        self, state: RunState, paths: ResultPaths, result: Result | None
    ) -> Result | None:
        try:
            state.write_results(paths, result.solution if result else None)
        except Stopped:
            reason = next(filter(None, self.comm.gather(STOP.reason())))
            stopped = stopped_by(
                reason,
                f". All snapshots are saved in {paths.result_path}, but its modes and spectrum are "
                "missing or out of date. To write the modes, run:\n  "
                + resume_command(paths, self.comm, self.resources.as_options()),
            )
            stopped.on_all_workers = True
            raise stopped from None
        return result


@contextmanager
def _minding_the_version(checkpoint: Checkpoint, paths: ResultPaths) -> Iterator[None]:
    try:
        yield
    except SdmdError as error:
        if checkpoint.may_have_misread and type(error) is SdmdError:
            raise with_earlier_version_hint(error, paths.result_path) from None
        raise
