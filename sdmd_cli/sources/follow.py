"""An archive that is still being written."""

import time
from collections.abc import Callable
from dataclasses import replace

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import Cancelled, SdmdError, UsageError
from sdmd_cli.sources.archive import Archive, EmptySliceError
from sdmd_cli.sources.discovery.catalog import Catalog, NotYetError
from sdmd_cli.sources.discovery.inputs import Input
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.reader import StoredField
from sdmd_cli.sources.protocol import ChunkLayout, Contents, ReadCost, ReadOptions
from sdmd_cli.sources.selection import Hyperslab
from sdmd_cli.sources.timing.segments import Arrangement, arrange

POLL_SECONDS = 0.1
# A single file that is being written can look damaged for a moment.
PATIENCE_SECONDS = 5


class Follower:
    """The source for `--follow`: an archive that is scanned again as it grows.

    It waits for snapshots until the writer has been idle for too long, or a stop is requested.
    The newest part, which the writer may still be at, is taken only once more follows it or the
    writer has gone idle.
    """

    def __init__(
        self,
        options: ReadOptions,
        cancelled: Callable[[], bool],
        idle_timeout: float | None,
        consumed: int,
    ) -> None:
        self._options, self._cancelled, self._idle_timeout = options, cancelled, idle_timeout
        self._catalog = Catalog(options, remember=True)
        self._inputs = [Input.parse(text) for text in options.inputs]
        self._archive: Archive | None = None
        self._threads = 1
        self._ended = False
        self._last_read: tuple[int, str] | None = None
        self._activity: object = None
        self._active_at = time.monotonic()
        self._error: SdmdError | None = None
        if consumed:
            self._take_up(consumed)
        self.contents = self._open_ended(self._wait_for(1).contents)

    def cost(self, block_size: int) -> ReadCost:
        return replace(self._wait_for(1).cost(block_size), window=0)

    def chunk_layout(self) -> ChunkLayout:
        return self._wait_for(1).chunk_layout()

    def prepare(self, threads: int, window: int) -> None:
        self._threads = threads

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
        """An error among the newest files waits until the good ones before them are taken."""
        try:
            if not self._error:
                self._wait_for(snapshots[-1] + 1)
        except Cancelled:
            pass
        except SdmdError as error:
            self._error = error
        archive = self._archive
        assert archive is not None
        if self._error and _length(archive) <= snapshots[0]:
            raise self._error
        self._require_same_archive(archive)
        self.contents = self._open_ended(archive.contents)
        count = archive.read(snapshots, points, out)
        if count:
            self._last_read = snapshots[count - 1], archive.locate(snapshots[count - 1], 0)
        return count

    def locate(self, snapshot: int, field: int) -> str:
        return self._archive.locate(snapshot, field) if self._archive else self.contents.label

    def _take_up(self, consumed: int) -> None:
        """What an earlier run took in was complete, even if it is still the newest part."""
        self._refresh()
        if _length(self._archive) < consumed:
            self._archive = self._open(self._catalog.scan(), growing=False)
        if _length(self._archive) < consumed:
            raise SdmdError(
                f"{self._options.inputs[0]} has changed: it has {_length(self._archive)} "
                f"snapshots, and {consumed} were read; restore it, or run with --overwrite"
            )

    def _wait_for(self, count: int) -> Archive:
        while True:
            if self._archive and (self._ended or _length(self._archive) >= count):
                return self._archive
            if self._cancelled():
                raise Cancelled
            started = time.monotonic()
            self._refresh()
            if not self._ended and _length(self._archive) < count:
                # Looking at a large directory must not take up the time of the writer's disk.
                time.sleep(min(max(POLL_SECONDS, 3 * (time.monotonic() - started)), 2))

    def _refresh(self) -> None:
        activity = [each.activity() for each in self._inputs]
        changed, self._activity = activity != self._activity, activity
        if changed:
            self._active_at = time.monotonic()
        idle = time.monotonic() - self._active_at
        self._ended = self._idle_timeout is not None and idle > self._idle_timeout
        if self._archive:
            # HDF5 shows a file's growth only once every handle on it has gone.
            self._archive.prepare(1, 0)
        try:
            found = self._catalog.scan(growing=not self._ended)
            archive = self._open(found, growing=not self._ended)
            if self._ended or _length(archive) >= _length(self._archive):
                self._archive = archive
        except (NotYetError, EmptySliceError):
            if self._ended:
                raise
        except UsageError:
            raise
        except SdmdError:
            is_there = any(each is not None for each in activity)
            single = not any(each.is_collection for each in self._inputs)
            if self._ended or (is_there and (not single or idle > PATIENCE_SECONDS)):
                raise
        options = self._options
        if options.stop is not None and self._archive:
            wanted = len(range(options.start or 0, options.stop, options.step))
            self._ended |= _length(self._archive) >= wanted

    def _open(self, found: list[StoredField], growing: bool) -> Archive:
        options = self._options
        if not (first := found[0].refs[0]).reader.can_be_followed:
            raise UsageError(
                f"--follow cannot tell which snapshots of {first.path} are complete; drop it, and "
                "take in later ones with sdmd resume"
            )
        arrangement = arrange(found, options, growing)
        if growing:
            if not any(each.is_collection for each in self._inputs):
                _hold_back_the_end(arrangement, will_end=self._idle_timeout is not None)
            total = sum(segment.count for segment in arrangement.segments)
            stop = min(total, total if options.stop is None else options.stop)
            options = replace(options, stop=stop - stop % 2 * options.pairs)
        archive = Archive(arrangement, found, options)
        archive.prepare(self._threads, 0)
        return archive

    def _require_same_archive(self, archive: Archive) -> None:
        before, now = self.contents, archive.contents
        same = [f.shape for f in before.fields] == [f.shape for f in now.fields]
        same &= before.dtype == now.dtype
        if self._last_read:
            snapshot, label = self._last_read
            same &= snapshot < _length(archive) and archive.locate(snapshot, 0) == label
        if not same:
            raise SdmdError(
                f"{self._options.inputs[0]} changed among the snapshots already taken in, or in "
                "its shape; --follow needs a writer that only adds to the end"
            )

    @staticmethod
    def _open_ended(contents: Contents) -> Contents:
        return replace(contents, n_snapshots=None)


def _length(archive: Archive | None) -> int:
    return (archive.contents.n_snapshots or 0) if archive else 0


def _hold_back_the_end(arrangement: Arrangement, will_end: bool) -> None:
    """In one growing file: leave out steps without chunks, and the last chunk's worth before.

    A writer extends the dataset first and fills it after.
    """
    last = arrangement.segments.pop()
    count = last.count
    for ref, axes in zip(last.refs, arrangement.axes, strict=True):
        variable = OpenFiles().variable(ref)
        chunks = variable.chunks()
        if axes.time is None or not chunks:
            if axes.time is not None and not will_end:
                raise UsageError(f"{ref.label} is not chunked, so it cannot grow; drop --follow")
            count = 0
            continue
        span, end = chunks[axes.time], ref.shape[axes.time]
        if (corners := variable.written_chunks()) is not None:
            end = min(end, max((corner[axes.time] + span for corner in corners), default=0))
        count = min(count, (end - 1) // span * span)
    if count > 0:
        arrangement.segments.append(
            replace(last, count=count, times=last.times and last.times.part(0, count))
        )
    if not arrangement.segments:
        raise NotYetError("no snapshot is complete")
