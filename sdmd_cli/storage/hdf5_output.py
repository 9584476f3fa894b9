"""Writing HDF5 files: the library lays them out, and plain writes fill the large arrays.

So MPI ranks need no parallel HDF5, threads need not queue for h5py's lock, and the library never
sees a failed write, from which it does not recover.
"""

import contextlib
import errno
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import MAX_TRANSFER_BYTES, ReadError, retried_if_stale
from sdmd_cli.storage.reading import DAMAGE, StoredFile

File = Any  # an h5py file or group
# Python holds each byte of a name that is not UTF-8 as a surrogate.
_NOT_HDF5 = re.compile("[\x00\ud800-\udfff]|^[.]$")  # a lone dot names the group itself


def for_hdf5(text: str) -> str:
    """Return the text with an escape such as \\xe9 for each byte that HDF5 would not take."""
    return _NOT_HDF5.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def attributes_for_hdf5(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes with each text among their values made fit for HDF5."""
    return {key: for_hdf5(v) if isinstance(v, str) else v for key, v in attributes.items()}


class ShieldedFile(io.FileIO):
    """A file that hides write errors from HDF5, and keeps the first one for `check`."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            position = self.tell()
            if not self.error:
                write_at(self.fileno(), position, view)
            self.seek(position + len(view))
        except OSError as error:
            self.error = error
        return len(view)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return super().seek(offset, whence)
        except OSError:  # beyond the largest file that the file system allows
            self.error = self.error or OSError(errno.EFBIG, os.strerror(errno.EFBIG))
            return offset

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        """Raise the first write error, if there was one."""
        if self.error:
            raise self.error


@contextlib.contextmanager
def new_hdf5(path: Path, mode: str = "w") -> Iterator[tuple[File, ShieldedFile]]:
    """Create a file in HDF5 1.8's format, which every reader opens and whose headers have
    checksums; the mode r+ adds to one. Yield it in h5py, and the raw file beneath."""
    with ShieldedFile(path, "w+" if mode == "w" else mode) as raw:
        try:
            with h5py.File(raw, mode, libver=("v108", "v108")) as file:
                yield file, raw
        finally:
            raw.check()


@retried_if_stale
def root_text(path: Path, name: str) -> str | None:
    """Return a text attribute of a file's root: empty if it has none, and None if there is no
    sound HDF5 file."""
    try:
        with StoredFile(path) as stored, stored.hdf5() as file:
            value = file.attrs.get(name, "")
            return value.decode() if isinstance(value, bytes) else str(value)
    except ReadError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR):
            raise
    except DAMAGE:
        pass
    return None


def reserve(file: File, name: str, shape: tuple[int, ...], dtype: Any) -> int:
    """Make room for a dataset without writing it, and return where its values start."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    name = for_hdf5(name)
    dataset = file.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
    return int(dataset.id.get_offset()) if prod(shape) else 0


def write_at(descriptor: int, position: int, data: memoryview) -> None:
    """Write all of `data` at a position, without moving the file's offset."""
    while len(data):
        count = os.pwrite(descriptor, data[:MAX_TRANSFER_BYTES], position)
        position, data = position + count, data[count:]


def write_columns(descriptor: int, start: int, width: int, first: int, values: Array) -> None:
    """Write `values` into the columns from `first` on of a matrix, `width` wide, at `start`."""
    if values.shape[1] == width:
        values = values.reshape(1, values.size)
    for row, data in enumerate(values):
        position = start + (row * width + first) * values.itemsize
        write_at(descriptor, position, np.ascontiguousarray(data).view(np.uint8).data)


def split_by_field(sizes: Sequence[int], points: range) -> Iterator[tuple[int, int, slice]]:
    """Yield, for each stacked field that `points` reach: its number, the first of them in that
    field, and their columns among `points`."""
    offset = 0
    for number, size in enumerate(sizes):
        start, stop = max(points.start, offset), min(points.stop, offset + size)
        if start < stop:
            yield number, start - offset, slice(start - points.start, stop - points.start)
        offset += size
