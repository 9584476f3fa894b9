"""What the job knows of an input: how it was asked to read it, what it holds, and `read`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any, Protocol

import numpy as np

from sdmd_cli.core.arrays import SINGLE_PRECISION, Array, is_single
from sdmd_cli.notes import Note
from sdmd_cli.sources.selection import Box, Hyperslab, Index
from sdmd_cli.sources.times import Times
from sdmd_cli.space.fields import Field

STANDARD_INPUT = "-"


@dataclass(frozen=True)
class ReadOptions:
    """The options that say which snapshots an input holds. Checkpoints store them as JSON."""

    inputs: tuple[str, ...]
    datasets: tuple[str, ...] = ()
    time_axis: int | None = None
    trajectory_axis: int | None = None
    times: str | None = None
    start: int | None = None
    stop: int | None = None
    step: int = 1
    select: str | None = None
    pairs: bool = False
    trajectories: bool = False
    skip_gaps: bool = False
    accept_fill: bool = False  # for chunks that a Zarr store lacks
    raw: str | None = None
    precision: str = "double"  # or "single": of the blocks, and so of the basis
    shape: tuple[int, ...] | None = None
    dt_is_given: bool = field(default=False, compare=False)  # so uneven times are no error
    may_be_uneven: bool = field(default=False, compare=False)  # as --method opt takes them
    memory: int | None = field(default=None, compare=False)  # the job's budget; never stored

    @property
    def is_stream(self) -> bool:
        return STANDARD_INPUT in self.inputs

    @property
    def is_split(self) -> bool:
        """Tell whether X and Y are inputs of their own, so that x and y share a number."""
        return self.pairs and len(self.inputs) == 2

    @property
    def is_interleaved(self) -> bool:
        """Tell whether one input holds the pairs, as x₁, y₁, x₂, y₂, …"""
        return self.pairs and len(self.inputs) == 1

    def dt_taken(self, given_dt: float | None) -> float | None:
        """Return the time across a pair: --dt times --step, or with --pairs just --dt."""
        return given_dt and given_dt * (1 if self.pairs else self.step)


@dataclass(frozen=True)
class ArchivePosition:
    """Where the snapshots lie in their archive, so that `merge` can tell how runs join."""

    start: int = 0
    follows_previous: bool = False  # whether snapshot `start` pairs with the one a step before
    step_from_previous: float | None = None
    archive: tuple[str, ...] = ()  # its first stored arrays, however the inputs were spelled
    previous_digest: int | None = None  # of the snapshot a step before `start`
    archive_length: int | None = None  # its snapshots, whichever were taken


@dataclass
class Contents:
    """What a source holds, as far as metadata tell."""

    label: str
    fields: tuple[Field, ...]
    dtype: np.dtype[Any]  # of the blocks and the basis
    stored_precision: float
    n_snapshots: int | None = None  # None for a stream
    breaks: Array = field(default_factory=lambda: np.zeros(0, int))  # snapshots that start anew
    paired: bool = False  # x₁, y₁, x₂, y₂, …
    dt: float | None = None
    dt_origin: str = ""
    time_unit: str = ""
    times: Array | None = None  # of each snapshot, from the clock's offset
    clock: Times | None = None  # the units and calendar of those
    is_uneven: bool = False  # whether only the times say how far apart the snapshots are
    position: ArchivePosition = ArchivePosition()
    files: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @property
    def n_points(self) -> int:
        return sum(each.size for each in self.fields)

    @property
    def precision(self) -> float:
        """Return the relative rounding of the stored type or the arithmetic, if that is coarser."""
        return max(self.stored_precision, SINGLE_PRECISION if is_single(self.dtype) else 0)

    @property
    def loses_digits(self) -> bool:
        """Tell whether sums in the chosen precision resolve less than the stored values do."""
        return is_single(self.dtype) and self.stored_precision < SINGLE_PRECISION

    @property
    def loses_range(self) -> bool:
        """Tell whether stored values may overflow or underflow in the chosen precision."""
        return is_single(self.dtype) and self.stored_precision < float(np.finfo(np.float32).eps)

    @property
    def compact_dtype(self) -> np.dtype[Any]:
        """Return the type to buffer values in: single precision if a field is stored so."""
        if self.precision < np.finfo(np.float32).eps:
            return self.dtype
        return np.dtype(np.complex64 if self.dtype.kind == "c" else np.float32)

    def follows_previous(self, first: int, count: int) -> Array:
        """Tell for each snapshot from `first` on whether it is one step after the one before."""
        numbers = np.arange(first, first + count)
        follows_previous = numbers % 2 == 1 if self.paired else np.ones(count, bool)
        low, high = np.searchsorted(self.breaks, [first, first + count])
        follows_previous[self.breaks[low:high] - first] = False
        return np.asarray(follows_previous)

    def time_of(self, snapshot: int) -> float | None:
        """Return a snapshot's stored time, or None if it has none."""
        times = self.times_of(slice(snapshot, snapshot + 1))
        return float(times[0]) if times is not None and np.isfinite(times).any() else None

    def times_of(self, snapshots: slice) -> Array | None:
        """Return these snapshots' times as stored, or None if the source has none."""
        offset = float(self.clock.offset) if self.clock is not None else 0
        return None if self.times is None else self.times[snapshots] + offset

    def n_pairs(self, count: int, delays: int) -> int:
        """Count the pairs that the first `count` snapshots form with so many delays."""
        if self.paired:
            return count // 2
        lengths = np.diff([0, *self.breaks[self.breaks < count], count])
        return int(np.maximum(lengths - delays - 1, 0).sum())


@dataclass(frozen=True)
class ReadCost:
    """The memory that reading takes, beside the block that is read into."""

    fixed_bytes: int = 0
    bytes_per_thread: int = 0
    window: int = 0  # steps to hold at once so that nothing is read twice; 0 if any block will do
    window_bytes_per_value: int = 0
    steps_together: int = 1  # that come from the disk whenever one is asked for
    cause: str = ""
    bytes_unless_spooled: int = 0
    loaded_bytes: int = 0  # among the fixed ones: of arrays that their library loads whole


@dataclass(frozen=True)
class Chunking:
    """A field's chunks, as they lie in the snapshot after --select."""

    positions: tuple[range, ...]  # as stored, along each axis
    extents: tuple[int, ...]  # of a stored chunk

    @classmethod
    def of(cls, selection: Index, chunk: tuple[int, ...]) -> "Chunking":
        """Return the chunking that --select leaves of stored chunks of this shape."""
        kept = [(p, n) for p, n in zip(selection, chunk, strict=True) if isinstance(p, range)]
        return cls(tuple(p for p, _ in kept), tuple(n for _, n in kept))

    @property
    def shape(self) -> list[int]:
        """Return the most selected points that one chunk has along each axis."""
        pairs = zip(self.positions, self.extents, strict=True)
        return [min(-(-n // abs(p.step)), len(p)) for p, n in pairs]

    def parts(self, box: Box, most: int) -> Iterator[Box]:
        """Cut a box into parts of up to `most` points, made of whole chunks if one fits."""
        shape = [min(n, len(axis)) for n, axis in zip(self.shape, box, strict=True)]
        for axis in range(len(shape)):
            shape[axis] = min(shape[axis], max(most // prod(shape[axis + 1 :]), 1))
        for axis in reversed(range(len(shape))):
            shape[axis] = min(shape[axis] * (most // prod(shape)), len(box[axis]))
        return itertools.product(*map(self._cut_at_chunk_edges, range(len(box)), box, shape))

    def _cut_at_chunk_edges(self, axis: int, span: range, length: int) -> Iterator[range]:
        """Cut a span into ranges of up to `length`, which end where a chunk does if they can."""
        positions, extent, start = self.positions[axis], self.extents[axis], span.start
        while start < span.stop:
            stop = min(start + length, span.stop)
            if stop < span.stop:
                within = positions[stop] % extent
                past_edge = within if positions.step > 0 else extent - 1 - within
                back = past_edge // abs(positions.step)
                stop -= back if stop - back > start else 0
            yield range(start, stop)
            start = stop


def fortran_chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of one column, which serves as the chunk of an array in Fortran's order."""
    first = next((axis for axis, length in enumerate(shape) if length > 1), 0)
    return tuple(length if axis == first else 1 for axis, length in enumerate(shape))


@dataclass(frozen=True)
class ChunkLayout:
    """Which points of a snapshot come from the disk together."""

    is_plain: bool = True  # a range costs no more than its own bytes
    fields: tuple[Chunking, ...] = ()

    @property
    def chunk_points(self) -> int:
        """Return the number of points in the largest chunk of any field."""
        return max((prod(field.shape) for field in self.fields), default=1)


class Source(Protocol):
    """Snapshots to stream, from wherever: an archive, a growing one, a pair of them, a pipe."""

    contents: Contents

    def cost(self, block_size: int) -> ReadCost:
        """Return the memory that reading blocks of so many snapshots takes."""

    def chunk_layout(self) -> ChunkLayout:
        """Return which points of a snapshot come from the disk together."""

    def prepare(self, threads: int, window: int) -> None:
        """Set the threads for reading, and how many steps to hold so that none is read twice."""

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
        """Fill the rows of `out` with these points of these snapshots, missing values as NaN.

        Where `position.follows_previous`, the snapshot -1 can be read too.
        Returns how many were read: fewer at the end of the record, or if a wait was cancelled.
        """

    def locate(self, snapshot: int, field: int) -> str:
        """Return the file and dataset that hold a field of a snapshot, for messages."""
