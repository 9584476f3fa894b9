"""Standard input: concatenated NPY arrays, or headerless values."""

import contextlib
import fcntl
import io
import itertools
import select
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from math import prod
from typing import BinaryIO

import numpy as np

from sdmd_cli.core.arrays import Array, precision_of, working_dtype
from sdmd_cli.errors import (
    MAX_TRANSFER_BYTES,
    Cancelled,
    SdmdError,
    UsageError,
    read_error,
    system_errno,
)
from sdmd_cli.sources.formats.boxes import read_index
from sdmd_cli.sources.formats.contiguous import SCRATCH_BYTES, ContiguousArray
from sdmd_cli.sources.formats.limits import require_shape
from sdmd_cli.sources.formats.npy import Header, TruncatedError, read_header
from sdmd_cli.sources.protocol import (
    ArchivePosition,
    Chunking,
    ChunkLayout,
    Contents,
    ReadCost,
    ReadOptions,
    fortran_chunk,
)
from sdmd_cli.sources.selection import (
    Hyperslab,
    Index,
    as_numpy_index,
    field_boxes,
    narrow,
    resolve_selection,
    shape_of,
)
from sdmd_cli.space.fields import Field

LABEL = "standard input"
POLL_SECONDS = 0.1
# An array whose time axis is not its slowest has to be held whole.
MAX_BUFFERED_BYTES = 64 << 20
PIPE_BYTES = 1 << 20  # the most that Linux grants by default; the writer then waits less often
BREAKS_KEPT = 1024  # the latest starts of trajectories; an endless stream must not keep all

Writing = Callable[[], AbstractContextManager[None]]  # turns a failed write into a message


class Pipe:
    """Exact reads that a stop request can break into while the writer is silent."""

    def __init__(self, fd: int, cancelled: Callable[[], bool], idle_timeout: float | None) -> None:
        self._file = io.FileIO(fd, closefd=False)
        self._cancelled, self._idle_timeout = cancelled, idle_timeout
        self._ended = False
        with contextlib.suppress(OSError, AttributeError):  # only Linux, only pipes
            fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, PIPE_BYTES)

    def read(self, count: int) -> bytes:
        """Read `count` bytes, or fewer if the stream ends."""
        data = bytearray(count)
        return bytes(data[: self.read_into(memoryview(data))])

    def read_into(self, target: memoryview) -> int:
        """Fill `target` and return its length, or less if the writer ends or stays idle."""
        done, last_data = 0, time.monotonic()
        while done < len(target) and not self._ended:
            if select.select([self._file], [], [], POLL_SECONDS)[0]:
                try:
                    count = self._file.readinto(target[done : done + MAX_TRANSFER_BYTES])
                except OSError as error:
                    raise read_error(LABEL, error, f"{LABEL}: {error.strerror}") from None
                self._ended = count == 0
                done, last_data = done + (count or 0), time.monotonic()
            elif self._cancelled():
                raise Cancelled
            elif self._idle_timeout is not None:
                self._ended = time.monotonic() - last_data > self._idle_timeout
        return done


class Spool:
    """A scratch file that holds the latest block of a stream, so that it can be read again."""

    def __init__(self, file: BinaryIO, writing: Writing, field: Field, selection: Index) -> None:
        self._file, self._writing, self._field, self._index = file, writing, field, selection
        self.restart(0)

    @property
    def held(self) -> range:
        """Return the numbers of the snapshots that can be read."""
        return range(self._first, self._first + len(self._kept))

    def restart(self, first: int) -> None:
        """Drop the snapshots held, to receive a block that begins with snapshot `first`."""
        self._first, self._end = first, 0
        self._kept: list[ContiguousArray] = []

    def receive(self, read_into: Callable[[memoryview], int], header: Header) -> int:
        """Copy a snapshot from the pipe, and count its bytes. Unless kept, it is written over."""
        buffer, done = memoryview(bytearray(SCRATCH_BYTES)), 0
        self._file.seek(self._end)
        while count := read_into(buffer[: header.data_bytes - done]):
            self._write(buffer[:count])
            done += count
        return done

    def keep(self, snapshot: Array | Header) -> None:
        """Add a snapshot to those held: an array, or by its header the one received last."""
        if not isinstance(snapshot, Header):
            self._file.seek(self._end)
            self._write(np.ascontiguousarray(snapshot).reshape(-1).view(np.uint8).data)
            snapshot = Header(snapshot.shape, False, snapshot.dtype)
        shape, fortran_order, dtype = snapshot
        path = f"/dev/fd/{self._file.fileno()}"
        self._kept.append(ContiguousArray(path, self._end, shape, dtype, fortran_order))
        self._end += snapshot.data_bytes

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
        """Fill `out` with these points of snapshots that are held, and return their number."""
        arrays = self._kept[snapshots.start - self._first : snapshots.stop - self._first]
        for _, box, columns in field_boxes([self._field], points):
            for array, row in zip(arrays, out, strict=False):
                with np.errstate(all="ignore"):  # a wrong --raw type gives signalling NaN
                    read_index(array, narrow(self._index, box), row[columns].reshape(shape_of(box)))
        return len(arrays)

    def _write(self, data: memoryview) -> None:
        with self._writing():
            while data:
                data = data[self._file.write(data[:MAX_TRANSFER_BYTES]) :]


class StandardInput:
    """The source for `-`. Each array is a snapshot, or several if it has a time axis."""

    def __init__(self, pipe: Pipe, options: ReadOptions, consumed: int = 0) -> None:
        """Read the first header. The pipe goes on after `consumed` snapshots of an earlier run."""
        _refuse_meaningless_options(options)
        self._pipe, self._options = pipe, options
        self._time_axis = options.time_axis
        if self._time_axis is None and options.trajectories:
            self._time_axis = 0
        self._start = options.start or 0
        self._position = self._start + consumed * options.step if consumed else 0
        if options.stop is not None and self._position >= options.stop:
            raise SdmdError(f"the run has reached its --stop {options.stop}; give a later one")
        self._error: SdmdError | None = None
        raw = options.raw and Header(options.shape or (), False, np.dtype(options.raw))
        first = raw or self._next_header()
        if first is None:
            raise EmptyStreamError(f"{LABEL} is empty; DMD needs at least two snapshots")
        self._first = first
        self._shape = self._snapshot_shape(first)
        self._selection = index = resolve_selection(options.select, self._shape)
        self._spool: Spool | None = None
        self._index = as_numpy_index(index)
        self._snapshots = self._read_snapshots(first)
        each = "one snapshot" if self._time_axis is None else "a stretch of snapshots"
        self.contents = Contents(
            label=LABEL if options.raw else f"{LABEL}, each array {each}",
            fields=(Field("field", shape_of(index), self._shape),),
            dtype=working_dtype(first.dtype, options.precision),
            stored_precision=precision_of(first.dtype),
            paired=options.pairs,
            position=ArchivePosition(self._start),
        )

    def cost(self, block_size: int) -> ReadCost:
        held = MAX_BUFFERED_BYTES if self._must_hold(self._first) else 0
        snapshots = 2 * prod(self._shape) * self._first.dtype.itemsize
        return ReadCost(fixed_bytes=held + 2 * SCRATCH_BYTES, bytes_unless_spooled=snapshots)

    def chunk_layout(self) -> ChunkLayout:
        if not self._first.fortran_order or len(self._shape) < 2 or self._must_hold(self._first):
            return ChunkLayout()
        return ChunkLayout(False, (Chunking.of(self._selection, fortran_chunk(self._shape)),))

    def spool_into(self, file: BinaryIO, writing: Writing) -> None:
        """Keep the latest block in a file from now on, so that any points can be read again."""
        self._spool = Spool(file, writing, self.contents.fields[0], self._selection)

    def prepare(self, threads: int, window: int) -> None:
        """Do nothing, as a stream is read as it comes."""

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
        def convert(row: int, values: Array | Header) -> None:
            assert not isinstance(values, Header)
            with np.errstate(all="ignore"):  # a wrong --raw type gives signalling NaN
                out[row].reshape(self.contents.fields[0].shape)[...] = values[self._index]

        if not (spool := self._spool):
            return self._take_snapshots(len(snapshots), convert)
        if snapshots.start not in spool.held:
            spool.restart(snapshots.start)
            self._take_snapshots(len(snapshots), lambda _, snapshot: spool.keep(snapshot))
        return spool.read(snapshots, points, out)

    def _take_snapshots(self, wanted: int, keep: Callable[[int, Array | Header], None]) -> int:
        """Pass up to `wanted` snapshots to `keep`, with their rows, and return their number.

        What has left the pipe cannot be read again, so a later error waits for the next call.
        """
        if self._error:
            raise self._error
        count = 0
        try:
            for values in itertools.islice(self._snapshots, wanted):
                keep(count, values)
                count += 1
        except Cancelled:
            pass
        except SdmdError as error:
            if not count:
                raise
            self._error = error
        return count

    def locate(self, snapshot: int, field: int) -> str:
        return LABEL

    def _read_snapshots(self, header: Header | None) -> Iterator[Array | Header]:
        """Yield the snapshots that --start, --stop and --step take, from this array on."""
        options = self._options
        while header:
            if options.trajectories:
                first = max(-(-(self._position - self._start) // options.step), 0)
                recent = self.contents.breaks[-BREAKS_KEPT:]
                self.contents.breaks = np.union1d(recent, [first])
            for values in self._snapshots_in_array(header):
                position, self._position = self._position, self._position + 1
                if position >= self._start and (position - self._start) % options.step == 0:
                    yield values
                if options.stop is not None and self._position >= options.stop:
                    return
            if header := self._next_header():
                self._require_like_first(header)
        if options.pairs and (self._position - self._start) % 2:
            raise SdmdError(
                f"{LABEL} ended after snapshot {self._position - 1}, an x without its y"
            )

    def _snapshots_in_array(self, header: Header) -> Iterator[Array | Header]:
        """Yield one array's snapshots; a header stands for one that went straight to the spool."""
        axis = self._time_axis
        whole = axis is None or self._must_hold(header)
        if axis is not None and whole and header.data_bytes > MAX_BUFFERED_BYTES:
            raise SdmdError(
                f"{LABEL} has an array of shape {header.shape} whose time axis is not its slowest, "
                f"and above {MAX_BUFFERED_BYTES >> 20} MiB that cannot be streamed; give the file"
            )
        part = header if whole else header._replace(shape=self._shape)
        buffer = None
        while True:
            for _ in range(1 if whole else header.shape[axis or 0]):
                snapshots: Iterable[Array | Header] = [part]
                if self._spool and not self._must_hold(header):
                    count, buffer = self._spool.receive(self._pipe.read_into, part), None
                else:
                    buffer = np.empty(prod(part.shape), part.dtype) if buffer is None else buffer
                    count = self._pipe.read_into(buffer.view(np.uint8).data)
                    view = buffer.reshape(part.shape, order="F" if part.fortran_order else "C")
                    snapshots = np.moveaxis(view, axis, 0) if whole and axis is not None else [view]
                if not count and self._options.raw:
                    return
                if count < part.data_bytes:
                    raise self._truncation_error(f"after {count} of its {part.data_bytes} bytes")
                yield from snapshots
            if not self._options.raw:
                return

    def _next_header(self) -> Header | None:
        try:
            return read_header(self._pipe.read)
        except TruncatedError:
            raise self._truncation_error("in its header") from None
        except SdmdError as error:
            if system_errno(error):
                raise
            raise SdmdError(
                f"{LABEL}, at snapshot {self._position}, {error}. It takes concatenated NPY "
                "arrays, or headerless values with --raw DTYPE --shape SHAPE"
            ) from None

    def _snapshot_shape(self, header: Header) -> tuple[int, ...]:
        require_shape(LABEL, header.shape)
        axis, shape = self._time_axis, list(header.shape)
        if axis is not None:
            if not -len(shape) <= axis < len(shape):
                raise UsageError(
                    f"--time-axis {axis}: {LABEL} has an array of shape {header.shape}"
                )
            del shape[axis]
        if not prod(shape):
            raise SdmdError(f"{LABEL} has an array of shape {header.shape}, with empty snapshots")
        return tuple(shape)

    def _must_hold(self, header: Header) -> bool:
        """Tell whether an array has to be held whole, as its time axis is not its slowest."""
        slowest = len(header.shape) - 1 if header.fortran_order else 0
        return self._time_axis is not None and self._time_axis % len(header.shape) != slowest

    def _require_like_first(self, header: Header) -> None:
        shape = self._snapshot_shape(header)
        if shape != self._shape:
            raise SdmdError(
                f"{LABEL}: snapshot {self._position} has shape {shape}, but those before it have "
                f"{self._shape}; if the arrays are stretches of time, give --time-axis"
            )
        if not np.can_cast(header.dtype, self.contents.dtype, "same_kind"):
            raise SdmdError(
                f"{LABEL}: snapshot {self._position} is complex, but those before it are real; "
                "send all as complex"
            )

    def _truncation_error(self, where: str) -> SdmdError:
        check = "; check --raw and --shape" if self._options.raw else ""
        return SdmdError(f"{LABEL} ended inside snapshot {self._position}, {where}{check}")


class EmptyStreamError(SdmdError):
    """Standard input ended before its first array."""


def _refuse_meaningless_options(options: ReadOptions) -> None:
    if len(options.inputs) > 1:
        raise UsageError("standard input (-) cannot be combined with other inputs")
    for flag, given in [
        ("--dataset", options.datasets),
        ("--times", options.times),
        ("--skip-gaps", options.skip_gaps),
        ("--trajectory-axis", options.trajectory_axis is not None),
        ("--trajectories with --raw", options.raw and options.trajectories),
        ("--time-axis with --raw", options.raw and options.time_axis is not None),
        ("a negative --start or --stop", min(options.start or 0, options.stop or 0) < 0),
    ]:
        if given:
            raise UsageError(f"{flag} has no meaning for {LABEL}")
    if options.pairs and (options.step != 1 or (options.start or 0) % 2):
        raise UsageError("with interleaved --pairs, --start must be even and --step 1")
    if options.stop is not None and options.stop <= (options.start or 0):
        raise UsageError("--start and --stop leave no snapshot")
