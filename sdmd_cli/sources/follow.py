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
from sdmd_cli.sources.protocol import ChunkLayout, ReadCost, ReadOptions
from sdmd_cli.sources.selection import Hyperslab
from sdmd_cli.sources.timing.segments import Arrangement, arrange

POLL_SECONDS, LONGEST_POLL_SECONDS = 0.1, 2
# A pause is this many times the scan before it, to leave the disk to the writer.
PAUSE_PER_SCAN = 3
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
        (self._input,) = map(Input.parse, options.inputs)
        self._archive: Archive | None = None
        self._threads = 1
        self._ended = False
        self._last_read: tuple[int, str] | None = None
        self._activity: object = None
        self._active_at = time.monotonic()
        self._error: SdmdError | None = None
        if consumed:
            self._resume_after(consumed)
        self.contents = replace(self._wait_for(1).contents, n_snapshots=None)

    def cost(self, block_size: int) -> ReadCost:
        return replace(self._wait_for(1).cost(block_size), window=0)

    def chunk_layout(self) -> ChunkLayout:
        return self._wait_for(1).chunk_layout()

    def prepare(self, threads: int, window: int) -> None:
        self._threads = threads

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
        """Wait for the snapshots and read them. An error waits until those before it are taken."""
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
        self.contents = replace(archive.contents, n_snapshots=None)
        count = archive.read(snapshots, points, out)
        if count:
            self._last_read = snapshots[count - 1], archive.locate(snapshots[count - 1], 0)
        return count

    def locate(self, snapshot: int, field: int) -> str:
        return self._archive.locate(snapshot, field) if self._archive else self.contents.label

    def _resume_after(self, consumed: int) -> None:
        """Scan the archive, taking what an earlier run read as complete even if it is newest."""
        self._rescan()
        if _length(self._archive) < consumed:
            self._archive = self._open(self._catalog.scan(), growing=False)
        if _length(self._archive) < consumed:
            raise SdmdError(
                f"{self._options.inputs[0]} has changed: it has {_length(self._archive)} "
                f"snapshots, and {consumed} were read; restore it, or run with --overwrite"
            )

    def _wait_for(self, count: int) -> Archive:
        """Return the archive once it has so many snapshots, or has ended."""
        while True:
            if self._archive and (self._ended or _length(self._archive) >= count):
                return self._archive
            if self._cancelled():
                raise Cancelled
            started = time.monotonic()
            self._rescan()
            if not self._ended and _length(self._archive) < count:
                pause = PAUSE_PER_SCAN * (time.monotonic() - started)
                time.sleep(min(max(POLL_SECONDS, pause), LONGEST_POLL_SECONDS))

    def _rescan(self) -> None:
        """Look for new snapshots, and note whether the writer has gone idle or --stop is met."""
        if (activity := self._input.activity()) != self._activity:
            self._activity, self._active_at = activity, time.monotonic()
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
            is_there = activity is not None
            if self._ended or (is_there and (self._input.is_collection or idle > PATIENCE_SECONDS)):
                raise
        options = self._options
        if options.stop is not None and self._archive:
            wanted = len(range(options.start or 0, options.stop, options.step))
            self._ended |= _length(self._archive) >= wanted

    def _open(self, found: list[StoredField], growing: bool) -> Archive:
        """Return the archive of the fields found; if `growing`, without what may be unfinished."""
        options = self._options
        if not (first := found[0].refs[0]).reader.can_be_followed:
            raise UsageError(
                f"--follow cannot tell which snapshots of {first.path} are complete; drop it, and "
                "take in later ones with sdmd resume"
            )
        arrangement = arrange(found, options, growing)
        if growing:
            if not self._input.is_collection:
                _hold_back_the_end(arrangement, will_end=self._idle_timeout is not None)
            total = sum(segment.count for segment in arrangement.segments)
            stop = min(total, total if options.stop is None else options.stop)
            options = replace(options, stop=stop - stop % 2 if options.pairs else stop)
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


def _length(archive: Archive | None) -> int:
    """Return an archive's number of snapshots; 0 if there is none yet."""
    return (archive.contents.n_snapshots or 0) if archive else 0


def _hold_back_the_end(arrangement: Arrangement, will_end: bool) -> None:
    """Leave out a growing file's steps without chunks, and the last chunk's worth before them.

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
