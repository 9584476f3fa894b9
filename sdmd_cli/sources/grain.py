"""Which points of a snapshot come from the disk together, and reading by pieces that fit that."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import cut
from sdmd_cli.sources.protocol import Source
from sdmd_cli.sources.selection import Index, shape_of


@dataclass(frozen=True)
class Layers:
    """A field's points in order, as stretches that no chunk reaches out of."""

    size: int
    positions: range = range(1)  # as stored, of the first axis along which a chunk extends
    extent: int = 1  # of a chunk along it
    inner: int = 1  # the points for each of the positions

    @classmethod
    def of(cls, selection: Index, chunk: tuple[int, ...]) -> "Layers":
        size = prod(shape_of(selection))
        for axis, (positions, extent) in enumerate(zip(selection, chunk, strict=True)):
            if isinstance(positions, range) and len(positions) > 1 and extent > abs(positions.step):
                return cls(size, positions, extent, prod(shape_of(selection[axis + 1 :])))
        return cls(size)

    @property
    def thickness(self) -> int:
        return self.inner * min(-(-self.extent // abs(self.positions.step)), len(self.positions))

    def edge_before(self, point: int) -> int:
        at, step = point // self.inner % len(self.positions), self.positions.step
        within = self.positions[at] % self.extent
        back = min((within if step > 0 else self.extent - 1 - within) // abs(step), at)
        return (point // self.inner - back) * self.inner


@dataclass(frozen=True)
class Grain:
    """How a source takes to being read a range of points at a time."""

    is_plain: bool = True  # a range costs no more than its own bytes
    fields: tuple[Layers, ...] = ()

    @property
    def thickness(self) -> int:
        return max((field.thickness for field in self.fields), default=1)

    def pieces(self, points: range, width: int) -> Iterator[range]:
        """Ranges up to this wide, which end where chunks do unless a layer is wider still."""
        start = points.start
        while start < points.stop:
            stop = min(start + width, points.stop)
            if stop < points.stop and (edge := self._edge_before(stop)) > start:
                stop = edge
            yield range(start, stop)
            start = stop

    def _edge_before(self, point: int) -> int:
        offset = 0
        for field in self.fields:
            if point < offset + field.size:
                return offset + field.edge_before(point - offset)
            offset += field.size
        return point


@dataclass(frozen=True)
class Pieces:
    """Reading snapshots with no more than `values` of them in memory."""

    rows: int  # that are read together; more, if whole snapshots fit
    values: int
    grain: Grain = Grain()

    def read(
        self, source: Source, snapshots: range, points: range
    ) -> Iterator[tuple[range, range, Array]]:
        """Some snapshots, some points, and their values, which are valid until the next piece."""
        rows = max(self.values // max(len(points), 1) // self.rows, 1) * self.rows
        rows = min(rows, len(snapshots))
        width = min(self.values // rows, len(points))
        buffer = np.empty(rows * width, source.contents.dtype)
        for part in cut(snapshots, rows):
            for piece in self.grain.pieces(points, width):
                values = buffer[: len(part) * len(piece)].reshape(len(part), len(piece))
                count = source.read(part, piece, values)
                yield part[:count], piece, values[:count]
