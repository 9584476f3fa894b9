"""Which points of a snapshot come from the disk together, and reading by pieces that fit that."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import cut
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.protocol import ChunkLayout, Source
from sdmd_cli.sources.selection import Box, Hyperslab, field_boxes, shape_of

# Handed out at a time, so that what is made from them takes little memory.
RUN_VALUES = 1 << 17


@dataclass(frozen=True)
class Pieces:
    """Reading snapshots with no more than `values` of them in memory."""

    rows: int  # that are read together; more, if whole snapshots fit
    values: int
    chunk_layout: ChunkLayout = field(default_factory=ChunkLayout)

    def read(
        self, source: Source, snapshots: range, points: range
    ) -> Iterator[tuple[range, range, Array]]:
        """Yield (snapshots, points, values) piece by piece. Each overwrites the values before."""
        rows = max(self.values // max(len(points), 1) // self.rows, 1) * self.rows
        rows = min(rows, len(snapshots))
        width = min(self.values // rows, len(points))
        buffer = np.empty(rows * width, source.contents.dtype)
        for part in cut(snapshots, rows):
            for piece in self._cut_points(source, points, width):
                values = buffer[: len(part) * len(piece)].reshape(len(part), len(piece))
                count, column = source.read(part, piece, values), 0
                runs = [piece] if isinstance(piece, range) else _point_ranges(piece, source)
                for run in (each for whole in runs for each in cut(whole, RUN_VALUES // rows + 1)):
                    yield part[:count], run, values[:count, column : column + len(run)]
                    column += len(run)

    def _cut_points(self, source: Source, points: range, width: int) -> Iterator[range | Hyperslab]:
        """Cut the points into pieces of up to `width`, along the chunks' edges if there are any."""
        if self.chunk_layout.is_plain or width == len(points):
            yield from cut(points, max(width, 1))
            return
        for number, box, _ in field_boxes(source.contents.fields, points):
            for part in self.chunk_layout.fields[number].parts(box, width):
                yield Hyperslab(number, part)


def _point_ranges(hyperslab: Hyperslab, source: Source) -> Iterator[range]:
    """Yield a hyperslab's points among those of all fields, in as few ranges as can be."""
    *before, own = source.contents.fields[: hyperslab.field + 1]
    box, shape, offset = hyperslab.box, own.shape, sum(each.size for each in before)
    last = max((a for a, span in enumerate(box) if len(span) < shape[a]), default=0)
    length = prod(shape_of(box[last:]))
    for corner in itertools.product(*box[:last], *(span[:1] for span in box[last:])):
        start = offset + sum(at * prod(shape[axis + 1 :]) for axis, at in enumerate(corner))
        yield range(start, start + length)


class WindowedArray:
    """An array that reads ahead in time, as its storage gives many steps whenever one is wanted.

    It holds up to `length` steps of each box, ending on a multiple of `alignment` if it can, and
    at `limit` at the latest.
    """

    def __init__(
        self, array: StoredArray, time_axis: int, length: int, alignment: int, limit: int
    ) -> None:
        self._array, self._axis = array, time_axis
        self._length, self._alignment, self._limit = length, alignment, limit
        self._windows: dict[Box, tuple[range, Array]] = {}

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._array.dtype

    def read(self, box: Box, out: Array) -> None:
        steps, space = box[self._axis], box[: self._axis] + box[self._axis + 1 :]
        out = np.moveaxis(out, self._axis, 0)
        while steps:
            held, values = self._window(space, steps)
            first = held.index(steps[0])
            count = min(len(steps), len(held) - first)
            out[:count] = values[first : first + count]
            steps, out = steps[count:], out[count:]

    def _window(self, space: Box, steps: range) -> tuple[range, Array]:
        """Return the steps held of a box and their values, read anew if they lack `steps[0]`."""
        held, values = self._windows.pop(space, (range(0), None))
        if values is None:
            shape = (min(self._length, self._limit), *map(len, space))
            values = np.empty(shape, self.dtype.newbyteorder("="))
        if steps[0] not in held or held.step != steps.step:
            reach = steps[0] + len(values) * steps.step
            aligned = reach // self._alignment * self._alignment
            end = min(aligned if aligned > steps[0] else reach, self._limit)
            held = range(steps[0], end, steps.step)
            box = (*space[: self._axis], held, *space[self._axis :])
            self._array.read(box, np.moveaxis(values[: len(held)], 0, self._axis))
        self._windows[space] = held, values
        return held, values
