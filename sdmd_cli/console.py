"""Messages and progress, on standard error."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from sdmd_cli.notes import Note, WarningNote

LOG_INTERVAL_SECONDS = 30


class Console:
    """Says things to the user, unless told to be quiet."""

    def __init__(self, quiet: bool = False, verbose: bool = False) -> None:
        self.quiet, self._verbose = quiet, verbose
        self._bar: Any = None

    def say(self, text: str) -> None:
        if self.quiet:
            return
        # A closed or full log must not end a run.
        with contextlib.suppress(OSError):
            if self._bar is not None:
                self._bar.write(text, file=sys.stderr)
            else:
                print(text, file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        self.tell(Note(text))

    def warn(self, text: str) -> None:
        self.tell(WarningNote(text))

    def tell(self, note: Note) -> None:
        self.say(f"{'Warning' if isinstance(note, WarningNote) else 'Note'}: {note.text}.")

    def detail(self, text: str) -> None:
        if self._verbose:
            self.say(text)

    @contextlib.contextmanager
    def progress(self, done: int, total: int | None) -> Iterator["Progress"]:
        """A bar on a terminal; elsewhere an occasional line."""
        if not self.quiet and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(
                initial=done, total=total, unit=" snapshots", leave=False, dynamic_ncols=True
            )
        try:
            yield Progress(self, self._bar, done, total)
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


class Progress:
    def __init__(self, console: Console, bar: Any, done: int, total: int | None) -> None:
        self._console, self._bar, self._first, self._total = console, bar, done, total
        self._started = self._logged = time.monotonic()

    def reach(self, done: int) -> None:
        now = time.monotonic()
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif now - self._logged >= LOG_INTERVAL_SECONDS:
            from tqdm import tqdm

            self._logged, rate = now, (done - self._first) / (now - self._started)
            text = f"{done} snapshots, {rate:.3g} a second"
            if self._total:
                left = tqdm.format_interval((self._total - done) / rate)
                text = f"{done} of {self._total} snapshots, {rate:.3g} a second, {left} left"
            self._console.say(text)


def bytes_text(count: float) -> str:
    """In the form that --memory takes, rounded up."""
    for power, unit in enumerate("KMGTPE", 1):
        scaled = count / 1024**power
        if scaled < 1000 or unit == "E":
            return (
                f"{-(-scaled * 10 // 1) / 10:g}{unit}"
                if scaled < 10
                else f"{-(-scaled // 1):.0f}{unit}"
            )
    raise AssertionError


def percent_text(fraction: float) -> str:
    percent = 100 * fraction
    return "over 99.9999%" if 99.9999 < percent < 100 else f"{percent:.6g}%"
