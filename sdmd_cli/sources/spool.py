"""A block of a stream, kept in a file as it came, so that it can be read panel by panel."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import BinaryIO

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import MAX_TRANSFER_BYTES
from sdmd_cli.sources.formats.boxes import read_index
from sdmd_cli.sources.formats.contiguous import SCRATCH_BYTES, ContiguousArray
from sdmd_cli.sources.formats.npy import Header
from sdmd_cli.sources.selection import Hyperslab, Index, field_boxes, narrow, shape_of
from sdmd_cli.space.fields import Field


class Spool:
    """A snapshot that is received but not kept is written over by the next."""

    def __init__(
        self,
        file: BinaryIO,
        writing: Callable[[], AbstractContextManager[None]],
        field: Field,
        index: Index,
    ) -> None:
        """`writing` turns a failed write into a message. `index` is --select."""
        self._file, self._writing, self._field, self._index = file, writing, field, index
        self.restart(0)

    @property
    def held(self) -> range:
        return range(self._first, self._first + len(self._kept))

    def restart(self, first: int) -> None:
        self._first, self._end = first, 0
        self._kept: list[ContiguousArray] = []

    def receive(self, read_into: Callable[[memoryview], int], header: Header) -> int:
        """Returns the number of bytes that came."""
        buffer, done = memoryview(bytearray(SCRATCH_BYTES)), 0
        self._file.seek(self._end)
        while count := read_into(buffer[: header.data_bytes - done]):
            self._write(buffer[:count])
            done += count
        return done

    def keep(self, snapshot: Array | Header) -> None:
        """An array, or with its header the one that was received last."""
        if not isinstance(snapshot, Header):
            self._file.seek(self._end)
            self._write(np.ascontiguousarray(snapshot).reshape(-1).view(np.uint8).data)
            snapshot = Header(snapshot.shape, False, snapshot.dtype)
        shape, fortran_order, dtype = snapshot
        path = f"/dev/fd/{self._file.fileno()}"
        self._kept.append(ContiguousArray(path, self._end, shape, dtype, fortran_order))
        self._end += snapshot.data_bytes

    def read(self, snapshots: range, points: range | Hyperslab, out: Array) -> int:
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
