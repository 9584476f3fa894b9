"""Writing checkpoint.h5."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli import __version__
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog
from sdmd_cli.core.tiles import cut, in_order
from sdmd_cli.storage.checkpoint import FACTOR_ARRAYS, FACTOR_NUMBERS, FORMAT
from sdmd_cli.storage.hdf5_output import File, reserve, write_at
from sdmd_cli.storage.history_file import EntryFile, encoded
from sdmd_cli.storage.matrices import Forms, checksum
from sdmd_cli.storage.migrations import FORMAT_VERSION
from sdmd_cli.storage.shared_file import ShareWriter, write_together


@dataclass(frozen=True)
class PointArrays:
    """This worker's share of what goes into /points."""

    forms: Forms
    n_points: int  # of all workers
    read: Callable[[range], dict[str, Array]]
    width: int  # of the ranges to read, and to give a checksum each
    # An HDF5 file beside the checkpoint that has them all in place, and its table of checksums.
    begun: tuple[Path, Array] | None = None


def reserve_points(file: File, forms: Forms, n_points: int) -> list[int]:
    return [
        reserve(file, f"points/{name}", (n_rows, n_points), dtype)
        for name, (dtype, n_rows) in forms.items()
    ]


def checksums_of(points: range, arrays: dict[str, Array]) -> list[int]:
    """A row of /pieces."""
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
    """Only the root has a `log`."""
    n_points, local_points = arrays.n_points, comm.local_points(arrays.n_points)

    def over_ranges(work: Callable[[range, dict[str, Array]], Any]) -> Iterator[Any]:
        ranges = cut(local_points, arrays.width)
        return in_order(lambda points: work(points, arrays.read(points)), ranges, threads)

    if arrays.begun:
        begun, table = arrays.begun
    else:
        shares = comm.gather(list(comm.in_step(over_ranges(checksums_of))))
        begun, table = None, np.array([row for rows in shares for row in rows], np.int64)
    small = {f"factor/{key}": getattr(factor, name) for key, name in FACTOR_ARRAYS.items()}
    small["pieces"] = table
    if control is not None:
        small["control"] = control
    if log:
        assert isinstance(log.closed, EntryFile)
        closed: EntryFile = log.closed
        last_row, last_entry = encoded(log.open, closed.nbytes)
        small["history/index"] = np.array([*closed.index, last_row], np.int64)
    header = {
        "format_version": FORMAT_VERSION,
        "run": metadata,
        "factor": {key: getattr(factor, name) for key, name in FACTOR_NUMBERS.items()},
        "small": {name: [a.dtype.str, a.shape, checksum([a])] for name, a in small.items()},
        "points": {name: [t.str, (rows, n_points)] for name, (t, rows) in arrays.forms.items()},
    }
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)

    def lay_out(file: File) -> list[int]:
        # Fixed-length text lies in the checksummed header; variable-length text would not.
        file.attrs.update(format=np.bytes_(FORMAT), sdmd_version=np.bytes_(__version__))
        file.attrs.update(format_version=FORMAT_VERSION, header_crc32=checksum([text]))
        file.attrs.update(n_snapshots=factor.n_snapshots, n_pairs=factor.n_pairs)
        file["header"] = text
        file.update(small)
        places = [] if begun else reserve_points(file, arrays.forms, n_points)
        if log:
            places.append(reserve(file, "history/log", (closed.nbytes + len(last_entry),), "u1"))
        return places

    def fill(writer: ShareWriter, places: list[int]) -> Iterator[None]:
        def copy(points: range, parts: dict[str, Array]) -> None:
            for place, values in zip(places, parts.values(), strict=False):
                writer.write(place, n_points, points.start, values, local_points)

        if not begun:
            yield from over_ranges(copy)
        if log:
            position = places[-1]
            for data in chain(map(closed.bytes_of, range(len(closed))), [memoryview(last_entry)]):
                write_at(writer.descriptor, position, data)
                position += len(data)

    write_together(path, comm, lay_out, fill, before_commit, begun)
