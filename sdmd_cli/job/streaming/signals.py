"""Requests to stop: signals and the time limit. Loads nothing heavy, so it can be armed first."""

import contextlib
import signal
import time
from collections.abc import Iterator
from types import FrameType

INTERRUPT = "Ctrl-C"


class StopRequest:
    """Handlers only take note, so a second signal cannot spoil the checkpoint being written."""

    def __init__(self, max_time: float | None) -> None:
        self._deadline = None if max_time is None else time.monotonic() + max_time
        self._reason: str | None = None
        for number in signal.SIGTERM, signal.SIGUSR1:
            signal.signal(number, self._note)

    def reason(self) -> str | None:
        if not self._reason and self._deadline is not None and time.monotonic() >= self._deadline:
            self._reason = "--max-time"
        return self._reason

    def is_set(self) -> bool:
        return self.reason() is not None

    def release_readers(self) -> None:
        """The loop is over; a thread that still waits for data may give up."""
        self._reason = self._reason or "the end of the run"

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
