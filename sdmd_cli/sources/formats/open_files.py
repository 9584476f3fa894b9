"""From a reference to its values, with few files open at a time."""

import errno
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.errors import retried_if_stale, system_errno
from sdmd_cli.sources.formats.boxes import BoxPart, StoredArray, read_all
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.packing import Packing
from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.formats.tree import ReadContext, Variable
from sdmd_cli.sources.selection import Box


class OpenFiles(ReadContext):
    """Opens the arrays that references stand for, and opens them again after a stale NFS handle."""

    n_closings = 0  # of all files at once

    def variable(self, ref: ArrayRef) -> Variable:
        """Return the variable that a reference stands for, and open its file if need be."""
        return self.reader(ref.reader, ref.path).resolve(ref)

    def open(self, ref: ArrayRef) -> tuple[StoredArray, Packing]:
        """Return the array of a reference, or of its pieces, and what unpacks its values."""
        if ref.pieces:
            return PiecedArray(ref.pieces, working_dtype(ref.dtype), self.open), Packing()
        array, packing = self.open_stored(ref)
        # A contiguous array opens its file for each read.
        is_plain = isinstance(array, ContiguousArray)
        return array if is_plain else _ReopeningArray(self, ref, array), packing

    @retried_if_stale
    def open_stored(self, ref: ArrayRef) -> tuple[StoredArray, Packing]:
        """Open one stored array as `open` does, but with no guard against later stale handles."""
        with self.closing_if_stale():
            return self.open_variable(self.variable(ref))

    @contextmanager
    def closing_if_stale(self) -> Iterator[None]:
        """Close all files after a stale handle, as HDF5 shares one among all who open a file."""
        try:
            yield
        except Exception as error:
            if system_errno(error) == errno.ESTALE:
                self.n_closings += 1
                while self._readers:
                    self._readers.popitem()[1].close()
            raise

    def open_variable(self, variable: Variable) -> tuple[StoredArray, Packing]:
        """Return the variable's array, and what unpacks its values."""
        return Packing.of(variable).mask_before_widening(variable.open(self), variable)


class _ReopeningArray:
    """An array whose file stays open, and is opened anew after a stale NFS handle."""

    def __init__(self, files: OpenFiles, ref: ArrayRef, array: StoredArray) -> None:
        self._files, self._ref, self._array = files, ref, array
        self._n_closings = files.n_closings

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._reopened_if_closed().dtype

    @retried_if_stale
    def read(self, box: Box, out: Array) -> None:
        with self._files.closing_if_stale():
            self._reopened_if_closed().read(box, out)

    def _reopened_if_closed(self) -> StoredArray:
        if self._n_closings != self._files.n_closings:
            self._array, _ = self._files.open_stored(self._ref)
            self._n_closings = self._files.n_closings
        return self._array


def read_whole(variable: Variable) -> Array:
    """Return all of a small array, such as times, unpacked and in double precision."""
    # A time of 0 is left out as a rule; a lost chunk of times shows as a step back.
    array, packing = OpenFiles(accept_fill=True).open_variable(variable)
    values = read_all(array, variable.shape, working_dtype(array.dtype))
    packing.unpack(values)
    return values


@dataclass(frozen=True)
class PiecedArray:
    """An array of the pieces that MPI ranks wrote. Each is unpacked in its own way."""

    pieces: tuple[ArrayRef, ...]
    dtype: np.dtype[Any]
    open: Callable[[ArrayRef], tuple[StoredArray, Packing]]

    def read(self, box: Box, out: Array) -> None:
        for ref in self.pieces:
            assert ref.part is not None
            corner = (0,) * (len(box) - len(ref.part.start)) + ref.part.start
            target = tuple(
                slice(bisect_left(axis, start), bisect_left(axis, start + length))
                for axis, start, length in zip(box, corner, ref.shape, strict=True)
            )
            inside = tuple(axis[part] for axis, part in zip(box, target, strict=True))
            if all(inside):
                array, packing = self.open(ref)
                array.read(BoxPart(corner, inside, target).within_chunk(), out[target])
                packing.unpack(out[target])
