"""The one loop that run and resume share: read ahead, update, checkpoint, stop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf

import numpy as np

from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.solve.dmd import require_data
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import (
    BasisFullError,
    HistoryError,
    NotFiniteError,
    SdmdError,
    Stopped,
)
from sdmd_cli.quoting import quoted
from sdmd_cli.run import missing
from sdmd_cli.run.blocks import Block
from sdmd_cli.run.missing import Masking, MissingCounts
from sdmd_cli.run.resources.plan import Plan, Resources
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.state import RunState
from sdmd_cli.sources.protocol import Source
from sdmd_cli.stopping import STOP, stopped_by
from sdmd_cli.storage.atomic import writing


@dataclass(frozen=True)
class Schedule:
    """When to save, to report and to give up waiting."""

    checkpoint_every: float = 300.0
    follow: bool = False
    idle_timeout: float | None = None
    every: int | None = None


@dataclass
class Loop:
    """Takes the blocks of a source into a state, and saves that as time and signals demand."""

    state: RunState
    source: Source
    paths: ResultPaths
    plan: Plan
    resources: Resources
    schedule: Schedule
    console: Console
    on_every: Callable[[RunMetadata, Factor], None]
    on_fallback: Callable[[Plan], None]  # before the basis moves to disk; it may refuse
    _is_cramped: bool = False
    n_filled: int = 0
    n_ignored: int = 0
    saved_at: float = 0.0
    zeros: missing.ZeroTail = field(default_factory=missing.ZeroTail)

    def run(self) -> None:
        """Stream to the end and save; or save what is good and raise, with the way to go on."""
        state, comm = self.state, self.state.comm
        started = self.saved_at = time.monotonic()
        with STOP.deferring_interrupts():
            try:
                comm.on_root(lambda: state.open_log(self.paths.checkpoint.parent))
                reason = self._stream()
                state.keep_history_within_bound(self.console, more_to_come=False)
            except SdmdError as error:
                raise self._after_error(error) from None
            finally:
                STOP.release_readers()
            self.console.detail(f"Streaming took {time.monotonic() - started:.3f} s.")
            self._report_replacements()
            if not reason:
                comm.collective(self._require_data)
                if warning := self.zeros.warning(state.metadata, state.factor.n_snapshots, comm):
                    self.console.warn(warning)
                state.metadata.complete = True
            try:
                (self._save_progress if reason else self._save)()
            except SdmdError as error:
                raise self._after_error(error) from None
            if reason:
                raise self._stopped(reason)

    def _stream(self) -> str | None:
        """Returns why it stopped early, if it did."""
        state, comm = self.state, self.state.comm
        before = state.factor.n_snapshots
        try:
            reason = self._take_blocks()
            if not reason and self._is_cramped and (plan := self.plan.fallback):
                self.on_fallback(plan)
                state.move_to_disk(plan)
                self.source.prepare(plan.threads, plan.window)
                self.plan, self._is_cramped = plan, False
                reason = self._take_blocks()
        except Stopped:  # a block on disk was given up
            reason = next(filter(None, comm.gather(STOP.reason())))
            if state.factor.n_snapshots == before:
                self.console.warn(
                    "not one block was finished; allow more time, or give a smaller --block-size"
                )
        return reason

    def _take_blocks(self) -> str | None:
        state, comm, total = self.state, self.state.comm, self.source.contents.n_snapshots
        done = state.factor.n_snapshots
        reader = state.store.blocks(self.source, done, state.fingerprint, self.schedule.every)
        # What has left a pipe cannot be read again, so after a request to stop the block that
        # was read ahead is still taken in. A live source may also be silent for long.
        is_live = total is None
        idle = self._save_if_due if is_live else lambda: None

        def reads_on() -> bool:
            """Not if the block in hand and the next might overfill a basis that can move on."""
            coming = min(2 * self.plan.block_size, inf if total is None else total - done)
            is_cramped = state.factor.size + coming > self.plan.capacity
            self._is_cramped = bool(self.plan.fallback) and is_cramped
            return not (self._is_cramped or (is_live and STOP.is_set()))

        try:
            with self.console.progress(done, total) as progress:
                while block := comm.collective(lambda: reader.take(reads_on, idle)):
                    comm.on_root(self._tend_history)
                    self._absorb(block)
                    STOP.has_progress = True
                    done = state.factor.n_snapshots
                    progress.reach(done)
                    if self.schedule.every and done % self.schedule.every == 0:
                        comm.on_root(lambda: self.on_every(state.metadata, state.factor))
                    if done == total:
                        self._is_cramped = False
                        return None
                    reason = next(filter(None, comm.gather(STOP.reason())), None)
                    if reason and not is_live:
                        return str(reason)
                    self._save_if_due()
        except SdmdError:
            # A signal to a whole pipeline also cuts the writer off in mid-snapshot.
            if not (is_live and STOP.is_set() and self.state.metadata.settings.reading.is_stream):
                raise
        finally:
            reader.close()
        return STOP.reason() if is_live else None

    def _tend_history(self) -> None:
        """Before a block and not after it, so that a failure leaves a state that can be saved."""
        self.state.keep_history_within_bound(self.console, more_to_come=True)
        if log := self.state.engine.log:
            with writing(self.paths.checkpoint.parent):
                log.close_if_full()

    def _absorb(self, block: Block) -> None:
        state, metadata, comm = self.state, self.state.metadata, self.state.comm
        policy, found = metadata.settings.missing, MissingCounts()

        def check(own: MissingCounts) -> None:
            nonlocal found
            counts = comm.sum(np.array([own.n_filled, own.n_appeared, own.n_masked], float))
            n_filled, n_appeared, n_masked = map(int, counts)
            found = replace(own, n_filled=n_filled, n_appeared=n_appeared, n_masked=n_masked)
            if error := self._unusable(block, found):
                raise _on_all_workers(error)

        with state.store.taking(block, Masking(policy, block.first == 0, check)) as values:
            try:
                state.engine.absorb(values, block.follows_previous, block.times)
            except NotFiniteError:
                counts = state.store.over_block(values, partial(missing.count_not_finite, metadata))
                raise _on_all_workers(
                    missing.not_finite(
                        comm.sum(counts), block, self.source, metadata, found.n_masked
                    )
                ) from None
            except BasisFullError as full:
                raise _on_all_workers(
                    BasisFullError(
                        f"with --max-rank none {full}, more than {bytes_text(self.plan.budget)} of "
                        "memory can work with; resume with more --memory, or run with a number "
                        "for --max-rank"
                    )
                ) from None
        if block.first == 0 and found.n_masked:
            self.console.say(f"Masked: {found.n_masked:,} of {metadata.n_points:,} points.")
        self.zeros.look_at(block.first, found)
        state.factor.n_points = metadata.n_points - found.n_masked
        state.fingerprint.add(found.digests)
        metadata.complete = False
        metadata.take_times_from(self.source.contents, state.factor.n_snapshots)
        self.n_filled += found.n_filled
        self.n_ignored = max(self.n_ignored, found.n_appeared * (policy == "previous"))

    def _unusable(self, block: Block, found: MissingCounts) -> SdmdError | None:
        metadata = self.state.metadata
        is_strict = metadata.settings.missing == "error"
        if found.n_appeared and is_strict:
            start = block.first + max(self.state.comm.gather(found.last_to_appear))
            return missing.appeared(found.n_appeared, start, block, self.source, metadata)
        if found.n_masked == metadata.n_points:
            return SdmdError(
                f"{self.source.locate(0, 0)}: every point is masked, or is NaN or a fill value in "
                f"snapshot {metadata.number_in_archive(0)}; check the field and --mask, or "
                "begin later with --start"
            )
        return None

    def _require_data(self) -> None:
        try:
            require_data(self.state.factor)
        except SdmdError as error:
            contents = self.source.contents
            is_lone_array = self.state.factor.n_snapshots == 1 and "one snapshot" in contents.label
            hint = "; if that array holds many, give --time-axis" if is_lone_array else ""
            if contents.loses_range and not self.state.factor.size:
                hint = "; or if its values are below 1e-38, use --precision double"
            raise SdmdError(f"{contents.label}: {error}{hint}") from None

    def _save_if_due(self) -> None:
        is_due = time.monotonic() - self.saved_at >= self.schedule.checkpoint_every
        if self.state.comm.gather(is_due)[0]:
            self._save_progress()

    def _save_progress(self) -> None:
        state = self.state
        if state.factor.n_snapshots > (0 if state.is_new_here else state.n_saved or 0):
            self._save()

    def _save(self) -> None:
        try:
            self.state.save(self.paths)
        except SdmdError as error:
            failure = _SaveError(str(error))
            failure.on_all_workers = error.on_all_workers
            raise failure from None
        self.saved_at = time.monotonic()
        self.console.detail(f"Saved {self.state.n_saved} snapshots in {self.paths.checkpoint}.")

    def _report_replacements(self) -> None:
        policy = self.state.metadata.settings.missing
        if self.n_filled:
            self.console.note(
                f"{self.n_filled:,} missing values were replaced (--missing {policy})"
            )
        if self.n_ignored:
            self.console.warn(
                f"{self.n_ignored:,} points or more stay masked though they have values "
                "later, as there was no previous value to repeat at the start"
            )

    def _after_error(self, error: SdmdError) -> SdmdError:
        """Save the good blocks, and add to the message what is saved and how to go on."""
        if self.state.comm.size > 1 and not error.on_all_workers:
            return error
        text, is_missing = f"{error}.", isinstance(error, missing.MissingValuesError)
        if not isinstance(error, _SaveError):
            try:
                self._save_progress()
            except SdmdError as failure:
                text += f"\n{failure}."
        if self.state.n_saved:
            how = (
                "To go on and repeat the last valid value (or use --missing zero)"
                if is_missing
                else "To go on"
            )
            text += f"\n{self._saved()} {how}, run:\n  {self._resume_command(error)}"
            text += " --missing previous" * is_missing
        elif is_missing:
            text += " To fill them in, give --missing previous or --missing zero; or use --mask."
        extended = SdmdError(text)
        extended.on_all_workers = error.on_all_workers
        return extended

    def _stopped(self, reason: str) -> SdmdError:
        text = " before any snapshot was taken in; there is nothing to resume."
        if self.state.n_saved:
            text = f". {self._saved()} To go on, run:\n  {self._resume_command()}"
        return _on_all_workers(stopped_by(reason, text))

    def _saved(self) -> str:
        metadata, count = self.state.metadata, self.state.n_saved or 0
        first, last = metadata.number_in_archive(0), metadata.number_in_archive(count - 1)
        text = f"Snapshots {first} to {last} are saved in {self.paths.result_path}."
        if metadata.settings.reading.is_stream:
            text += (
                f" The stream has to start again at snapshot {metadata.number_in_archive(count)}."
            )
        return text

    def _resume_command(self, error: SdmdError | None = None) -> str:
        is_stream = self.state.metadata.settings.reading.is_stream
        options = " -" * is_stream + " --follow" * self.schedule.follow
        options += self.resources.as_options() * (not isinstance(error, BasisFullError))
        options += error.remedy if isinstance(error, HistoryError) else ""
        return resume_command(self.paths, self.state.comm, options)


def resume_command(paths: ResultPaths, comm: Communicator, options: str) -> str:
    command = f"sdmd resume {quoted(paths.result_path)}{options}"
    return f"mpiexec -n {comm.size} {command} --mpi" if comm.size > 1 else command


def _on_all_workers(error: SdmdError) -> SdmdError:
    error.on_all_workers = True
    return error


class _SaveError(SdmdError):
    """The checkpoint could not be written, so trying again is no use."""
