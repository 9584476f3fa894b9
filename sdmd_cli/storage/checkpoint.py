"""checkpoint.h5: the whole state of a run, with a checksum over every part."""

import json
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sdmd_cli import __version__
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog
from sdmd_cli.core.tiles import cut, in_order
from sdmd_cli.errors import ReadError, SdmdError, retried_if_stale
from sdmd_cli.storage.hdf5_output import File, reserve, root_text
from sdmd_cli.storage.history_file import N_BYTES, START, EntryFile, StoredLog
from sdmd_cli.storage.matrices import FileMatrix, Forms, checksum, reserve_points
from sdmd_cli.storage.migrations import FORMAT_VERSION, upgrade
from sdmd_cli.storage.reading import DAMAGE, StoredFile
from sdmd_cli.storage.shared_file import ColumnWriter, write_collectively

FORMAT = "sdmd checkpoint"
# The factor's attributes, which the file has under the same names.
FACTOR_ARRAYS = ("rows", "pod", "head", "tail", "first_window", "last_window", "tail_lost")
FACTOR_COUNTS = ("n_snapshots", "n_pairs", "n_updates")
FACTOR_NUMBERS = ("delays", "half_life", "precision", "n_points", "lost_energy", *FACTOR_COUNTS)
LOG_GROUPS = ("history", "sketch")  # for the `parts` of a history's log
# The arrays over the points are checked in ranges this wide, so that a rank can read its own.
RANGE_WIDTH = 1 << 15


def is_checkpoint(path: Path) -> bool:
    return root_text(path, "format") == FORMAT


class Checkpoint:
    """An open checkpoint. It stays the same file even if a running job replaces it meanwhile."""

    @retried_if_stale
    def __init__(self, path: Path) -> None:
        self.path, self._raw = path, StoredFile(path)
        try:
            with self._raw.hdf5() as file:
                self._load(file)
        except DAMAGE as error:
            self.close()
            if isinstance(error, SdmdError):
                raise
            # HDF5 tells these faults apart only in its text.
            cause = "truncated" if "truncated file" in str(error) else "damaged"
            if "signature not found" in str(error):
                cause = "not an HDF5 file, so either no sdmd checkpoint or damaged"
            raise self._damage_error(cause) from None

    def _load(self, file: File) -> None:
        """Check the header and the small arrays, load them, and locate the large ones."""
        if not (isinstance(mark := file.attrs.get("format"), bytes) and mark == FORMAT.encode()):
            raise SdmdError(
                f"{self.path} is not an sdmd checkpoint; give a result directory or its checkpoint"
            )
        version = int(file.attrs["format_version"])
        self.may_have_misread = version == 1  # that release read some archives wrongly
        if version > FORMAT_VERSION:
            raise SdmdError(
                f"{self.path} has format version {version}, from a newer sdmd; this one reads "
                f"up to version {FORMAT_VERSION}. Upgrade sdmd"
            )
        text = self._raw.text_of(file["header"])
        self._require_intact(zlib.crc32(text) == file.attrs["header_crc32"], "settings")
        header = json.loads(text)
        self._require_intact(header["format_version"] == version, "version")
        for name in "n_snapshots", "n_pairs":
            self._require_intact(header["factor"][name] == file.attrs[name], name)
        small = {}
        for name, (dtype, shape, expected) in header["small"].items():
            self._require_intact((file[name].dtype, list(file[name].shape)) == (dtype, shape), name)
            self._raw.place_of(file[name])
            small[name] = values = file[name][()]
            self._require_intact(checksum([values]) == expected, name)
        upgrade(header)
        self._checksums = np.asfortranarray(small["pieces"])  # its first column is searched
        self.metadata: dict[str, Any] = header["run"]
        self.factor = Factor(
            **{name: header["factor"][name] for name in FACTOR_NUMBERS},
            **{name: small[f"factor/{name}"] for name in FACTOR_ARRAYS},
        )
        self.control: Array | None = small.get("control")
        self._basis_sketch = small.get("sketch/basis")
        self._logs: dict[str, tuple[int, Array]] = {}  # where each starts, and its index
        for name in LOG_GROUPS:
            if (index := small.get(f"{name}/index")) is not None:
                ends = index[:, START] + index[:, N_BYTES]
                self._require_intact(ends.max() <= file[f"{name}/log"].nbytes, name)
                self._logs[name] = self._raw.place_of(file[f"{name}/log"]), index
        self.matrices: dict[str, FileMatrix] = {}  # to be read only where `verify` has passed
        for name, (dtype, shape) in header["points"].items():
            dataset = file[f"points/{name}"]
            self._require_intact((dataset.dtype, list(dataset.shape)) == (dtype, shape), name)
            form = self._raw.place_of(dataset), np.dtype(dtype), shape[0], range(shape[1])
            self.matrices[name] = FileMatrix(self._raw, self.path, *form)
            self.n_points: int = shape[1]

    def close(self) -> None:
        self._raw.close()

    def lend(self) -> dict[str, FileMatrix]:
        """Return copies of `matrices` that stay usable when the checkpoint is closed."""
        file = self._duplicate_file()
        return {name: replace(each, file=file) for name, each in self.matrices.items()}

    def _duplicate_file(self) -> BinaryIO:
        try:
            return os.fdopen(os.dup(self._raw.fileno()), "rb", buffering=0)
        except OSError as error:
            raise ReadError.of(self.path, error.errno) from None

    @property
    def has_history(self) -> bool:
        return "history" in self._logs

    def log(self) -> HistoryLog | None:
        """Return the history's log, if any, to read only. It outlasts the checkpoint's closing."""
        log = self._open_log("history")
        return log and replace(
            log, sketches=self._open_log("sketch"), basis_sketch=self._basis_sketch
        )

    def _open_log(self, name: str) -> HistoryLog | None:
        """Return the log in the group of this name, if there is one."""
        if name not in self._logs:
            return None
        damaged = self._damage_error(f"damaged: the checksum of its {name} does not match")
        (start, index), dtype = self._logs[name], self.factor.rows.dtype
        file = self._duplicate_file()
        entries = EntryFile(file, self.path, start, index.tolist(), dtype, str(damaged))
        last = entries[-1]
        entries.index.pop()
        return HistoryLog(entries, last)

    def point_ranges(self, within: range | None = None) -> Iterator[range]:
        """Yield the ranges of points that have a checksum each, and that cover `within`."""
        within = range(self.n_points) if within is None else within
        starts = self._checksums[:, 0]
        first = int(np.searchsorted(starts, within.start, side="right")) - 1
        for row in range(first, int(np.searchsorted(starts, within.stop))):
            stop = starts[row + 1] if row + 1 < len(starts) else self.n_points
            yield range(starts[row], stop)

    def read(self, name: str, points: range, out: Array | None = None) -> Array:
        """Read these columns of an array over the points, and verify their checksums."""
        matrix = self.matrices[name]
        out = np.empty((matrix.n_rows, len(points)), matrix.dtype) if out is None else out
        for span in self.point_ranges(points):
            low, high = max(span.start, points.start), min(span.stop, points.stop)
            target = out[:, low - points.start : high - points.start]
            for row, values in enumerate(self._checked_rows(name, span)):
                target[row] = values[low - span.start : high - span.start]
        return out

    def verify(self, span: range) -> None:
        """Check every array in one of the `point_ranges`."""
        for name in self.matrices:
            for _ in self._checked_rows(name, span):
                pass

    def _checked_rows(self, name: str, span: range) -> Iterator[Array]:
        """Yield an array's rows in one buffer; after the last, raise if the checksum is wrong."""
        matrix, running = self.matrices[name], 0
        buffer = np.empty((1, len(span)), matrix.dtype)
        for row in range(matrix.n_rows):
            running = checksum(matrix.read(span, buffer, row), running)
            yield buffer[0]
        at = np.searchsorted(self._checksums[:, 0], span.start)
        self._require_intact(
            running == self._checksums[at, 1 + list(self.matrices).index(name)], name
        )

    def _require_intact(self, holds: bool, part: str) -> None:
        if not holds:
            raise self._damage_error(f"damaged: the checksum of its {part} does not match")

    def _damage_error(self, cause: str) -> SdmdError:
        return SdmdError(
            f"{self.path} is {cause}; restore a copy, or start again with sdmd run --overwrite"
        )


@dataclass(frozen=True)
class PointArrays:
    """This rank's columns of the arrays that go into /points."""

    forms: Forms
    n_points: int  # of all ranks
    read: Callable[[range], dict[str, Array]]
    width: int  # of the ranges to read, and to give a checksum each
    # An HDF5 file beside the checkpoint that has them all in place, and its table of checksums.
    begun: tuple[Path, Array] | None = None


def checksum_row(points: range, arrays: dict[str, Array]) -> list[int]:
    """Return a range's row of /pieces: its first point, and each array's checksum."""
    return [points.start, *map(checksum, arrays.values())]


def write_checkpoint(
    path: Path,
    metadata: dict[str, Any],
    factor: Factor,
    log: HistoryLog | None,
    control: Array | None,
    arrays: PointArrays,
    comm: Communicator,
    threads: int = 1,
    before_commit: Callable[[], None] = lambda: None,
) -> None:
    """Write the checkpoint atomically. All ranks call this; only the root passes `log`."""
    n_points, local_points = arrays.n_points, comm.local_points(arrays.n_points)

    def map_ranges(work: Callable[[range, dict[str, Array]], Any]) -> Iterator[Any]:
        ranges = cut(local_points, arrays.width)
        return in_order(lambda points: work(points, arrays.read(points)), ranges, threads)

    if arrays.begun:
        begun, table = arrays.begun
    else:
        by_rank = comm.gather(list(comm.in_step(map_ranges(checksum_row))))
        begun, table = None, np.array([row for rows in by_rank for row in rows], np.int64)
    small = {f"factor/{name}": getattr(factor, name) for name in FACTOR_ARRAYS}
    small["pieces"] = table
    if control is not None:
        small["control"] = control
    logs = {
        name: StoredLog(part)
        for name, part in zip(LOG_GROUPS, log.parts if log else [], strict=False)
    }
    small |= {f"{name}/index": each.index for name, each in logs.items()}
    if log and log.sketches and log.basis_sketch is not None:
        small["sketch/basis"] = log.basis_sketch
    header = {
        "format_version": FORMAT_VERSION,
        "run": metadata,
        "factor": {name: getattr(factor, name) for name in FACTOR_NUMBERS},
        "small": {name: [a.dtype.str, a.shape, checksum([a])] for name, a in small.items()},
        "points": {name: [t.str, (rows, n_points)] for name, (t, rows) in arrays.forms.items()},
    }
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)

    def lay_out(file: File) -> list[int]:
        """Write the small parts, and return where the large ones go."""
        # Fixed-length text lies in the checksummed header; variable-length text would not.
        file.attrs.update(format=np.bytes_(FORMAT), sdmd_version=np.bytes_(__version__))
        file.attrs.update(format_version=FORMAT_VERSION, header_crc32=checksum([text]))
        file.attrs.update(n_snapshots=factor.n_snapshots, n_pairs=factor.n_pairs)
        file["header"] = text
        file.update(small)
        places = [] if begun else reserve_points(file, arrays.forms, n_points)
        return places + [reserve(file, f"{n}/log", (e.nbytes,), "u1") for n, e in logs.items()]

    def fill(writer: ColumnWriter, places: list[int]) -> Iterator[None]:
        """Write this rank's points, and the logs."""

        def copy_range(points: range, parts: dict[str, Array]) -> None:
            for place, values in zip(places, parts.values(), strict=False):
                writer.write(place, n_points, points.start, values, local_points)

        if not begun:
            yield from map_ranges(copy_range)
        for place, each in zip(places[len(places) - len(logs) :], logs.values(), strict=True):
            each.write(writer.descriptor, place)

    write_collectively(path, comm, lay_out, fill, before_commit, begun)
