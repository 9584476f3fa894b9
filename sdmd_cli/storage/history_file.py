"""The history's log on disk: in a scratch file while streaming, and as part of a checkpoint."""

import zlib
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.stream.history import HistoryLog, LogEntry
from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.hdf5_output import write_at
from sdmd_cli.storage.reading import read_at

# An entry's row in the index. Without a rotation, that has 0 columns.
START, N_BYTES, N_ROWS, SIZE, SIZE_BEFORE, ROTATION_COLUMNS, CRC32 = range(7)


def encode_entry(entry: LogEntry, start: int) -> tuple[list[int], bytes]:
    """Return an entry's row in the index, and its bytes, which will lie from `start` on."""
    rotation = [] if entry.rotation is None or entry.loss is None else [entry.rotation, entry.loss]
    parts = [entry.coordinates, *rotation, entry.lost, entry.times, entry.follows_previous]
    data = b"".join(part.tobytes() for part in parts)
    sizes = [*entry.coordinates.shape, entry.size_before, rotation[0].shape[1] if rotation else 0]
    return [start, len(data), *sizes, zlib.crc32(data)], data


class EntryFile:
    """Entries one after another from byte `base` of a file on. Every read is checked."""

    def __init__(
        self,
        file: BinaryIO,
        name: Path,
        base: int,
        index: list[list[int]],
        dtype: np.dtype[Any],
        damaged: str,
    ) -> None:
        """Take over the file. `damaged` is the message for an entry that fails its check."""
        self._file, self._base, self._dtype, self._damaged = file, base, dtype, damaged
        self._name, self.index = name, index

    @classmethod
    def scratch(cls, folder: Path, dtype: np.dtype[Any]) -> Self:
        """Start an empty log in a file without a name, so that not even a kill leaves it behind."""
        import tempfile  # late, as `sdmd spectrum` has no use for it

        file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        damaged = f"the history's scratch file in {folder} is damaged; check that disk"
        return cls(file, folder / "(a scratch file)", 0, [], dtype, damaged)

    def __del__(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.index)

    @property
    def nbytes(self) -> int:
        return self.index[-1][START] + self.index[-1][N_BYTES] if self.index else 0

    def append(self, entry: LogEntry) -> None:
        row, data = encode_entry(entry, self.nbytes)
        write_at(self._file.fileno(), self._base + row[START], memoryview(data))
        self.index.append(row)

    def read_bytes(self, number: int) -> memoryview:
        """Read an entry's bytes, and verify their checksum."""
        row = self.index[number]
        data = np.empty(row[N_BYTES], np.uint8).data
        count = read_at(self._file.fileno(), self._name, self._base + row[START], data)
        if count != row[N_BYTES] or zlib.crc32(data) != row[CRC32]:
            raise SdmdError(self._damaged)
        return data

    def __getitem__(self, number: int) -> LogEntry:
        data, position = self.read_bytes(number), 0
        count, size, before, columns = self.index[number][N_ROWS:CRC32]

        def next_array(dtype: Any, *shape: int) -> Array:
            nonlocal position
            # A copy is aligned, as the array that was written was: BLAS then rounds alike.
            array: Array = np.ndarray(shape, dtype, data, position).copy()
            position += array.nbytes
            return array

        coordinates, rotation, loss = next_array(self._dtype, count, size), None, None
        if columns:
            rotation, loss = (
                next_array(self._dtype, before, columns),
                next_array(self._dtype, before, before),
            )
        lost, times, follows_previous = (next_array(dtype, count) for dtype in (float, float, bool))
        return LogEntry(coordinates, lost, times, follows_previous, before, rotation, loss)


class StoredLog:
    """A log as a checkpoint holds it: the entries of its file, and then the open one."""

    def __init__(self, log: HistoryLog) -> None:
        assert isinstance(log.closed, EntryFile)
        self._closed = log.closed
        row, self._last = encode_entry(log.open, log.closed.nbytes)
        self.index = np.array([*log.closed.index, row], np.int64)
        self.nbytes = log.closed.nbytes + len(self._last)

    def write(self, descriptor: int, place: int) -> None:
        """Write the entries from byte `place` of a file on."""
        for number, row in enumerate(self._closed.index):
            write_at(descriptor, place + row[START], self._closed.read_bytes(number))
        write_at(descriptor, place + self._closed.nbytes, memoryview(self._last))
