"""Run and resume: how each comes by a state and a source, and what both do with them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import isclose
from pathlib import Path
from typing import Any
from uuid import uuid4

from sdmd_cli.analysis.result import Result, Run
from sdmd_cli.analysis.solve import change_solving, solve_run
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Team
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import Cancelled, SdmdError, Stopped, UsageError
from sdmd_cli.quoting import quoted
from sdmd_cli.run.copies import require_same, require_same_contents, require_same_values
from sdmd_cli.run.loop import Loop, Pacing, resume_command
from sdmd_cli.run.precision import precision_warning
from sdmd_cli.run.preparation import Preparation
from sdmd_cli.run.resources.machine import default_memory
from sdmd_cli.run.resources.plan import Plan, Resources
from sdmd_cli.run.saved.directory import ResultPaths, claimed
from sdmd_cli.run.saved.fingerprint import stamp_of
from sdmd_cli.run.saved.input_paths import absolute, control_file, is_there, point_files
from sdmd_cli.run.saved.metadata import RunRecord, Settings, digest_of
from sdmd_cli.run.saved.reopening import reopen
from sdmd_cli.run.saved.resume_checks import (
    earlier_run,
    position_of,
    read_differently,
    refuse_later_results,
    refuse_other_results,
    require_same_archive,
)
from sdmd_cli.run.saved.schema import record_from_json, settings_to_json
from sdmd_cli.run.state import RunState
from sdmd_cli.solving import Method, SolveOptions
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
    pacing: Pacing
    console: Console
    team: Team
    on_every: Callable[[RunRecord, Factor], None]

    def run(
        self,
        settings: Settings,
        changes: dict[str, Any],
        paths: ResultPaths,
        overwrite: bool,
    ) -> Result | None:
        """Start; or go on, if this very run has left a checkpoint. `changes` are the command's
        options, of which the solving ones count."""
        team, dt = self.team, changes["dt"]
        may_be_uneven = changes["method"] == Method.OPTIMIZED
        settings = replace(settings, reading=replace(settings.reading, may_be_uneven=may_be_uneven))
        with claimed(paths, team):
            saved_at = None if overwrite else paths.checkpoint
            source = team.together(lambda: self._open(settings.reading, dt, saved=saved_at))
            require_same_contents(source.contents, team)
            solving = team.together(lambda: SolveOptions().changed(changes))
            inputs = source.contents.files + point_files(settings) + control_file(solving)
            team.on_root(lambda: paths.require_replaceable(inputs))
            stamps = self._stamp(source.contents.files), self._stamp(point_files(settings))
            settings, follow = absolute(settings), self.pacing.follow
            earlier = team.together(
                lambda: None if overwrite else earlier_run(paths, settings, *stamps, follow)
            )
            if earlier:
                record = record_from_json(earlier.record)
                record.solving, record.given_dt, record.stamp = solving, dt, stamps[0]
                control = team.together(lambda: change_solving(record, changes, None))
                # An earlier version may have read the same files differently.
                is_done = record.complete and not follow and not earlier.may_have_misread
                if follow and not settings.reading.is_stream:
                    source = self._open(settings.reading, dt, earlier.factor.n_snapshots)
                saved, total = earlier.factor.n_snapshots, source.contents.n_snapshots
                team.on_root(lambda: refuse_later_results(paths, saved, total))
                return self._go_on(earlier, record, control, None if is_done else source, paths)
            contents = source.contents
            if self._before.takes_delays_from_history(settings, contents):
                settings = replace(settings, delays=0)
            plan = self._before.plan(contents, settings, source)
            identity = digest_of([settings_to_json(settings), stamps])
            if settings.reading.is_stream:  # nothing tells one stream from another
                identity = uuid4().hex
            record = RunRecord(
                identity, settings, solving, contents.fields, plan.block_size, "", True
            )
            record.given_dt, (record.stamp, record.points_stamp) = dt, stamps
            record.position = position_of(source, record, plan.pieces, team)
            self._before.bound_history(record)
            if settings.half_life or not record.history_bound:
                record.why_no_history = "half-life" if settings.half_life else "none"
            control = team.together(lambda: change_solving(record, changes, None))
            factor = record.empty_factor(contents)
            self._before.check(
                Run(paths.handle, record, factor, None, control), contents.n_snapshots
            )
            self._before.introduce(contents, settings.reading.dt_taken(dt))
            self._before.take_up(plan, contents, record, 0, paths)
            state = RunState.fresh(record, contents, plan, self._before.site(paths))
            state.control = control
            self._stream(state, source, paths, plan)
            return self._conclude(state, paths, self._solve(state, paths))

    def resume(
        self,
        origin: Path,
        paths: ResultPaths,
        changes: dict[str, Any],
        change_reading: Callable[[RunRecord], None],
        has_inputs: bool,
        overwrite: bool,
    ) -> Result | None:
        """`change_reading` applies the command's input options to the stored record."""
        team = self.team
        with claimed(paths, team):
            checkpoint = team.together(lambda: Checkpoint(origin))
            require_same([checkpoint.record, checkpoint.factor.n_snapshots], origin, team)
            record = record_from_json(checkpoint.record)
            was_stream = record.settings.reading.is_stream
            control = team.together(lambda: change_solving(record, changes, checkpoint.control))
            team.together(lambda: change_reading(record))
            may_be_uneven = record.is_uneven or record.solving.method == Method.OPTIMIZED
            reading = replace(record.settings.reading, may_be_uneven=may_be_uneven)
            record.settings = replace(record.settings, reading=reading)
            done = checkpoint.factor.n_snapshots
            with _minding_the_version(checkpoint, paths):
                source = team.together(
                    lambda: self._reopen(record, origin, has_inputs, done, was_stream)
                )
            require_same(source is None, ", ".join(record.settings.reading.inputs), team)
            if source:
                require_same_contents(source.contents, team)
            inputs = point_files(record.settings) + (source.contents.files if source else [])
            inputs += control_file(record.solving)
            team.on_root(lambda: paths.require_replaceable(inputs))
            if not overwrite:
                team.on_root(lambda: refuse_other_results(paths, record))
                total = source.contents.n_snapshots if source else done
                team.on_root(lambda: refuse_later_results(paths, done, total))
            if source:
                record.stamp = self._stamp(source.contents.files)
                record.settings = absolute(record.settings)
            return self._go_on(checkpoint, record, control, source, paths)

    @property
    def _before(self) -> Preparation:
        return Preparation(self.resources, self.pacing, self.console, self.team)

    def _stamp(self, paths: list[str]) -> str:
        return str(self.team.gather(self.team.on_root(lambda: stamp_of(paths)))[0])

    def _open(
        self, reading: ReadOptions, dt: float | None, consumed: int = 0, saved: Path | None = None
    ) -> Source:
        if self.team.size > 1 and (reading.is_stream or self.pacing.follow):
            raise UsageError("--mpi reads finished files; it takes neither a pipe nor --follow")
        memory = self.resources.memory or default_memory(self.team.on_this_node)[0]
        reading = replace(reading, dt_is_given=dt is not None, memory=memory)
        try:
            if saved and saved.exists() and not (reading.is_stream or self.pacing.follow):
                return reopen(reading, saved)
            return open_source(
                reading,
                cancelled=STOP.is_set,
                follow=self.pacing.follow,
                idle_timeout=self.pacing.idle_timeout,
                consumed=consumed,
            )
        except Cancelled:
            rest = " before any snapshot came; run the same command again."
            raise stopped_by(STOP.reason(), rest) from None

    def _reopen(
        self, record: RunRecord, origin: Path, has_inputs: bool, done: int, was_stream: bool
    ) -> Source | None:
        """None if there is nothing more to read, and the state is only to be solved again."""
        reading = record.settings.reading
        if record.merged:
            if has_inputs or self.pacing.follow:
                raise SdmdError(
                    "a merged result takes in no more snapshots; run over the new ones, and merge"
                )
            return None
        if not has_inputs and reading.is_stream:
            if record.complete and not self.pacing.follow:
                return None
            raise SdmdError(
                f"this run read a pipe; send the snapshots from {record.number_in_archive(done)} "
                f"on to sdmd resume {quoted(origin)} -, or send nothing (< /dev/null) to end it "
                "here"
            )
        gone = [] if has_inputs else [each for each in reading.inputs if not is_there(each)]
        if gone and not self.pacing.follow:
            way = f"give its new path: sdmd resume {quoted(origin)} INPUT"
            if not record.complete:
                raise SdmdError(f"{gone[0]} is gone; {way}")
            self.console.note(
                f"{gone[0]} is gone, so the finished run is only solved again. If it has moved "
                f"and grown, {way}"
            )
            return None
        try:
            # A negative --start was counted from the end as it was then.
            reading = replace(reading, start=record.position.start)
            return self._open(reading, record.given_dt, done, origin)
        except EmptyStreamError:
            if not was_stream:
                raise SdmdError(
                    "standard input is empty; leave out - to read the archive"
                ) from None
            record.complete = True
            return None

    def _go_on(
        self,
        checkpoint: Checkpoint,
        record: RunRecord,
        control: Array | None,
        source: Source | None,
        paths: ResultPaths,
    ) -> Result | None:
        team, factor, saved = self.team, checkpoint.factor, record_from_json(checkpoint.record)
        contents = source.contents if source else record.contents_held(factor, str(paths.handle))
        plan = self._before.plan(contents, record.settings, source, factor.size, record.block_size)
        self._before.bound_history(record)
        record.is_uneven |= contents.is_uneven
        if length := contents.position.archive_length:
            record.position = replace(record.position, archive_length=length)
        self._before.check(Run(paths.handle, record, factor, None, control), contents.n_snapshots)
        if source:
            self._before.introduce(contents, record.given_dt and record.dt)
            if contents.n_snapshots != factor.n_snapshots:
                self._before.take_up(plan, contents, record, factor.size, paths)
            source.prepare(plan.threads, plan.window)
            with _minding_the_version(checkpoint, paths):
                require_same_archive(source, record, factor, plan.pieces, team, paths.handle)
            if not record.settings.reading.is_stream:
                before = record.dt or 1.0
                record.take_times_from(contents, factor.n_snapshots)
                if checkpoint.may_have_misread and not isclose(
                    before, record.dt or 1.0, rel_tol=0.01
                ):
                    self.console.warn(
                        f"the earlier sdmd that began this run took dt as {before:g}; the times "
                        f"give {record.dt:g}, and the frequencies change with it"
                    )
            factor.precision = max(factor.precision, contents.precision)
            record.take_places_from(contents, saved)
        state = RunState.load(checkpoint, record, plan, self._before.site(paths))
        state.is_new_here = checkpoint.path.resolve() != paths.checkpoint.resolve()
        state.control = control
        checkpoint.close()
        if source and contents.n_snapshots != factor.n_snapshots:
            self.console.say(
                f"Going on from snapshot {record.number_in_archive(factor.n_snapshots)}."
            )
            self._stream(state, source, paths, plan)
            return self._conclude(state, paths, self._solve(state, paths))
        self.console.say(
            f"All {factor.n_snapshots:,} snapshots are in {paths.handle}; solving again."
        )
        record.complete = True
        result = self._solve(state, paths)
        state.keep_history_within_bound(self.console, more_to_come=False)
        is_changed = record != saved
        is_changed |= control is not checkpoint.control
        if state.is_new_here or team.gather(is_changed)[0]:
            state.save(paths)
        return self._conclude(state, paths, result)

    def _stream(self, state: RunState, source: Source, paths: ResultPaths, plan: Plan) -> None:
        record, contents = state.record, source.contents
        record.block_size, record.n_expected = plan.block_size, contents.n_snapshots
        source.prepare(plan.threads, plan.window)
        done = state.factor.n_snapshots
        require_same_values(source, record.settings, done, plan, self.team, self.console)

        def on_fallback(plan: Plan) -> None:
            self._before.take_up(plan, source.contents, record, state.factor.size, paths)

        Loop(
            state,
            source,
            paths,
            plan,
            self.resources,
            self.pacing,
            self.console,
            self.on_every,
            on_fallback,
        ).run()
        source.prepare(1, 0)
        if not self.console.quiet:
            if text := precision_warning(record.settings, contents, state.factor, plan.pieces):
                self.console.warn(text)

    def _solve(self, state: RunState, paths: ResultPaths) -> Result | None:
        """On the root only."""

        def attempt() -> Result:
            run = state.as_run(paths.handle, self.resources.memory)
            try:
                return Result(**vars(run), solution=solve_run(run))
            except SdmdError as error:
                raise (UsageError if isinstance(error, UsageError) else SdmdError)(
                    f"{paths.handle}: {error}. The snapshots are saved; to solve again without "
                    f"reading them, give that option to: sdmd resume {quoted(paths.handle)}"
                ) from None

        return self.team.on_root(attempt)

    def _conclude(
        self, state: RunState, paths: ResultPaths, result: Result | None
    ) -> Result | None:
        try:
            state.write_results(paths, result.solution if result else None)
        except Stopped:
            reason = next(filter(None, self.team.gather(STOP.reason())))
            stopped = stopped_by(
                reason,
                f". All snapshots are saved in {paths.handle}, but its modes and spectrum are "
                "missing or out of date. To write the modes, run:\n  "
                + resume_command(paths, self.team, self.resources.as_options()),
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
            raise read_differently(error, paths.handle) from None
        raise
