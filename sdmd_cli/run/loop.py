"""The loop that run and resume share: update, checkpoint, and stop when asked to."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from sdmd_cli.console import bytes_text
from sdmd_cli.core.solve.dmd import require_data
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import BasisFullError, HistoryError, SdmdError, Stopped
from sdmd_cli.run.context import RunContext
from sdmd_cli.run.missing import MissingValuesError
from sdmd_cli.run.passes import Pass
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.state import RunState
from sdmd_cli.run.store import Block
from sdmd_cli.sources.protocol import Source
from sdmd_cli.stopping import STOP, stopped_by

Reporter = Callable[[RunMetadata, Factor], None]


@dataclass
class Loop:
    """Takes the blocks of a source into a state, and saves that as time and signals demand."""

    state: RunState
    source: Source
    plan: Plan
    context: RunContext
    on_every: Reporter
    _must_move_to_disk: bool = False
    _saved_at: float = 0.0
    _save_has_failed: bool = False
    _n_filled: int = 0
    _n_ignored: int = 0
    _zeros_from: int | None = None  # the snapshot after the last that is not all 0

    def run(self) -> None:
        """Stream to the end and save; or save what is good and raise, with the way to go on."""
        state, context = self.state, self.context
        started = self._saved_at = time.monotonic()
        with STOP.deferring_interrupts():
            try:
                context.comm.on_root(lambda: state.open_log(context.paths.checkpoint.parent))
                reason = self._stream()
                state.keep_history_within_bound(more_to_come=False)
            except SdmdError as error:
                raise self._save_and_advise(error) from None
            finally:
                STOP.release_readers()
            context.console.detail(f"Streaming took {time.monotonic() - started:.3f} s.")
            self._report_replacements()
            if not reason:
                context.comm.collective(self._require_data)
                self._warn_of_trailing_zeros()
                state.metadata.complete = True
            try:
                self._save(even_if_unchanged=not reason)
            except SdmdError as error:
                raise self._save_and_advise(error) from None
            if reason:
                raise self._stopped_error(reason)

    def _stream(self) -> str | None:
        """Take in all blocks, moving the basis to disk if need be; return why it stopped early."""
        state, context = self.state, self.context
        before = state.factor.n_snapshots
        try:
            reason = self._take_blocks()
            if not reason and self._must_move_to_disk and (plan := self.plan.fallback):
                context.adopt_plan(plan, self.source.contents, state.metadata, state.factor.size)
                state.move_to_disk(plan)
                self.source.prepare(plan.threads, plan.window)
                self.plan, self._must_move_to_disk = plan, False
                reason = self._take_blocks()
            if not reason:
                state.sketch_basis()
        except Stopped:  # a sweep on disk was given up
            reason = next(filter(None, context.comm.gather(STOP.reason())))
            if state.factor.n_snapshots == before:
                context.console.warn(
                    "not one block was finished; allow more time, or give a smaller --block-size"
                )
        except BasisFullError as full:
            raise BasisFullError(
                f"with --max-rank none {full}, more than {bytes_text(self.plan.budget)} of memory "
                "can work with; resume with more --memory, or run with a number for --max-rank"
            ).on_all_ranks() from None
        return reason

    def _take_blocks(self) -> str | None:
        """Take in blocks until the end, a full basis or a request to stop, which is returned."""
        state, comm, every = self.state, self.context.comm, self.context.schedule.every
        done, total = state.factor.n_snapshots, self.source.contents.n_snapshots
        # What has left a pipe cannot be read again, so after a request to stop the block that
        # was read ahead is still taken in. A live source may also be silent for long.
        is_live = total is None
        idle = self._save_if_due if is_live else lambda: None

        def reads_on() -> bool:
            """Say no if the block in hand and the next might overfill a basis that can move."""
            coming = min(2 * self.plan.block_size, inf if total is None else total - done)
            may_overfill = state.factor.size + coming > self.plan.capacity
            self._must_move_to_disk = bool(self.plan.fallback) and may_overfill
            return not (self._must_move_to_disk or (is_live and STOP.is_set()))

        reading = Pass(self.source, state.store, done, state.fingerprint, every, reads_on, idle)
        try:
            with reading.blocks() as blocks:
                for block in blocks:
                    self._update(block)
                    done = state.factor.n_snapshots
                    if every and done % every == 0:
                        comm.on_root(lambda: self.on_every(state.metadata, state.factor))
                    if done == total:
                        self._must_move_to_disk = False
                        return None
                    reason = next(filter(None, comm.gather(STOP.reason())), None)
                    if reason and not is_live:
                        return str(reason)
                    self._save_if_due()
        except SdmdError:
            # A signal to a whole pipeline also cuts the writer off in mid-snapshot.
            if not (STOP.is_set() and state.metadata.settings.reading.is_stream):
                raise
        return STOP.reason() if is_live else None

    def _update(self, block: Block) -> None:
        """Take in a block, and keep count of what its masking found."""
        state, metadata, first = self.state, self.state.metadata, block.snapshots.start
        # Before the block and not after it, so that a failure leaves a state that can be saved.
        state.comm.on_root(lambda: state.keep_history_within_bound(more_to_come=True))
        found = state.update(block)
        STOP.has_progress = True
        metadata.complete = False
        metadata.take_times_from(self.source.contents, state.factor.n_snapshots)
        if first == 0 and found.n_masked:
            self.context.console.say(f"Masked: {found.n_masked:,} of {metadata.n_points:,} points.")
        if found.last_not_zero >= 0 or self._zeros_from is None:
            self._zeros_from = first + found.last_not_zero + 1
        self._n_filled += found.n_filled
        if metadata.settings.missing == "previous":
            self._n_ignored = max(self._n_ignored, found.n_appeared)

    def _require_data(self) -> None:
        """Refuse a record without a pair of snapshots to fit, with the likely cause."""
        factor, contents = self.state.factor, self.source.contents
        try:
            require_data(factor)
        except SdmdError as error:
            hint = ""
            if contents.loses_range and not factor.size:
                hint = "; or if its values are below 1e-38, use --precision double"
            elif factor.n_snapshots == 1 and "one snapshot" in contents.label:
                hint = "; if that array holds many, give --time-axis"
            raise SdmdError(f"{contents.label}: {error}{hint}") from None

    def _warn_of_trailing_zeros(self) -> None:
        """Warn of zeros at the end: space that was never written reads so, and HDF5 cannot tell."""
        metadata, count = self.state.metadata, self.state.factor.n_snapshots
        start = max(self.context.comm.gather(self._zeros_from or 0))
        if not 0 < start < count:
            return
        first, last = metadata.number_in_archive(start), metadata.number_in_archive(count - 1)
        which = f"snapshots {first} to {last} are" if last > first else f"snapshot {last} is"
        reading = metadata.settings.reading
        stop = first - first % 2 if reading.pairs and not reading.is_split else first
        self.context.console.warn(
            f"{which} all 0, like space that was never written, which makes every mode seem to "
            f"decay; to end the record before, run again with --stop {stop} --overwrite"
        )

    def _report_replacements(self) -> None:
        console, policy = self.context.console, self.state.metadata.settings.missing
        if self._n_filled:
            console.note(f"{self._n_filled:,} missing values were replaced (--missing {policy})")
        if self._n_ignored:
            console.warn(
                f"{self._n_ignored:,} points or more stay masked though they have values "
                "later, as there was no previous value to repeat at the start"
            )

    def _save_if_due(self) -> None:
        is_due = time.monotonic() - self._saved_at >= self.context.schedule.checkpoint_every
        if self.context.comm.gather(is_due)[0]:
            self._save()

    def _save(self, even_if_unchanged: bool = False) -> None:
        """Write the checkpoint, if the state has snapshots that the one in its place lacks."""
        state, paths = self.state, self.context.paths
        in_place = 0 if state.is_new_here else state.n_saved or 0
        if state.factor.n_snapshots > in_place or even_if_unchanged:
            self._save_has_failed = True
            state.save(paths)
            self._save_has_failed, self._saved_at = False, time.monotonic()
            self.context.console.detail(f"Saved {state.n_saved} snapshots in {paths.checkpoint}.")

    def _save_and_advise(self, error: SdmdError) -> SdmdError:
        """Save the good blocks, and return the error with what is saved and how to go on."""
        if self.context.comm.size > 1 and not error.on_all_workers:
            return error
        text = f"{error}."
        if not self._save_has_failed:
            try:
                self._save()
            except SdmdError as failure:
                text += f"\n{failure}."
        if self.state.n_saved:
            text += f"\n{self._how_to_go_on(error)}"
        elif isinstance(error, MissingValuesError):
            text += " To fill them in, give --missing previous or --missing zero; or use --mask."
        extended = SdmdError(text)
        extended.on_all_workers = error.on_all_workers
        return extended

    def _stopped_error(self, reason: str) -> SdmdError:
        text = " before any snapshot was taken in; there is nothing to resume."
        rest = f". {self._how_to_go_on()}" if self.state.n_saved else text
        return stopped_by(reason, rest).on_all_ranks()

    def _how_to_go_on(self, error: SdmdError | None = None) -> str:
        """Say which snapshots are saved, and give the command that goes on from them."""
        context, count = self.context, self.state.n_saved or 0
        number = self.state.metadata.number_in_archive
        text = f"Snapshots {number(0)} to {number(count - 1)} are saved in "
        text += f"{context.paths.result_path}."
        how, options = "To go on", ""
        if self.state.metadata.settings.reading.is_stream:
            text += f" The stream has to start again at snapshot {number(count)}."
            options += " -"
        if context.schedule.follow:
            options += " --follow"
        if not isinstance(error, BasisFullError):
            options += context.resources.as_options()
        if isinstance(error, HistoryError):
            options += error.remedy
        if isinstance(error, MissingValuesError):
            how += " and repeat the last valid value (or use --missing zero)"
            options += " --missing previous"
        return f"{text} {how}, run:\n  {context.resume_command(options)}"
