"""Matrices with a column for each point, row after row in a file, and their checksums."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.hdf5_output import write_columns
from sdmd_cli.storage.reading import read_at

# For each matrix by its name, its type and its number of rows.
Forms = dict[str, tuple[np.dtype[Any], int]]


def checksum(rows: Iterable[Array], running: int = 0) -> int:
    for row in rows:
        running = zlib.crc32(np.ascontiguousarray(row).reshape(-1).view(np.uint8).data, running)
    return running


@dataclass(frozen=True)
class FileMatrix:
    """Any range of its points can be read or written, from any thread. Nothing is checked."""

    file: BinaryIO
    name: Path  # for messages
    place: int
    dtype: np.dtype[Any]
    n_rows: int
    points: range

    def read(self, points: range, out: Array | None = None, first_row: int = 0) -> Array:
        """The rows of `out` are contiguous."""
        out = np.empty((self.n_rows, len(points)), self.dtype) if out is None else out
        column = points.start - self.points.start
        for row, values in enumerate(out, first_row):
            target = values.view(np.uint8).data
            position = self.place + (row * len(self.points) + column) * self.dtype.itemsize
            if read_at(self.file.fileno(), self.name, position, target) < len(target):
                raise SdmdError(f"{self.name} was cut short while in use; check that disk")
        return out

    def write(self, points: range, values: Array, first_row: int = 0) -> None:
        start = self.place + first_row * len(self.points) * self.dtype.itemsize
        column = points.start - self.points.start
        write_columns(self.file.fileno(), start, len(self.points), column, values)
