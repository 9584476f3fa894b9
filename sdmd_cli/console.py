"""Messages and progress, on standard error."""

import contextlib
import sys
import time
from collections.abc import Iterator
from math import ceil
from typing import Any

from sdmd_cli.notes import Note, WarningNote

LOG_INTERVAL_SECONDS = 30


class Console:
    """The place where messages to the user are printed, unless they have asked for quiet."""

    def __init__(self, quiet: bool = False, verbose: bool = False) -> None:
        self.quiet, self._verbose = quiet, verbose
        self._bar: Any = None

    def say(self, text: str) -> None:
        """Print a line to standard error, above the progress bar if there is one."""
        if self.quiet:
            return
        # A closed or full log must not end a run.
        with contextlib.suppress(OSError):
            if self._bar is not None:
                self._bar.write(text, file=sys.stderr)
            else:
                print(text, file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        """Print the text as a note."""
        self.tell(Note(text))

    def warn(self, text: str) -> None:
        self.tell(WarningNote(text))

    def tell(self, note: Note) -> None:
        """Print a note or a warning, with that word before it."""
        self.say(f"{'Warning' if isinstance(note, WarningNote) else 'Note'}: {note.text}.")

    def detail(self, text: str) -> None:
        """Print a line only under --verbose."""
        if self._verbose:
            self.say(text)

    @contextlib.contextmanager
    def progress(self, done: int, total: int | None) -> Iterator["Progress"]:
        """Show progress: as a bar on a terminal, and elsewhere as an occasional line."""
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
    """The count of snapshots read, as it is shown during one pass."""

    def __init__(self, console: Console, bar: Any, done: int, total: int | None) -> None:
        self._console, self._bar, self._first, self._total = console, bar, done, total
        self._started = self._logged = time.monotonic()

    def reach(self, done: int) -> None:
        """Show that `done` snapshots have been read in all."""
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
    """Format a number of bytes as --memory takes it, rounded up: 1.5G or 300M."""
    scaled, units = count / 1024, "KMGTPE"
    while scaled >= 1000 and len(units) > 1:
        scaled, units = scaled / 1024, units[1:]
    return f"{ceil(scaled * 10) / 10:g}{units[0]}" if scaled < 10 else f"{ceil(scaled)}{units[0]}"


def percent_text(fraction: float) -> str:
    """Format a fraction as a percentage, which is never rounded up to 100%."""
    percent = 100 * fraction
    return "over 99.9999%" if 99.9999 < percent < 100 else f"{percent:.6g}%"
