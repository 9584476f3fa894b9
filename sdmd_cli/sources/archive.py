"""Snapshots in files, as a source of blocks."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, is_single, precision_of, working_dtype
from sdmd_cli.errors import SdmdError, UsageError, read_error
from sdmd_cli.sources.chunk_layout import WindowedArray
from sdmd_cli.sources.discovery.coordinates import compare_segments
from sdmd_cli.sources.formats.boxes import SLAB_BYTES, StoredArray, UnwrittenError, read_index
from sdmd_cli.sources.formats.contiguous import SCRATCH_BYTES, ContiguousArray
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.packing import Packing
from sdmd_cli.sources.formats.reader import ArrayRef, StoredField
from sdmd_cli.sources.protocol import (
    ArchivePosition,
    Chunking,
    ChunkLayout,
    Contents,
    ReadCost,
    ReadOptions,
    fortran_chunk,
)
from sdmd_cli.sources.selection import Box, Hyperslab, field_boxes
from sdmd_cli.sources.timing.segments import Arrangement, Axes
from sdmd_cli.sources.timing.timeline import set_times

# A disk hands out whole pages, so shorter runs of wanted bytes mean reading the rest again later.
PAGE_BYTES = 4096
BYTES_A_TASK = 2 << 20  # for one thread; an eighth of it is still worth handing over
# Up to this many, one thread reads as fast as they compute.
THREADS_FED_BY_ONE = 2
CHUNK_COPIES = 3  # that decoding holds at once: as stored, inflated and unshuffled


class _Request(NamedTuple):
    """A box of one field, over some steps of one segment."""

    segment: int
    field: int
    steps: range
    box: Box


class Archive:
    """The source for files that are complete: it reads each block from the segments it spans."""

    def __init__(
        self, arrangement: Arrangement, found: Sequence[StoredField], options: ReadOptions
    ) -> None:
        self._arrangement = arrangement
        self._starts = np.cumsum([0, *(segment.count for segment in arrangement.segments)])
        self._files, self._window = OpenFiles(accept_fill=options.accept_fill), 0
        self._open: dict[int, tuple[int, StoredArray, Packing]] = {}
        self._reads_in_parallel = False
        self._taken = self._positions_taken(options)
        refs = [ref for stored in found for ref in stored.refs]
        dtypes = {ref.dtype for ref in refs}
        files = [ref.path for ref in refs] + [f for each in found for f in each.other_files]
        identity = tuple(map(_absolute_label, arrangement.segments[0].refs))
        self.contents = Contents(
            label=self._describe(),
            fields=arrangement.fields,
            dtype=working_dtype(np.result_type(*dtypes), options.precision),
            stored_precision=max(map(precision_of, dtypes)),
            n_snapshots=len(self._taken),
            paired=options.is_interleaved,
            position=ArchivePosition(archive=identity, archive_length=int(self._starts[-1])),
            files=list(dict.fromkeys(files)),
        )
        set_times(self.contents, arrangement.segments, self._taken, options, self._label)
        first, last = (self._segment_at(self._taken[end]) for end in (0, -1))
        unlike = compare_segments(arrangement.segments[first : last + 1], arrangement.axes)
        self.contents.notes = arrangement.notes + unlike + self.contents.notes

    def cost(self, block_size: int) -> ReadCost:
        segment = self._arrangement.segments[self._segment_at(self._taken[0])]
        window, chunk_bytes, most_together, cause = 0, 0, 1, ""
        for ref, axes in zip(segment.refs, self._arrangement.axes, strict=True):
            chunks = self._chunks(ref)
            chunk_bytes = max(chunk_bytes, prod(chunks or [0]) * ref.dtype.itemsize)
            together = self._steps_stored_together(ref, axes)
            if together > most_together:
                most_together = together
                wanted = together * (-(-block_size // together))
                window = max(window, min(-(-wanted // self._taken.step), segment.count))
                cause = f"chunks span {together} steps" if chunks else "time is not the first axis"
        itemsize = max(
            (working_dtype(r.dtype) if r.pieces else r.dtype).itemsize for r in segment.refs
        )
        held = sum(self._files.variable(ref).held_bytes() for ref in segment.refs)
        return ReadCost(
            fixed_bytes=(CHUNK_COPIES if chunk_bytes else 1) * SLAB_BYTES + held,
            bytes_per_thread=CHUNK_COPIES * chunk_bytes or SCRATCH_BYTES,
            window=window if window > 1 else 0,
            window_bytes_per_value=itemsize,
            steps_together=-(-most_together // self._taken.step),
            cause=cause,
            loaded_bytes=held,
        )

    def chunk_layout(self) -> ChunkLayout:
        segment = self._arrangement.segments[self._segment_at(self._taken[0])]
        is_plain, fields = True, []
        for ref, axes in zip(segment.refs, self._arrangement.axes, strict=True):
            chunks, space = self._chunks(ref), axes.in_space(ref)
            chunk = tuple(1 if ref.region or not chunks else chunks[axis] for axis in space)
            if ref.fortran_order:
                chunk = fortran_chunk(tuple(ref.shape[axis] for axis in space))
            fields.append(Chunking.of(axes.selection, chunk))
            is_plain &= not (chunks or (ref.fortran_order and len(space) > 1))
            is_plain &= not self._files.variable(ref).held_bytes()
            is_plain &= self._steps_stored_together(ref, axes) == 1
            with contextlib.suppress(UnwrittenError):  # reading will say which snapshot
                is_plain = is_plain and isinstance(self._files.open(ref)[0], ContiguousArray)
        return ChunkLayout(is_plain, tuple(fields))

    def prepare(self, threads: int, window: int) -> None:
        pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._files = OpenFiles(pool, accept_fill=self._files.accept_fill)
        self._window, self._open = window, {}
        self._reads_in_parallel = threads > THREADS_FED_BY_ONE

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
        first, step = self._taken.start, self._taken.step
        stop = min(first + snapshots.stop * step, self._taken.stop)
        positions = range(first + snapshots.start * step, stop, snapshots.step * step)
        parts = list(field_boxes(self._arrangement.fields, points))
        done, under_way = 0, list[Future[None]]()
        try:
            while done < len(positions):
                at = self._segment_at(positions[done])
                start = int(self._starts[at])
                stop = min(int(self._starts[at + 1]), positions[-1] + 1)
                steps = range(positions[done] - start, stop - start, positions.step)
                for number, box, columns in parts:
                    rows = out[done : done + len(steps), columns]
                    under_way += self._start_reading(_Request(at, number, steps, box), rows)
                done += len(steps)
        finally:
            wait(under_way)
        for each in under_way:
            each.result()
        return done

    def locate(self, snapshot: int, field: int) -> str:
        return self._label(self._taken[snapshot], field)

    def _start_reading(self, request: _Request, rows: Array) -> list[Future[None]]:
        """Fill `rows` now; or if the bytes are plain and many, return the tasks that will."""
        with self._explaining_errors(request):
            opened = self._open_array(request.segment, request.field)
        pool, is_plain = self._files.pool, isinstance(opened[0], ContiguousArray)
        if not (pool and is_plain and self._reads_in_parallel) or rows.nbytes < BYTES_A_TASK // 8:
            self._read_box(request, rows, *opened)
            return []
        parts = _split_steps(request, rows, -(-BYTES_A_TASK // rows[0].nbytes))
        return [pool.submit(self._read_box, *part, *opened) for part in parts]

    def _read_box(
        self, request: _Request, rows: Array, array: StoredArray, packing: Packing
    ) -> None:
        """Read and unpack what is requested into `rows`, one for each step."""
        at, number, steps, box = request
        segment, axes = self._arrangement.segments[at], self._arrangement.axes[number]
        ref = segment.refs[number]
        # In single precision, other values could pass for a fill value, or overflow.
        is_packed = bool(ref.pieces) or packing != Packing()
        if is_single(rows.dtype) and is_packed and not np.can_cast(ref.dtype, rows.dtype):
            count = max(SLAB_BYTES // rows[0].nbytes // 2, 1)
            for part, narrow in _split_steps(request, rows, count):
                wide = np.empty(narrow.shape, working_dtype(rows.dtype))
                self._read_box(part, wide, array, packing)
                with np.errstate(over="ignore"):
                    narrow[...] = wide
            return
        target = rows.reshape(len(steps), *map(len, box))
        if axes.time is None:
            target = target[0, ...]
        else:
            # Time goes to its place among the axes that the index leaves.
            selection = zip(axes.in_space(ref), axes.selection, strict=True)
            kept = [axis for axis, taken in selection if isinstance(taken, range)]
            target = np.moveaxis(target, 0, sum(axis < axes.time for axis in kept))
        with self._explaining_errors(request), np.errstate(over="ignore"):
            read_index(array, axes.index(ref, steps, segment.trajectory, box), target)
        for row in rows:
            packing.unpack(row)

    @contextlib.contextmanager
    def _explaining_errors(self, request: _Request) -> Iterator[None]:
        """Turn a failed read into an error that names the snapshot and the way out."""
        at, number, steps, _ = request
        ref, axes = self._arrangement.segments[at].refs[number], self._arrangement.axes[number]
        try:
            yield
        except UnwrittenError as error:
            step = steps[0]
            if error.corner and axes.time is not None and not ref.region:
                step = max(step, error.corner[axes.time])
            snapshot = int(self._starts[at]) + step
            or_stop = f", or end the record with --stop {snapshot}" if snapshot > 1 else ""
            hint = error.hint and f". {error.hint}"
            raise SdmdError(
                f"{ref.label}: all or part of snapshot {snapshot} {error}, and would read as "
                f"fill values; complete the archive{or_stop}{hint}"
            ) from None
        except (OSError, RuntimeError) as error:
            raise read_error(
                ref.label,
                error,
                f"{ref.label} cannot be read at or after snapshot "
                f"{int(self._starts[at]) + steps[0]} ({error}); if it is damaged, copy it again",
            ) from None

    def _open_array(self, at: int, number: int) -> tuple[StoredArray, Packing]:
        """Return a field's array in a segment. Only one a field is open, to keep files few."""
        if number not in self._open or self._open[number][0] != at:
            self._open.pop(number, None)
            ref = self._arrangement.segments[at].refs[number]
            array, packing = self._files.open(ref)
            axes = self._arrangement.axes[number]
            together = self._steps_stored_together(ref, axes) if self._window else 1
            if axes.time is not None and together > 1:
                limit = min(int(self._starts[at + 1]), self._taken[-1] + 1) - int(self._starts[at])
                alignment = together if self._chunks(ref) else 1
                array = WindowedArray(array, axes.time, self._window, alignment, limit)
            self._open[number] = at, array, packing
        return self._open[number][1:]

    def _chunks(self, ref: ArrayRef) -> tuple[int, ...] | None:
        """Return the shape of an array's chunks, and raise if their codec is not installed."""
        variable = self._files.variable(ref)
        variable.require_codecs()
        return variable.chunks()

    def _steps_stored_together(self, ref: ArrayRef, axes: Axes) -> int:
        """Return how many steps come from the disk whenever one is asked for."""
        if (time := axes.time) is None or ref.region or self._files.variable(ref).held_bytes():
            return 1
        if chunks := self._chunks(ref):
            return min(chunks[time], ref.shape[time])
        slower, faster = ref.shape[:time], ref.shape[time + 1 :]
        if axes.trajectory == 0 and not ref.fortran_order:
            slower = slower[1:]
        if ref.fortran_order:
            slower, faster = faster, slower
        steps = -(-PAGE_BYTES // (prod(faster) * ref.dtype.itemsize))
        return min(steps, ref.shape[time]) if prod(slower) > 1 else 1

    def _segment_at(self, position: int) -> int:
        """Return the number of the segment that holds this position of the whole archive."""
        return int(np.searchsorted(self._starts, position, side="right")) - 1

    def _label(self, position: int, field: int = 0) -> str:
        """Return FILE:DATASET for a field at this position of the whole archive."""
        return self._arrangement.segments[self._segment_at(position)].refs[field].label

    def _positions_taken(self, options: ReadOptions) -> range:
        """Return the archive's snapshots that --start, --stop and --step take, or raise."""
        total = int(self._starts[-1])
        taken = range(total)[options.start : options.stop : options.step]
        if not taken:
            raise EmptySliceError(
                f"{self._label(0)} has {total} snapshots, and --start and --stop leave none"
            )
        if options.is_interleaved:
            if options.step != 1 or taken.start % 2:
                raise UsageError("with interleaved --pairs, --start must be even and --step 1")
            if len(taken) % 2:
                raise SdmdError(
                    f"{self._label(0)}: --pairs needs an even number of snapshots, x₁, y₁, x₂, "
                    f"y₂, …, but there are {len(taken)}; drop the last with --stop {taken[-1]}"
                )
        return taken

    def _describe(self) -> str:
        """Return what messages call the archive."""
        segments = self._arrangement.segments
        first, last = segments[0].refs[0], segments[-1].refs[0]
        if first is last:
            names = [ref.name for ref in segments[0].refs if ref.name]
            label = f"{first.path}:{','.join(names)}" if names else first.path
            if first.pieces:
                label += f" and {len(first.pieces) - 1} more parts of space"
            return label
        each = "one snapshot" if self._arrangement.axes[0].time is None else "a stretch"
        count = len({id(segment.refs[0]) for segment in segments})
        return f"{count} arrays, {first.label} to {last.label}, each {each}"


def _split_steps(request: _Request, rows: Array, count: int) -> Iterator[tuple[_Request, Array]]:
    """Cut a request, and the rows that it fills, into parts of `count` steps."""
    for at in range(0, len(rows), count):
        yield request._replace(steps=request.steps[at : at + count]), rows[at : at + count]


def _absolute_label(ref: ArrayRef) -> str:
    return replace(ref, path=str(Path(ref.path).resolve())).label


class EmptySliceError(SdmdError):
    """--start and --stop leave no snapshot."""
