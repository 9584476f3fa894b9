"""sdmd run: start a run, or go on with the same one; stream it, solve it and write its results."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import isclose
from uuid import uuid4

from sdmd_cli.analysis.history import can_take_delays_from_history
from sdmd_cli.analysis.opening import change_solving
from sdmd_cli.analysis.result import Result, Run
from sdmd_cli.analysis.solve import check_solving, solve_run
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import SdmdError, Stopped, UsageError
from sdmd_cli.output.results import write_results
from sdmd_cli.quoting import quoted
from sdmd_cli.run.context import RunContext
from sdmd_cli.run.copies import require_same_contents, require_same_values
from sdmd_cli.run.loop import Loop, Reporter
from sdmd_cli.run.precision import precision_warning
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.directory import claimed
from sdmd_cli.run.saved.input_paths import control_file, mask_and_weight_files, with_absolute_paths
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions, digest_of
from sdmd_cli.run.saved.resume_checks import (
    checkpoint_of_same_run,
    position_with_digest,
    refuse_later_results,
    require_same_archive,
    with_earlier_version_hint,
)
from sdmd_cli.run.saved.schema import metadata_from_json, settings_to_json
from sdmd_cli.run.state import RunState, new_store
from sdmd_cli.solving import Method, Overrides, SolveOptions
from sdmd_cli.sources.protocol import Contents, Source
from sdmd_cli.stopping import STOP, stopped_by
from sdmd_cli.storage.checkpoint import Checkpoint

# By less than this, a dt that the first release misread is not worth a warning.
DT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Job:
    """One call of `run` or `resume`. All ranks make each call; only rank 0 gets the result."""

    context: RunContext
    overrides: Overrides
    overwrite: bool
    on_every: Reporter

    def run(self, settings: StreamOptions) -> Result | None:
        """Start a run; or go on, if this very run has left a checkpoint."""
        context, comm, paths = self.context, self.context.comm, self.context.paths
        reading = replace(settings.reading, may_be_uneven=self.overrides.method == Method.OPTIMIZED)
        settings, dt = replace(settings, reading=reading), self.overrides.dt
        with claimed(paths, comm):
            saved = None if self.overwrite else paths.checkpoint
            source = comm.collective(lambda: context.open_source(reading, dt, saved=saved))
            require_same_contents(source.contents, comm)
            solving = comm.collective(lambda: SolveOptions().changed(self.overrides))
            files = source.contents.files, mask_and_weight_files(settings)
            comm.on_root(lambda: paths.require_replaceable(sum(files, control_file(solving))))
            signatures = context.file_signature(files[0]), context.file_signature(files[1])
            settings, follow = with_absolute_paths(settings), context.schedule.follow
            if saved and (
                earlier := comm.collective(
                    lambda: checkpoint_of_same_run(paths, settings, *signatures, follow)
                )
            ):
                return self._repeat(earlier, settings, solving, signatures[0], source)
            return self._start(settings, solving, signatures, source)

    def go_on(
        self,
        checkpoint: Checkpoint,
        metadata: RunMetadata,
        control: Array | None,
        source: Source | None,
    ) -> Result | None:
        """Take in the source's snapshots that a checkpoint lacks, if any, and solve again."""
        context, paths, factor = self.context, self.context.paths, checkpoint.factor
        saved, done = metadata_from_json(checkpoint.metadata), factor.n_snapshots
        contents = metadata.contents_held(factor, str(paths.result_path))
        contents = source.contents if source else contents
        context = replace(
            context, resources=replace(context.resources, sketch=metadata.sketch_size)
        )
        plan = context.plan(contents, metadata.settings, source, factor.size, metadata.block_size)
        metadata.follow_archive(contents, context.resources.history)
        self._check_solving(metadata, factor, control, contents.n_snapshots)
        if source:
            context.say_what_is_read(contents, metadata.given_dt and metadata.dt)
            if contents.n_snapshots != done:
                context.adopt_plan(plan, contents, metadata, factor.size)
            self._match_archive(checkpoint, metadata, source, plan)
            metadata.take_places_from(contents, saved)
        dtype = metadata.basis_dtype(factor)
        store = new_store(metadata.n_points, dtype, plan, context.workspace())
        state = RunState.load(checkpoint, metadata, store)
        state.is_new_here = checkpoint.path.resolve() != paths.checkpoint.resolve()
        state.control = control
        checkpoint.close()
        if source and contents.n_snapshots != done:
            context.console.say(f"Going on from snapshot {metadata.number_in_archive(done)}.")
            return self._stream_and_solve(state, source, plan)
        context.console.say(f"All {done:,} snapshots are in {paths.result_path}; solving again.")
        metadata.complete = True
        state.sketch_basis()
        result = self._solve(state)
        state.keep_history_within_bound(more_to_come=False)
        is_changed = metadata != saved or control is not checkpoint.control
        if state.is_new_here or context.comm.gather(is_changed)[0]:
            state.save(paths)
        return self._write_results(state, result)

    @contextmanager
    def blaming_old_release(self, checkpoint: Checkpoint) -> Iterator[None]:
        """Add to an error in reading that the release which began the run may have misread."""
        try:
            yield
        except SdmdError as error:
            if checkpoint.may_have_misread and type(error) is SdmdError:
                raise with_earlier_version_hint(error, self.context.paths.result_path) from None
            raise

    def _start(
        self,
        settings: StreamOptions,
        solving: SolveOptions,
        signatures: tuple[str, str],
        source: Source,
    ) -> Result | None:
        """Run from the first snapshot. The signatures are of the inputs and of mask and weights."""
        context, comm, contents = self.context, self.context.comm, source.contents
        if self._can_take_delays_from_history(settings, contents):
            settings = replace(settings, delays=0)
        plan = context.plan(contents, settings, source)
        run_id = digest_of([settings_to_json(settings), signatures])
        if settings.reading.is_stream:  # nothing tells one stream from another
            run_id = uuid4().hex
        metadata = RunMetadata.new(
            run_id,
            settings,
            solving,
            contents.fields,
            plan.block_size,
            context.resources.history,
            context.resources.sketch,
        )
        metadata.inputs_signature, metadata.points_signature = signatures
        metadata.position = position_with_digest(source, metadata, plan.pieces, comm)
        control = comm.collective(lambda: change_solving(metadata, self.overrides, None))
        self._check_solving(
            metadata, metadata.empty_factor(contents), control, contents.n_snapshots
        )
        context.say_what_is_read(contents, settings.reading.dt_taken(metadata.given_dt))
        context.adopt_plan(plan, contents, metadata, 0)
        store = new_store(metadata.n_points, contents.dtype, plan, context.workspace())
        state = RunState.create(metadata, contents, store)
        state.control = control
        return self._stream_and_solve(state, source, plan)

    def _repeat(
        self,
        earlier: Checkpoint,
        settings: StreamOptions,
        solving: SolveOptions,
        inputs_signature: str,
        source: Source,
    ) -> Result | None:
        """Go on from the checkpoint that the same command line has left."""
        context, comm, follow = self.context, self.context.comm, self.context.schedule.follow
        metadata, done = metadata_from_json(earlier.metadata), earlier.factor.n_snapshots
        if (asked := context.resources.sketch) is not None:
            if metadata.useful_sketch_size(asked) != metadata.sketch_size:
                raise SdmdError(
                    f"{context.paths.result_path} holds a run with another --sketch; to replace "
                    "it, add --overwrite; or choose another -o"
                ).on_all_ranks()
        metadata.solving, metadata.given_dt = solving, self.overrides.dt
        metadata.inputs_signature = inputs_signature
        control = comm.collective(lambda: change_solving(metadata, self.overrides, None))
        if follow and not settings.reading.is_stream:
            source = context.open_source(settings.reading, metadata.given_dt, done)
        total = source.contents.n_snapshots
        comm.on_root(lambda: refuse_later_results(context.paths, done, total))
        # An earlier release may have read the same files differently.
        is_done = metadata.complete and not follow and not earlier.may_have_misread
        return self.go_on(earlier, metadata, control, None if is_done else source)

    def _can_take_delays_from_history(self, settings: StreamOptions, contents: Contents) -> bool:
        """Tell whether the history is sure to fit, which spares rotating a wide factor."""
        context = self.context
        if context.schedule.every or settings.half_life or not contents.n_snapshots:
            return False
        fits = can_take_delays_from_history(settings, contents, context.resources, context.comm)
        return all(context.comm.gather(fits))

    def _check_solving(
        self, metadata: RunMetadata, factor: Factor, control: Array | None, total: int | None
    ) -> None:
        """Refuse solving options that cannot work, before the hours of streaming."""

        def check() -> None:
            if self.context.schedule.every and (flags := metadata.options_needing_history):
                raise UsageError(
                    f"--every solves from the factor alone, and {flags[0]} needs the history; "
                    "ask for that after the run, with sdmd spectrum"
                )
            name = self.context.paths.result_path
            check_solving(Run(name, metadata, factor, None, control), total)

        self.context.comm.collective(check)

    def _match_archive(
        self, checkpoint: Checkpoint, metadata: RunMetadata, source: Source, plan: Plan
    ) -> None:
        """Require that the source has the checkpoint's snapshots, and take the times from it."""
        context, factor, contents = self.context, checkpoint.factor, source.contents
        source.prepare(plan.threads, plan.window)
        with self.blaming_old_release(checkpoint):
            name = context.paths.result_path
            require_same_archive(source, metadata, factor, plan.pieces, context.comm, name)
        factor.precision = max(factor.precision, contents.precision)
        if metadata.settings.reading.is_stream:
            return
        before = metadata.dt or 1.0
        metadata.take_times_from(contents, factor.n_snapshots)
        is_same = isclose(before, metadata.dt or 1.0, rel_tol=DT_TOLERANCE)
        if checkpoint.may_have_misread and not is_same:
            context.console.warn(
                f"the earlier sdmd that began this run took dt as {before:g}; the times give "
                f"{metadata.dt:g}, and the frequencies change with it"
            )

    def _stream_and_solve(self, state: RunState, source: Source, plan: Plan) -> Result | None:
        metadata, contents, console = state.metadata, source.contents, self.context.console
        metadata.block_size, metadata.n_expected = plan.block_size, contents.n_snapshots
        source.prepare(plan.threads, plan.window)
        done = state.factor.n_snapshots
        require_same_values(source, metadata.settings, done, plan, state.comm, console)
        Loop(state, source, plan, self.context, self.on_every).run()
        source.prepare(1, 0)
        if not console.quiet:
            if text := precision_warning(metadata.settings, contents, state.factor, plan.pieces):
                console.warn(text)
        return self._write_results(state, self._solve(state))

    def _solve(self, state: RunState) -> Result | None:
        name = self.context.paths.result_path

        def solve() -> Result:
            run = Run.of_state(state, name, self.context.resources.memory)
            try:
                return Result(**vars(run), solution=solve_run(run))
            except SdmdError as error:
                raise (UsageError if isinstance(error, UsageError) else SdmdError)(
                    f"{name}: {error}. The snapshots are saved; to solve again without reading "
                    f"them, give that option to: sdmd resume {quoted(name)}"
                ) from None

        return state.comm.on_root(solve)

    def _write_results(self, state: RunState, result: Result | None) -> Result | None:
        """Write modes and spectrum and return `result`; if stopped, say how to get them."""
        context = self.context
        try:
            write_results(state, context.paths, result)
        except Stopped:
            raise stopped_by(
                next(filter(None, context.comm.gather(STOP.reason()))),
                f". All snapshots are saved in {context.paths.result_path}, but its modes and "
                "spectrum are missing or out of date. To write the modes, run:\n  "
                + context.resume_command(context.resources.as_options()),
            ).on_all_ranks() from None
        return result
