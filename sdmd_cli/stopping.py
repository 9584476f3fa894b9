"""Requests to stop: signals and --max-time. This loads nothing heavy, so it can be armed first."""

import contextlib
import signal
import time
from collections.abc import Iterator
from types import FrameType

from sdmd_cli.errors import Interrupted, Stopped

INTERRUPT, TIME_LIMIT = "Ctrl-C", "--max-time"
# SLURM and PBS send the first two, LSF and Grid Engine the third, and a closed terminal the last.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP)
ALL_SIGNALS = (*STOP_SIGNALS, signal.SIGINT)
# Work that ends this soon after a request to stop is not given up.
GRACE_SECONDS = 2.0


def hold_signals() -> None:
    """Keep signals waiting until it is known whether the command can save its work."""
    signal.pthread_sigmask(signal.SIG_BLOCK, ALL_SIGNALS)


def release_signals() -> None:
    """Deliver the signals that were held, and those to come."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, ALL_SIGNALS)


def ignore_signals() -> None:
    """Ignore signals from now on, so that a late one cannot replace the exit status."""
    for number in ALL_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


class StopRequest:
    """Whether the process has been asked to stop, and why.

    Signal handlers only take note, so a second signal cannot spoil a checkpoint being written.
    """

    has_progress = False  # whether this process has taken in a block
    _deadline: float | None = None
    _signal: str | None = None
    _seen_at: float | None = None
    _is_over = False

    def listen(self, max_time: float | None) -> None:
        """Start the clock of --max-time, and take signals as requests to stop."""
        self._signal = self._seen_at = None
        self.has_progress = self._is_over = False
        self._deadline = None if max_time is None else time.monotonic() + max_time
        for number in STOP_SIGNALS:
            is_under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
            if not is_under_nohup:
                signal.signal(number, self._record_signal)

    def reason(self) -> str | None:
        """Return the name of what asked to stop, or None if nothing has."""
        is_late = self._deadline is not None and time.monotonic() >= self._deadline
        return self._signal or (TIME_LIMIT if is_late else None)

    def is_set(self) -> bool:
        """Tell whether a wait for data should end."""
        return self._is_over or self.reason() is not None

    def raise_if_overdue(self) -> None:
        """Break off long work, by raising `Stopped`, once a request has waited long enough.

        --max-time waits for the first block, or a short limit would requeue a job for ever.
        """
        reason = self.reason()
        if reason and (self.has_progress or reason != TIME_LIMIT):
            self._seen_at = self._seen_at or time.monotonic()
            if time.monotonic() - self._seen_at > GRACE_SECONDS:
                raise stopped_by(reason, ". Run the same command again to go on.")

    def release_readers(self) -> None:
        """Let a thread that still waits for data give up, as the loop is over."""
        self._is_over = True

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Make Ctrl-C wait for the checkpoint like the other signals, while work is unsaved."""
        previous = signal.signal(signal.SIGINT, self._record_signal)
        try:
            yield
        finally:
            if self._signal != INTERRUPT:
                signal.signal(signal.SIGINT, previous)

    def _record_signal(self, number: int, frame: FrameType | None) -> None:
        name = INTERRUPT if number == signal.SIGINT else signal.Signals(number).name
        self._signal = self._signal or name


# Signals belong to the whole process, so there is one of these. Only `run` and `resume` listen.
STOP = StopRequest()


def stopped_by(reason: str | None, rest: str) -> Stopped:
    """Return the error that ends a stopped run; `rest` continues its first sentence."""
    return (Interrupted if reason == INTERRUPT else Stopped)(f"Stopped by {reason}{rest}")
