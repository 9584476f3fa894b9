"""Matrices with a column for each point, row after row in a file; and scratch files for them."""

import contextlib
import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.hdf5_output import File, new_hdf5, reserve, write_columns
from sdmd_cli.storage.lock import hidden_beside
from sdmd_cli.storage.reading import read_at

# For each matrix by its name, its type and its number of rows.
Forms = dict[str, tuple[np.dtype[Any], int]]


def checksum(rows: Iterable[Array], running: int = 0) -> int:
    """Return the CRC-32 of the rows' bytes, carried on from `running`."""
    for row in rows:
        running = zlib.crc32(np.ascontiguousarray(row).reshape(-1).view(np.uint8).data, running)
    return running


@dataclass(frozen=True)
class FileMatrix:
    """A matrix in a file. Any thread can read or write any range of its points, unchecked."""

    file: BinaryIO
    name: Path  # for messages
    place: int
    dtype: np.dtype[Any]
    n_rows: int
    points: range

    def read(self, points: range, out: Array | None = None, first_row: int = 0) -> Array:
        """Read these columns, from `first_row` on, into `out`, whose rows must be contiguous."""
        out = np.empty((self.n_rows, len(points)), self.dtype) if out is None else out
        column = points.start - self.points.start
        for row, values in enumerate(out, first_row):
            target = values.view(np.uint8).data
            position = self.place + (row * len(self.points) + column) * self.dtype.itemsize
            if read_at(self.file.fileno(), self.name, position, target) < len(target):
                raise SdmdError(f"{self.name} was cut short while in use; check that disk")
        return out

    def write(self, points: range, values: Array, first_row: int = 0) -> None:
        """Write `values` into these columns, from `first_row` on."""
        start = self.place + first_row * len(self.points) * self.dtype.itemsize
        column = points.start - self.points.start
        write_columns(self.file.fileno(), start, len(self.points), column, values)


def reserve_points(file: File, forms: Forms, n_points: int) -> list[int]:
    """Make room for the matrices under /points, and return where each starts."""
    return [
        reserve(file, f"points/{name}", (n_rows, n_points), dtype)
        for name, (dtype, n_rows) in forms.items()
    ]


@dataclass(frozen=True)
class Scratch:
    """A folder for files that have no name, so that not even a kill leaves them behind.

    With `checkpoint`, a basis lies beside that under a name, and in its layout, so that it can
    become the next checkpoint without a copy.
    """

    folder: Path
    checkpoint: Path | None = None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failed write to a scratch file into a message."""
        try:
            yield
        except OSError as error:
            raise SdmdError(
                f"a scratch file in {self.folder} cannot be written: {error.strerror or error}. "
                "Check the space and permissions there, or give --scratch on another disk"
            ) from None

    def _unused_basis_paths(self, in_use: Path | None) -> list[Path]:
        """Return the two names that this process's basis takes in turn, except `in_use`."""
        paths = (hidden_beside(self.checkpoint, f"basis{n}") for n in (0, 1) if self.checkpoint)
        return [path for path in paths if path != in_use]

    def remove_all_but(self, in_use: Path | None) -> None:
        """Delete the named basis files other than `in_use`."""
        for path in self._unused_basis_paths(in_use):
            with contextlib.suppress(OSError):
                path.unlink()

    def new_file(self) -> BinaryIO:
        import tempfile  # late, as `sdmd spectrum` has no use for it

        with self.writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            return tempfile.TemporaryFile(dir=self.folder, buffering=0)

    def new_matrices(
        self, forms: Forms, points: range, in_use: Path | None
    ) -> tuple[dict[str, FileMatrix], Path | None]:
        """Make room for the matrices in a new file. Return them, and its name if it has one."""
        path = None
        if self.checkpoint:
            path = self._unused_basis_paths(in_use)[0]
            with self.writing():
                path.unlink(missing_ok=True)
                with new_hdf5(path) as (layout, _):
                    places = reserve_points(layout, forms, len(points))
                file: BinaryIO = os.fdopen(os.open(path, os.O_RDWR), "r+b", buffering=0)
        else:
            sizes = (dtype.itemsize * n_rows * len(points) for dtype, n_rows in forms.values())
            file, places = self.new_file(), list(accumulate(sizes, initial=0))
        name = self.folder / "(a scratch file)"
        return {
            key: FileMatrix(file, name, place, dtype, n_rows, points)
            for (key, (dtype, n_rows)), place in zip(forms.items(), places, strict=False)
        }, path
