"""Values that lie one after another in a file, as in NPY and HDF5's contiguous datasets."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import MAX_TRANSFER_BYTES, SdmdError, retried_if_stale
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.tree import PlainVariable, Variable
from sdmd_cli.sources.selection import Box

# Small enough to stay in the cache between the read and the copy that converts or transposes it.
SCRATCH_BYTES = 1 << 20
# Reading this much that is not wanted costs about as much as one more call.
SKIPPABLE_BYTES = 32 << 10

ReadInto = Callable[[int, Array], None]  # fills an array of bytes from a position on


@dataclass(frozen=True)
class ContiguousArray:
    """Values in a row from `offset` on. Not mapped: that would count against a memory limit."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran_order: bool = False
    row_stride: int | None = None  # along the first axis, if other values lie between

    @retried_if_stale
    def read(self, box: Box, out: Array) -> None:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            self.read_through(functools.partial(self._read_into, descriptor), box, out)
        finally:
            os.close(descriptor)

    def read_through(self, read: ReadInto, box: Box, out: Array) -> None:
        """Read a box with the bytes from `read`, which is asked for them in rising order."""
        shape = self.shape
        if self.fortran_order:
            shape, box, out = shape[::-1], box[::-1], out.T
        units = [self.dtype.itemsize * prod(shape[axis + 1 :]) for axis in range(len(shape))]
        if self.row_stride:
            units[0] = self.row_stride
        start = self.offset + sum(axis[0] * unit for axis, unit in zip(box, units, strict=True))
        strides = [axis.step * unit for axis, unit in zip(box, units, strict=True)]
        self._read_strided(read, start, strides, out, np.empty(SCRATCH_BYTES, np.uint8))

    def _read_strided(
        self, read: ReadInto, start: int, strides: list[int], out: Array, scratch: Array
    ) -> None:
        """Read the strided bytes at `start`, in as few calls as waste little."""
        while out.ndim and len(out) == 1:
            out, strides = out[0, ...], strides[1:]
        span = _span_bytes(out.shape, strides, self.dtype.itemsize)
        if span == out.nbytes and out.dtype == self.dtype and out.flags.c_contiguous:
            read(start, out.reshape(-1).view(np.uint8))
            return
        row_span = _span_bytes(out.shape[1:], strides[1:], self.dtype.itemsize)
        dense = not out.ndim or strides[0] - row_span <= SKIPPABLE_BYTES
        if dense and span <= SCRATCH_BYTES:
            read(start, scratch[:span])
            out[...] = np.ndarray(out.shape, self.dtype, scratch, strides=strides)
        elif dense or 2 * row_span > SCRATCH_BYTES:
            rows = max((SCRATCH_BYTES - row_span) // strides[0], 0) + 1 if dense else 1
            for row in range(0, len(out), rows):
                part = out[row : row + rows]
                self._read_strided(read, start + row * strides[0], strides, part, scratch)
        else:
            self._gather_rows(read, start, strides, out, scratch)

    def _gather_rows(
        self, read: ReadInto, start: int, strides: list[int], out: Array, scratch: Array
    ) -> None:
        """Read short rows that lie far apart: one call each, then one copy for many."""
        row_span = _span_bytes(out.shape[1:], strides[1:], self.dtype.itemsize)
        rows, packed = SCRATCH_BYTES // row_span, [row_span, *strides[1:]]
        for first in range(0, len(out), rows):
            part = out[first : first + rows]
            for row in range(len(part)):
                target = scratch[row * row_span : (row + 1) * row_span]
                read(start + (first + row) * strides[0], target)
            part[...] = np.ndarray(part.shape, self.dtype, scratch, strides=packed)

    def _read_into(self, fd: int, start: int, target: Array) -> None:
        """Fill `target` with the file's bytes from `start` on, or raise if it ends too soon."""
        done = 0
        while done < len(target):
            count = os.preadv(fd, [target.data[done : done + MAX_TRANSFER_BYTES]], start + done)
            if not count:
                raise SdmdError(f"{self.path} is truncated: it ends inside its data; copy it again")
            done += count


def _span_bytes(shape: tuple[int, ...], strides: list[int], itemsize: int) -> int:
    """Return the bytes from the first to the last value of a strided array, gaps included."""
    return itemsize + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))


class BinaryReader(Reader):
    """A file of bare values. It lists nothing: a reference says all about its array."""

    has_names = False

    def resolve(self, ref: ArrayRef) -> Variable:
        shape = ref.stored_shape
        array = ContiguousArray(ref.path, ref.offset, shape, ref.dtype, ref.fortran_order)
        return PlainVariable(ref.path, ref.name, shape, array)
