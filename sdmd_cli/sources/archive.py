"""Snapshots in files, as a source of blocks."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from math import prod
from pathlib import Path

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
    Chunking,
    ChunkLayout,
    Contents,
    ReadCost,
    ReadOptions,
    fortran_chunk,
)
from sdmd_cli.sources.selection import Hyperslab, field_boxes
from sdmd_cli.sources.timing.segments import Arrangement
from sdmd_cli.sources.timing.timeline import timeline_of

# A disk hands out whole pages, so shorter runs of wanted bytes mean reading the rest again later.
PAGE_BYTES = 4096
BYTES_A_TASK = 2 << 20
# Up to this many, one thread reads as fast as they compute.
THREADS_FED_BY_ONE = 2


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
        self._taken = self._slice(options)
        line = timeline_of(
            arrangement.segments, self._taken, options, lambda at: self._label(at, 0)
        )
        first, last = (self._segment_at(self._taken[end]) for end in (0, -1))
        unlike = compare_segments(arrangement.segments[first : last + 1], arrangement.axes)
        refs = [ref for stored in found for ref in stored.refs]
        dtypes = {ref.dtype for ref in refs}
        files = [ref.path for ref in refs] + [f for each in found for f in each.other_files]
        self.contents = Contents(
            label=self._describe(options),
            fields=arrangement.fields,
            dtype=working_dtype(np.result_type(*dtypes), options.precision),
            stored_precision=max(map(precision_of, dtypes)),
            n_snapshots=len(self._taken),
            breaks=line.breaks,
            paired=options.pairs and len(options.inputs) == 1,
            dt=line.dt,
            dt_origin=line.origin,
            time_unit=line.unit,
            times=line.times,
            clock=line.clock,
            is_uneven=line.is_uneven,
            position=replace(
                line.position,
                archive_length=int(self._starts[-1]),
                archive=tuple(map(_identity, arrangement.segments[0].refs)),
            ),
            files=list(dict.fromkeys(files)),
            notes=arrangement.notes + unlike + line.notes,
        )

    def cost(self, block_size: int) -> ReadCost:
        segment = self._arrangement.segments[self._segment_at(self._taken[0])]
        window, chunk_bytes, most_together, cause = 0, 0, 1, ""
        for number, ref in enumerate(segment.refs):
            chunks = self._chunks(ref)
            chunk_bytes = max(chunk_bytes, prod(chunks or [0]) * ref.dtype.itemsize)
            together = self._steps_stored_together(ref, number)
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
            fixed_bytes=(3 if chunk_bytes else 1) * SLAB_BYTES + held,
            bytes_per_thread=3 * chunk_bytes or SCRATCH_BYTES,
            window=window if window > 1 else 0,
            window_bytes_per_value=itemsize,
            steps_together=-(-most_together // self._taken.step),
            cause=cause,
            loaded_bytes=held,
        )

    def chunk_layout(self) -> ChunkLayout:
        segment = self._arrangement.segments[self._segment_at(self._taken[0])]
        is_plain, fields = True, []
        for number, (ref, axes) in enumerate(
            zip(segment.refs, self._arrangement.axes, strict=True)
        ):
            chunks = self._chunks(ref)
            space = [a for a in range(len(ref.shape)) if a not in (axes.time, axes.trajectory)]
            chunk = tuple(1 if ref.region or not chunks else chunks[axis] for axis in space)
            if ref.fortran_order:
                chunk = fortran_chunk(tuple(ref.shape[axis] for axis in space))
            fields.append(Chunking.of(axes.selection, chunk))
            is_plain &= not (chunks or (ref.fortran_order and len(space) > 1))
            is_plain &= not self._files.variable(ref).held_bytes()
            is_plain &= self._steps_stored_together(ref, number) == 1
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
                    under_way += self._start_reading(at, number, steps, box, rows)
                done += len(steps)
        finally:
            wait(under_way)
        for each in under_way:
            each.result()
        return done

    def locate(self, snapshot: int, field: int) -> str:
        return self._label(self._taken[snapshot], field)

    def _start_reading(
        self, at: int, number: int, steps: range, box: Sequence[range], rows: Array
    ) -> list[Future[None]]:
        """Plain bytes are read and converted on several threads; anything else here and now."""
        with self._explaining(at, number, steps):
            opened = self._array(at, number)
        pool, is_plain = self._files.pool, isinstance(opened[0], ContiguousArray)
        if not (pool and is_plain and self._reads_in_parallel) or rows.nbytes < BYTES_A_TASK // 8:
            self._read_box(at, number, steps, box, rows, *opened)
            return []
        count = -(-BYTES_A_TASK // rows[0].nbytes)
        parts = (slice(first, first + count) for first in range(0, len(steps), count))
        return [
            pool.submit(self._read_box, at, number, steps[p], box, rows[p], *opened) for p in parts
        ]

    def _read_box(
        self,
        at: int,
        number: int,
        steps: range,
        box: Sequence[range],
        rows: Array,
        array: StoredArray,
        packing: Packing,
    ) -> None:
        segment, axes = self._arrangement.segments[at], self._arrangement.axes[number]
        ref = segment.refs[number]
        target = rows.reshape(len(steps), *map(len, box))
        if axes.time is None:
            target = target[0, ...]
        else:
            # Its place among the axes that the index leaves.
            others = [a for a in range(len(ref.shape)) if a not in (axes.time, axes.trajectory)]
            kept = [a for a, s in zip(others, axes.selection, strict=True) if isinstance(s, range)]
            target = np.moveaxis(target, 0, sum(axis < axes.time for axis in kept))
        # In single precision, other values could pass for a fill value, or overflow.
        is_packed = bool(ref.pieces) or packing != Packing()
        if is_single(rows.dtype) and is_packed and not np.can_cast(ref.dtype, rows.dtype):
            count = max(SLAB_BYTES // rows[0].nbytes // 2, 1)
            for first in range(0, len(steps), count):
                part = slice(first, first + count)
                wide = np.empty(rows[part].shape, working_dtype(rows.dtype))
                self._read_box(at, number, steps[part], box, wide, array, packing)
                with np.errstate(over="ignore"):
                    rows[part] = wide
            return
        with self._explaining(at, number, steps), np.errstate(over="ignore"):
            read_index(array, axes.index(ref, steps, segment.trajectory, box), target)
        for row in rows:
            packing.unpack(row)

    @contextlib.contextmanager
    def _explaining(self, at: int, number: int, steps: range) -> Iterator[None]:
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

    def _array(self, at: int, number: int) -> tuple[StoredArray, Packing]:
        """The field's open array; one a field at a time, so descriptors and windows stay few."""
        if number not in self._open or self._open[number][0] != at:
            self._open.pop(number, None)
            ref = self._arrangement.segments[at].refs[number]
            array, packing = self._files.open(ref)
            time = self._arrangement.axes[number].time
            if self._window and time is not None and not ref.region:
                together = self._steps_stored_together(ref, number)
                limit = min(int(self._starts[at + 1]), self._taken[-1] + 1) - int(self._starts[at])
                if together > 1:
                    alignment = together if self._chunks(ref) else 1
                    array = WindowedArray(array, time, self._window, alignment, limit)
            self._open[number] = at, array, packing
        return self._open[number][1:]

    def _chunks(self, ref: ArrayRef) -> tuple[int, ...] | None:
        variable = self._files.variable(ref)
        variable.require_codecs()
        return variable.chunks()

    def _steps_stored_together(self, ref: ArrayRef, number: int) -> int:
        """How many steps come from the disk whenever one is asked for."""
        time = self._arrangement.axes[number].time
        if time is None or ref.region or self._files.variable(ref).held_bytes():
            return 1
        if chunks := self._chunks(ref):
            return min(chunks[time], ref.shape[time])
        slower, faster = ref.shape[:time], ref.shape[time + 1 :]
        if self._arrangement.axes[number].trajectory == 0 and not ref.fortran_order:
            slower = slower[1:]
        if ref.fortran_order:
            slower, faster = faster, slower
        steps = -(-PAGE_BYTES // (prod(faster) * ref.dtype.itemsize))
        return min(steps, ref.shape[time]) if prod(slower) > 1 else 1

    def _segment_at(self, position: int) -> int:
        return int(np.searchsorted(self._starts, position, side="right")) - 1

    def _label(self, position: int, field: int) -> str:
        return self._arrangement.segments[self._segment_at(position)].refs[field].label

    def _slice(self, options: ReadOptions) -> range:
        total = int(self._starts[-1])
        taken = range(total)[options.start : options.stop : options.step]
        if not taken:
            raise EmptySliceError(
                f"{self._label(0, 0)} has {total} snapshots, and --start and --stop leave none"
            )
        if options.pairs and len(options.inputs) == 1:
            if options.step != 1 or taken.start % 2:
                raise UsageError("with interleaved --pairs, --start must be even and --step 1")
            if len(taken) % 2:
                raise SdmdError(
                    f"{self._label(0, 0)}: --pairs needs an even number of snapshots, x₁, y₁, x₂, "
                    f"y₂, …, but there are {len(taken)}; drop the last with --stop {taken[-1]}"
                )
        return taken

    def _describe(self, options: ReadOptions) -> str:
        segments = self._arrangement.segments
        first, last = segments[0].refs[0], segments[-1].refs[0]
        if first is last:
            names = [ref.name for ref in segments[0].refs if ref.name]
            label = f"{first.path}:{','.join(names)}" if names else first.path
            return label + f" and {len(first.pieces) - 1} more parts of space" * bool(first.pieces)
        each = "one snapshot" if self._arrangement.axes[0].time is None else "a stretch"
        count = len({id(segment.refs[0]) for segment in segments})
        return f"{count} arrays, {first.label} to {last.label}, each {each}"


def _identity(ref: ArrayRef) -> str:
    return replace(ref, path=str(Path(ref.path).resolve())).label


class EmptySliceError(SdmdError):
    """--start and --stop leave no snapshot."""
