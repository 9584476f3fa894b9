"""Requests to stop: signals and the time limit. Loads nothing heavy, so it can be armed first."""

import contextlib
import signal
import time
from collections.abc import Iterator
from types import FrameType

from sdmd_cli.errors import Interrupted, Stopped

INTERRUPT = "Ctrl-C"
# Work that ends this soon after a request to stop is not given up.
GRACE_SECONDS = 2.0


class StopRequest:
    """Handlers only take note, so a second signal cannot spoil the checkpoint being written."""

    def __init__(self, max_time: float | None) -> None:
        self._deadline = None if max_time is None else time.monotonic() + max_time
        self._reason: str | None = None
        self._seen_at: float | None = None
        self._is_over = False
        for number in signal.SIGTERM, signal.SIGUSR1:
            signal.signal(number, self._note)

    def reason(self) -> str | None:
        if not self._reason and self._deadline is not None and time.monotonic() >= self._deadline:
            self._reason = "--max-time"
        return self._reason

    def is_set(self) -> bool:
        return self._is_over or self.reason() is not None

    def require_time(self) -> None:
        """For long work that can be given up: raise if a request has waited long enough."""
        if reason := self.reason():
            self._seen_at = self._seen_at or time.monotonic()
            if time.monotonic() - self._seen_at > GRACE_SECONDS:
                raise stopped_by(reason, ". Run the same command again to go on.")

    def release_readers(self) -> None:
        """The loop is over; a thread that still waits for data may give up."""
        self._is_over = True

    @staticmethod
    def ignore_from_now_on() -> None:
        """As it exits, Python puts back the default action of handled signals, which is to die;
        a late signal would then replace the exit status."""
        for number in signal.SIGTERM, signal.SIGUSR1, signal.SIGINT:
            signal.signal(number, signal.SIG_IGN)

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """While there is unsaved work, Ctrl-C waits for the checkpoint like the other signals."""
        previous = signal.signal(signal.SIGINT, self._note)
        try:
            yield
        finally:
            if self._reason != INTERRUPT:
                signal.signal(signal.SIGINT, previous)

    def _note(self, number: int, frame: FrameType | None) -> None:
        name = INTERRUPT if number == signal.SIGINT else signal.Signals(number).name
        self._reason = self._reason or name


def stopped_by(reason: str | None, rest: str) -> Stopped:
    return (Interrupted if reason == INTERRUPT else Stopped)(f"Stopped by {reason}{rest}")
