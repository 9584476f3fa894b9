"""checkpoint.h5: the whole state of a run, with a checksum over every part."""

import json
import os
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli import __version__
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog
from sdmd_cli.core.team import Team
from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.hdf5_output import (
    File,
    reserve,
    root_text,
    write_at,
    write_columns,
    write_together,
)
from sdmd_cli.storage.history_file import EntryFile, encoded
from sdmd_cli.storage.migrations import FORMAT_VERSION, upgrade

FORMAT = "sdmd checkpoint"
# The factor's parts, as stored name: attribute. Renaming an attribute then changes no file.
_FACTOR_ARRAYS = {
    name: name
    for name in ("rows", "pod", "head", "tail", "first_window", "last_window", "tail_lost")
}
_FACTOR_NUMBERS = {
    name: name
    for name in (
        *("delays", "half_life", "precision", "n_points"),
        *("lost_energy", "n_snapshots", "n_pairs", "n_updates"),
    )
}
# The arrays over the points are checked in ranges this wide, so that any share can be read alone.
RANGE_WIDTH = 1 << 15
_LIBRARY_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)


def write_checkpoint(
    path: Path,
    record: dict[str, Any],
    factor: Factor,
    log: HistoryLog | None,
    control: Array | None,
    point_arrays: dict[str, Array],
    n_points: int,
    team: Team,
    threads: int = 1,
    before_commit: Callable[[], None] = lambda: None,
) -> None:
    """`point_arrays` are matrices with this worker's share of `n_points` columns. Only
    the root has a `log`."""
    share = team.share(n_points)
    starts = range(0, len(share), RANGE_WIDTH)

    def checksum_row(start: int) -> list[int]:
        parts = (array[:, start : start + RANGE_WIDTH] for array in point_arrays.values())
        return [share.start + start, *map(_checksum, parts)]

    with ThreadPoolExecutor(threads) as pool:
        table = [row for rows in team.gather(list(pool.map(checksum_row, starts))) for row in rows]
    small = {f"factor/{key}": getattr(factor, name) for key, name in _FACTOR_ARRAYS.items()}
    small["pieces"] = np.array(table, np.int64)
    if control is not None:
        small["control"] = control
    if log:
        assert isinstance(log.closed, EntryFile)
        closed: EntryFile = log.closed
        last_row, last_entry = encoded(log.open, closed.nbytes)
        small["history/index"] = np.array([*closed.index, last_row], np.int64)
    header = {
        "format_version": FORMAT_VERSION,
        "run": record,
        "factor": {key: getattr(factor, name) for key, name in _FACTOR_NUMBERS.items()},
        "small": {name: [a.dtype.str, a.shape, _checksum([a])] for name, a in small.items()},
        "points": {name: [a.dtype.str, (len(a), n_points)] for name, a in point_arrays.items()},
    }
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)

    def lay_out(file: File) -> list[int]:
        # Fixed-length text lies in the checksummed header; variable-length text would not.
        file.attrs.update(format=np.bytes_(FORMAT), sdmd_version=np.bytes_(__version__))
        file.attrs.update(format_version=FORMAT_VERSION, header_crc32=_checksum([text]))
        file.attrs.update(n_snapshots=factor.n_snapshots, n_pairs=factor.n_pairs)
        file["header"] = text
        file.update(small)
        places = [
            reserve(file, f"points/{name}", (len(array), n_points), array.dtype)
            for name, array in point_arrays.items()
        ]
        if log:
            places.append(reserve(file, "history/log", (closed.nbytes + len(last_entry),), "u1"))
        return places

    def fill(descriptor: int, places: list[int]) -> None:
        for place, array in zip(places, point_arrays.values(), strict=False):
            write_columns(descriptor, place, n_points, share.start, array)
        if log:
            position = places[-1]
            for data in chain(map(closed.bytes_of, range(len(closed))), [last_entry]):
                write_at(descriptor, position, memoryview(data))
                position += len(data)

    write_together(path, team, lay_out, fill, before_commit)


def _checksum(rows: Any, running: int = 0) -> int:
    for row in rows:
        running = zlib.crc32(np.ascontiguousarray(row).reshape(-1).view(np.uint8).data, running)
    return running


def is_checkpoint(path: Path) -> bool:
    return root_text(path, "format") == FORMAT


def _says_checkpoint(file: File) -> bool:
    return isinstance(mark := file.attrs.get("format"), bytes) and mark == FORMAT.encode()


class Checkpoint:
    """An open checkpoint. It stays the same file even if a running job replaces it meanwhile."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._raw = path.open("rb", buffering=0)
        except OSError as error:
            raise SdmdError(f"{path} cannot be read: {error.strerror}; check the path") from None
        try:
            with h5py.File(self._raw, "r") as file:
                self._load(file)
        except _LIBRARY_ERRORS as error:
            self.close()
            if isinstance(error, SdmdError):
                raise
            if "signature not found" in str(error):
                raise self._damaged(
                    "not an HDF5 file, so either no sdmd checkpoint or damaged"
                ) from None
            cause = "truncated" if "truncated file" in str(error) else "damaged"
            raise self._damaged(cause) from None

    def _load(self, file: File) -> None:
        if not _says_checkpoint(file):
            raise SdmdError(
                f"{self.path} is not an sdmd checkpoint; give a result directory or its checkpoint"
            )
        version = int(file.attrs["format_version"])
        self.is_older = version < FORMAT_VERSION
        if version > FORMAT_VERSION:
            raise SdmdError(
                f"{self.path} has format version {version}, from a newer sdmd; this one reads "
                f"up to version {FORMAT_VERSION}. Upgrade sdmd"
            )
        text = file["header"][()]
        self._verify(_checksum([text]) == file.attrs["header_crc32"], "settings")
        header = json.loads(text.tobytes())
        self._verify(header["format_version"] == version, "version")
        for name in "n_snapshots", "n_pairs":
            self._verify(header["factor"][name] == file.attrs[name], name)
        small = {}
        for name, (dtype, shape, checksum) in header["small"].items():
            self._verify((file[name].dtype, list(file[name].shape)) == (dtype, shape), name)
            small[name] = values = file[name][()]
            self._verify(_checksum([values]) == checksum, name)
        upgrade(header)
        self._checksums = small["pieces"]
        self.record: dict[str, Any] = header["run"]
        self.factor = Factor(
            **{name: header["factor"][key] for key, name in _FACTOR_NUMBERS.items()},
            **{name: small[f"factor/{key}"] for key, name in _FACTOR_ARRAYS.items()},
        )
        self.control: Array | None = small.get("control")
        self._log_index = small.get("history/index")
        if self._log_index is not None:
            self._log_start = file["history/log"].id.get_offset()
            self._verify(self._log_start is not None, "history")
        self._arrays = {}
        for column, (name, (dtype, shape)) in enumerate(header["points"].items(), 1):
            dataset = file[f"points/{name}"]
            self._verify((dataset.dtype, list(dataset.shape)) == (dtype, shape), name)
            self._verify(dataset.id.get_offset() is not None or not dataset.size, name)
            self._arrays[name] = column, dataset.id.get_offset(), np.dtype(dtype), shape[0]
            self.n_points: int = shape[1]

    def close(self) -> None:
        self._raw.close()

    def __del__(self) -> None:
        if hasattr(self, "_raw"):
            self.close()

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    @property
    def has_history(self) -> bool:
        return self._log_index is not None

    def log(self) -> HistoryLog | None:
        """To read, not to add to. It stays usable when the checkpoint is closed."""
        if self._log_index is None:
            return None
        file = os.fdopen(os.dup(self._raw.fileno()), "rb", buffering=0)
        damaged = self._damaged("damaged: the checksum of its history does not match")
        index, dtype = self._log_index.tolist(), self.factor.rows.dtype
        entries = EntryFile(file, self._log_start, index, dtype, str(damaged))
        last = entries[-1]
        entries.index.pop()
        return HistoryLog(entries, last)

    def point_ranges(self) -> Iterator[range]:
        """Ranges of points that can be read and checked with the least waste."""
        edges = [*self._checksums[:, 0].tolist(), self.n_points]
        return map(range, edges, edges[1:])

    def read(self, name: str, points: range, out: Array | None = None) -> Array:
        """These columns of an array over the points, checked."""
        column, place, dtype, n_rows = self._arrays[name]
        out = np.empty((n_rows, len(points)), dtype) if out is None else out
        edges = np.append(self._checksums[:, 0], self.n_points)
        first = int(np.searchsorted(edges, points.start, side="right")) - 1
        for span in range(first, int(np.searchsorted(edges, points.stop))):
            start, stop = int(edges[span]), int(edges[span + 1])
            low, high = max(start, points.start), min(stop, points.stop)
            buffer, checksum = np.empty(stop - start, dtype), 0
            for row in range(n_rows):
                position = place + (row * self.n_points + start) * dtype.itemsize
                try:
                    count = os.preadv(self._raw.fileno(), [buffer.view(np.uint8).data], position)
                except OSError as error:
                    raise SdmdError(f"{self.path} cannot be read: {error.strerror}") from None
                self._verify(count == buffer.nbytes, name)
                checksum = _checksum([buffer], checksum)
                out[row, low - points.start : high - points.start] = buffer[
                    low - start : high - start
                ]
            self._verify(checksum == self._checksums[span, column], name)
        return out

    def _verify(self, holds: bool, part: str) -> None:
        if not holds:
            raise self._damaged(f"damaged: the checksum of its {part} does not match")

    def _damaged(self, cause: str) -> SdmdError:
        return SdmdError(
            f"{self.path} is {cause}; restore a copy, or start again with sdmd run --overwrite"
        )
