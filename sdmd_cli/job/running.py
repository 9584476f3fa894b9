"""Run and resume: how each comes by a state and a source, and what both do with them."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from sdmd_cli.core.factor import Factor
from sdmd_cli.core.solution import Solution, SolveOptions, solve
from sdmd_cli.core.team import Team
from sdmd_cli.errors import Cancelled, Interrupted, RankError, SdmdError, Stopped, UsageError
from sdmd_cli.job.continuity import require_same_archive
from sdmd_cli.job.describe import reading_summary
from sdmd_cli.job.fingerprint import stamp_of
from sdmd_cli.job.inputs import absolute, files_read, is_there
from sdmd_cli.job.loop import Loop, Pacing
from sdmd_cli.job.place import Place, claimed, refuse_to_replace_inputs
from sdmd_cli.job.plan import Plan, Planner, Resources
from sdmd_cli.job.record import RunRecord, Settings, digest_of
from sdmd_cli.job.report import Report, bytes_text, quoted
from sdmd_cli.job.result import Result
from sdmd_cli.job.state import RunState
from sdmd_cli.job.stopping import INTERRUPT, StopRequest
from sdmd_cli.sources.opening import open_source
from sdmd_cli.sources.protocol import Contents, ReadOptions, Source
from sdmd_cli.sources.stream import EmptyStreamError
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.modes import modes_attribute


@dataclass
class Job:
    resources: Resources
    pacing: Pacing
    stop: StopRequest
    report: Report
    team: Team
    on_every: Callable[[RunRecord, Factor], None]

    def run(
        self,
        settings: Settings,
        solving: SolveOptions,
        dt: float | None,
        place: Place,
        overwrite: bool,
    ) -> Result:
        """Start; or go on, if this very run has left a checkpoint."""
        team = self.team
        with claimed(place, team, self.report):
            source = team.together(lambda: self._open(settings.reading, dt))
            inputs = files_read(settings, source)
            team.on_root(lambda: refuse_to_replace_inputs(place.files, inputs))
            stamp = team.gather(team.on_root(lambda: stamp_of(inputs)))[0]
            settings = absolute(settings)
            earlier = team.together(lambda: self._earlier_run(place, settings, stamp, overwrite))
            if earlier:
                record = RunRecord.from_json(earlier.record)
                record.solving, record.given_dt, record.stamp = solving, dt, stamp
                is_done = record.complete and not self.pacing.follow
                return self._go_on(earlier, record, None if is_done else source, place)
            contents = source.contents
            plan = self._plan(contents, settings, source)
            self._introduce(contents, dt, plan)
            identity = digest_of([asdict(settings), stamp])
            record = RunRecord(
                identity, settings, solving, contents.fields, plan.block_size, "", True
            )
            record.given_dt, record.stamp = dt, stamp
            state = team.together(lambda: RunState.fresh(record, contents, plan, team))
            self._stream(state, source, place, plan)
            return self._conclude(state, place, self._solve(state, place))

    def resume(
        self,
        origin: Path,
        place: Place,
        change: Callable[[RunRecord], None],
        has_inputs: bool,
        overwrite: bool,
    ) -> Result:
        """`change` applies the command's options to the stored record."""
        team = self.team
        with claimed(place, team, self.report):
            checkpoint = team.together(lambda: Checkpoint(origin))
            record = RunRecord.from_json(checkpoint.record)
            team.together(lambda: change(record))
            team.on_root(place.require_replaceable)
            if not overwrite:
                team.on_root(lambda: _refuse_other_results(place, record))
            done = checkpoint.factor.n_snapshots
            source = team.together(lambda: self._reopen(record, has_inputs, done))
            if source:
                inputs = files_read(record.settings, source)
                team.on_root(lambda: refuse_to_replace_inputs(place.files, inputs))
                record.stamp = team.gather(team.on_root(lambda: stamp_of(inputs)))[0]
                record.settings = absolute(record.settings)
            return self._go_on(checkpoint, record, source, place)

    def _open(self, reading: ReadOptions, dt: float | None, consumed: int = 0) -> Source:
        if self.team.size > 1 and (reading.is_stream or self.pacing.follow):
            raise UsageError("--mpi reads finished files; it takes neither a pipe nor --follow")
        try:
            return open_source(
                replace(reading, dt_is_given=dt is not None),
                cancelled=self.stop.is_set,
                follow=self.pacing.follow,
                idle_timeout=self.pacing.idle_timeout,
                consumed=consumed,
            )
        except Cancelled:
            reason = self.stop.reason()
            raise (Interrupted if reason == INTERRUPT else Stopped)(
                f"Stopped by {reason} before any snapshot came; run the same command again."
            ) from None

    def _reopen(self, record: RunRecord, has_inputs: bool, done: int) -> Source | None:
        """None if there is nothing more to read, and the state is only to be solved again."""
        reading = record.settings.reading
        if record.merged:
            if has_inputs or self.pacing.follow:
                raise SdmdError(
                    "a merged result takes in no more snapshots; run over the new ones, and merge"
                )
            return None
        if not has_inputs and record.complete and not self.pacing.follow:
            if reading.is_stream:
                return None
            if not all(map(is_there, reading.inputs)):
                self.report.note("the archive is gone, so the finished run is only solved again")
                return None
        if not has_inputs and reading.is_stream:
            raise SdmdError(
                f"this run read a pipe; send the snapshots from {record.number_in_archive(done)} "
                "on to sdmd resume CHECKPOINT -, or send nothing (< /dev/null) to end it here"
            )
        if not has_inputs and not all(map(is_there, reading.inputs)) and not self.pacing.follow:
            gone = next(each for each in reading.inputs if not is_there(each))
            raise SdmdError(f"{gone} is gone; give its new path: sdmd resume CHECKPOINT INPUT")
        try:
            # A negative --start was counted from the end as it was then.
            return self._open(replace(reading, start=record.placement.start), record.given_dt, done)
        except EmptyStreamError:
            record.complete = True
            return None

    def _earlier_run(
        self, place: Place, settings: Settings, stamp: str, overwrite: bool
    ) -> Checkpoint | None:
        """The checkpoint to go on from, if it is of this very run."""
        if overwrite:
            place.require_replaceable()
            return None
        if not place.checkpoint.exists():
            if place.stale_files():
                raise SdmdError(
                    f"{place.directory} holds the results of another run; give --overwrite to "
                    "replace them, sdmd resume to go on with that run, or another -o"
                )
            return None
        checkpoint = Checkpoint(place.checkpoint)
        record = RunRecord.from_json(checkpoint.record)
        if record.merged:
            cause = "a merged result"
        elif differences := record.settings.differences(settings):
            cause = f"a run with other {' and '.join(differences)}"
        elif settings.reading.is_stream:
            cause = "a run on a stream, which cannot be told from this one"
        elif stamp != record.stamp and not self.pacing.follow:
            cause = "a run whose input files have since changed in size or modification time"
        else:
            _refuse_other_results(place, record)
            return checkpoint
        raise SdmdError(
            f"{place.handle} holds {cause}. To go on with that run, use sdmd resume "
            f"{quoted(place.handle)}; to replace it, add --overwrite; or choose another -o"
        )

    def _go_on(
        self, checkpoint: Checkpoint, record: RunRecord, source: Source | None, place: Place
    ) -> Result:
        team, factor = self.team, checkpoint.factor
        stored = Contents(str(place.handle), record.fields, factor.rows.dtype, factor.precision)
        stored.n_snapshots = factor.n_snapshots
        contents = source.contents if source else stored
        plan = self._plan(contents, record.settings, source, factor.size, record.block_size)
        if source:
            self._introduce(contents, record.given_dt, plan)
            source.prepare(plan.threads, plan.window)
            require_same_archive(source, record, factor, plan.block_size, team, place)
            factor.precision = max(factor.precision, contents.precision)
        state = team.together(lambda: RunState.load(checkpoint, record, plan, team))
        checkpoint.close()
        if source and contents.n_snapshots != factor.n_snapshots:
            self.report.say(
                f"Going on from snapshot {record.number_in_archive(factor.n_snapshots)}."
            )
            self._stream(state, source, place, plan)
            return self._conclude(state, place, self._solve(state, place))
        self.report.say(
            f"All {factor.n_snapshots:,} snapshots are in {place.handle}; solving again."
        )
        record.complete = True
        solution = self._solve(state, place)
        has_moved = checkpoint.path.resolve() != place.checkpoint.resolve()
        if has_moved or digest_of(record.to_json()) != digest_of(checkpoint.record):
            state.save(place)
        return self._conclude(state, place, solution)

    def _plan(
        self,
        contents: Contents,
        settings: Settings,
        source: Source | None,
        held: int = 0,
        earlier_block_size: int | None = None,
    ) -> Plan:
        def own_plan() -> Plan:
            planner = Planner(contents, settings, self.resources, self.team, source, held)
            return planner.plan(earlier_block_size)

        plan = self.team.together(own_plan)
        block_sizes, capacities = zip(
            *self.team.gather([plan.block_size, plan.capacity]), strict=True
        )
        return replace(plan, block_size=min(block_sizes), capacity=min(capacities))

    def _introduce(self, contents: Contents, dt: float | None, plan: Plan) -> None:
        self.report.say(f"Reading {reading_summary(contents, dt)}.")
        for note in [*contents.notes, *plan.notes]:
            self.report.note(note)
        self.report.detail(
            f"Plan: blocks of {plan.block_size}, {self.team.size} × {plan.threads} threads, "
            f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.budget)} of memory."
        )

    def _stream(self, state: RunState, source: Source, place: Place, plan: Plan) -> None:
        record, contents = state.record, source.contents
        record.block_size, record.n_expected = plan.block_size, contents.n_snapshots
        record.time_unit = contents.time_unit or record.time_unit
        if not state.factor.n_snapshots:
            record.start_time, record.placement = contents.start_time, contents.placement
        source.prepare(plan.threads, plan.window)
        Loop(state, source, place, plan, self.pacing, self.stop, self.report, self.on_every).run()
        source.prepare(1, 0)

    def _solve(self, state: RunState, place: Place) -> Solution:
        record = state.record

        def attempt() -> Solution:
            try:
                return solve(state.factor, record.settings.max_rank, record.solving)
            except RankError as error:
                raise SdmdError(
                    f"{place.handle}: {error}. The snapshots are saved; to solve again without "
                    f"reading them, give that option to: sdmd resume {quoted(place.handle)}"
                ) from None

        return state.solved_on_root(attempt)

    def _conclude(self, state: RunState, place: Place, solution: Solution) -> Result:
        state.write_results(place, solution)
        return Result(state.record, state.factor, solution)


def _refuse_other_results(place: Place, record: RunRecord) -> None:
    owners = [modes_attribute(place.modes, "run_id") or record.run_id]
    if place.checkpoint.exists():
        owners.append(Checkpoint(place.checkpoint).record["run_id"])
    if set(owners) != {record.run_id}:
        raise SdmdError(
            f"{place.directory} holds the results of another run; give --overwrite to replace "
            "them, or another -o"
        )
