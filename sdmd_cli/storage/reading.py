"""Reading sdmd's own files, which may be damaged, replaced meanwhile, or open in the user's h5py.

HDF5 reads them through a Python file. So it takes no lock, it does not compare its flags with
those of another handle, and an error of the system can be told from damage.
"""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli.errors import MAX_TRANSFER_BYTES, ReadError

# What h5py and json raise on a damaged file.
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError)
TEXT_AT_ONCE = 1 << 20


def read_at(descriptor: int, name: Path, position: int, target: memoryview) -> int:
    """Fill `target` from this position on, and return the count, which is less at the end."""
    done = 0
    try:
        while done < len(target):
            part = target[done : done + MAX_TRANSFER_BYTES]
            if not (count := os.preadv(descriptor, [part], position + done)):
                break
            done += count
    except OSError as error:
        raise ReadError.of(name, error.errno) from None
    return done


class StoredFile(io.FileIO):
    """An open HDF5 file. It stays the same file even if a running job replaces it meanwhile."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._error: ReadError | None = None
        try:
            super().__init__(path)
            self.size = os.fstat(self.fileno()).st_size
        except OSError as error:
            raise ReadError.of(path, error.errno) from None

    def __del__(self) -> None:
        self.close()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(offset + self.size if whence == os.SEEK_END else offset)

    def readinto(self, buffer: Any) -> int:
        try:
            return read_at(self.fileno(), self.path, self.tell(), memoryview(buffer).cast("B"))
        except ReadError as error:
            self._error = error
            raise

    @contextlib.contextmanager
    def hdf5(self) -> Iterator[Any]:
        """Open it in h5py. A failed read raises ReadError, whatever the library makes of it."""
        try:
            with h5py.File(self, "r") as file:
                yield file
        finally:
            if self._error:
                raise self._error

    def place_of(self, dataset: Any) -> int:
        """Return where a dataset's values start. Raise ValueError unless the file holds them all
        in one piece, as sdmd writes them: any other layout can claim a size at no cost."""
        place = dataset.id.get_offset() if dataset.size else 0
        if place is None or place + dataset.nbytes > self.size or dataset.dtype.hasobject:
            raise ValueError(f"{dataset.name} is not stored in one piece")
        return int(place)

    def text_of(self, dataset: Any) -> bytes:
        """Return the JSON text in a dataset. Text has no zero byte, so a hole ends the reading."""
        self.place_of(dataset)
        if dataset.dtype != np.uint8 or dataset.ndim != 1:
            raise ValueError(f"{dataset.name} is not text")
        parts = []
        for start in range(0, len(dataset), TEXT_AT_ONCE):
            parts.append(dataset[start : start + TEXT_AT_ONCE].tobytes())
            if 0 in parts[-1]:
                raise ValueError(f"{dataset.name} is not text")
        return b"".join(parts)
