"""Which points of a snapshot come from the disk together, and reading by pieces that fit that."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import cut
from sdmd_cli.sources.protocol import Source
from sdmd_cli.sources.selection import Box, Hyperslab, Index, field_boxes, shape_of

# Handed out at a time, so that what is made from them takes little memory.
RUN_VALUES = 1 << 17


@dataclass(frozen=True)
class Chunking:
    """A field's chunks, as they lie in the snapshot after --select."""

    positions: tuple[range, ...]  # as stored, along each axis
    extents: tuple[int, ...]  # of a stored chunk

    @classmethod
    def of(cls, selection: Index, chunk: tuple[int, ...]) -> "Chunking":
        kept = [(p, n) for p, n in zip(selection, chunk, strict=True) if isinstance(p, range)]
        return cls(tuple(p for p, _ in kept), tuple(n for _, n in kept))

    @property
    def shape(self) -> list[int]:
        pairs = zip(self.positions, self.extents, strict=True)
        return [min(-(-n // abs(p.step)), len(p)) for p, n in pairs]

    def parts(self, box: Box, most: int) -> Iterator[Box]:
        """Of up to `most` points, long along the last axes, and of whole chunks if one fits."""
        shape = [min(n, len(axis)) for n, axis in zip(self.shape, box, strict=True)]
        for axis in range(len(shape)):
            shape[axis] = min(shape[axis], max(most // prod(shape[axis + 1 :]), 1))
        for axis in reversed(range(len(shape))):
            shape[axis] = min(shape[axis] * (most // prod(shape)), len(box[axis]))
        return itertools.product(*map(self._along, range(len(box)), box, shape))

    def _along(self, axis: int, span: range, length: int) -> Iterator[range]:
        positions, extent, start = self.positions[axis], self.extents[axis], span.start
        while start < span.stop:
            stop = min(start + length, span.stop)
            if stop < span.stop:
                within = positions[stop] % extent
                back = (within if positions.step > 0 else extent - 1 - within) // abs(
                    positions.step
                )
                stop -= back if stop - back > start else 0
            yield range(start, stop)
            start = stop


def fortran_chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """What to take for the chunk of a snapshot in Fortran's order: a column."""
    first = next((axis for axis, length in enumerate(shape) if length > 1), 0)
    return tuple(length if axis == first else 1 for axis, length in enumerate(shape))


@dataclass(frozen=True)
class ChunkLayout:
    """How a source takes to being read a range of points at a time."""

    is_plain: bool = True  # a range costs no more than its own bytes
    fields: tuple[Chunking, ...] = ()

    @property
    def chunk_points(self) -> int:
        return max((prod(field.shape) for field in self.fields), default=1)


@dataclass(frozen=True)
class Pieces:
    """Reading snapshots with no more than `values` of them in memory."""

    rows: int  # that are read together; more, if whole snapshots fit
    values: int
    chunk_layout: ChunkLayout = ChunkLayout()

    def read(
        self, source: Source, snapshots: range, points: range
    ) -> Iterator[tuple[range, range, Array]]:
        """Some snapshots, some points, and their values, which are valid until the next ones."""
        rows = max(self.values // max(len(points), 1) // self.rows, 1) * self.rows
        rows = min(rows, len(snapshots))
        width = min(self.values // rows, len(points))
        buffer = np.empty(rows * width, source.contents.dtype)
        for part in cut(snapshots, rows):
            for piece in self._pieces(source, points, width):
                values = buffer[: len(part) * len(piece)].reshape(len(part), len(piece))
                count, column = source.read(part, piece, values), 0
                runs = [piece] if isinstance(piece, range) else _runs(piece, source)
                for run in (each for whole in runs for each in cut(whole, RUN_VALUES // rows + 1)):
                    yield part[:count], run, values[:count, column : column + len(run)]
                    column += len(run)

    def _pieces(self, source: Source, points: range, width: int) -> Iterator[range | Hyperslab]:
        if self.chunk_layout.is_plain or width == len(points):
            yield from cut(points, max(width, 1))
            return
        for number, box, _ in field_boxes(source.contents.fields, points):
            yield from (
                Hyperslab(number, part)
                for part in self.chunk_layout.fields[number].parts(box, width)
            )


def _runs(hyperslab: Hyperslab, source: Source) -> Iterator[range]:
    """The brick's points, in as few ranges as can be."""
    fields = source.contents.fields
    shape, offset = (
        fields[hyperslab.field].shape,
        sum(each.size for each in fields[: hyperslab.field]),
    )
    last = max((a for a, span in enumerate(hyperslab.box) if len(span) < shape[a]), default=0)
    length = prod(shape_of(hyperslab.box[last:]))
    for corner in itertools.product(
        *hyperslab.box[:last], *(span[:1] for span in hyperslab.box[last:])
    ):
        start = offset + sum(at * prod(shape[axis + 1 :]) for axis, at in enumerate(corner))
        yield range(start, start + length)
