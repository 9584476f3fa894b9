"""One HDF5 file that all ranks fill at the same time, on NFS too.

A client may write a whole page back when it has changed a part, and so undo another's write. So
a page that several ranks have a part in is written by the root alone. The file is opened for
writing only, or Linux would read such pages first.
"""

import mmap
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.storage.atomic import (
    commit,
    discard_temporary,
    open_descriptor,
    temporary_for,
    writing,
)
from sdmd_cli.storage.hdf5_output import File, new_hdf5, write_at, write_columns

_PLACE_AND_LENGTH = struct.Struct("<qq")


class ColumnWriter:
    """Writes one rank's columns of the matrices in a file, from any number of threads."""

    def __init__(self, descriptor: int, page: int | None) -> None:
        """With a `page` size, set aside what falls into a page at the edge of these columns."""
        self.descriptor, self._page = descriptor, page
        self.set_aside: list[bytes] = []

    def write(self, start: int, width: int, first: int, values: Array, own: range) -> None:
        """Write as `write_columns` does. `own` are all of this rank's columns of the matrix."""
        if not self._page:
            write_columns(self.descriptor, start, width, first, values)
            return
        for row, part in enumerate(values):
            low, high, position = (
                start + (row * width + column) * values.itemsize
                for column in (own.start, own.stop, first)
            )
            data = np.ascontiguousarray(part).view(np.uint8).data
            begin = min(max(low + -low % self._page - position, 0), len(data))
            end = min(max(high - high % self._page - position, begin), len(data))
            write_at(self.descriptor, position + begin, data[begin:end])
            for at, edge in (position, data[:begin]), (position + end, data[end:]):
                if edge:
                    self.set_aside.append(_PLACE_AND_LENGTH.pack(at, len(edge)) + edge)


def write_collectively(
    path: Path,
    comm: Communicator,
    lay_out: Callable[[File], list[int]],
    fill: Callable[[ColumnWriter, list[int]], Iterator[None]],
    before_commit: Callable[[], None] = lambda: None,
    begun: Path | None = None,
) -> None:
    """Replace `path` atomically. The root lays the file out, in `begun` if there is one, and gives
    the places that it reserved. Then each rank fills in its points, yielding now and then."""
    temporary = path.with_name(comm.gather(temporary_for(path).name)[0])
    page = max(comm.gather(mmap.PAGESIZE))
    set_aside: list[bytes] = []

    def create_and_lay_out() -> list[int]:
        discard_temporary(path)
        with writing(path):
            if begun:
                begun.replace(temporary)
            with new_hdf5(temporary, "r+" if begun else "w") as (file, _):
                return lay_out(file)

    def fill_local_points() -> Iterator[None]:
        with writing(path), open_descriptor(temporary, os.O_WRONLY) as descriptor:
            writer = ColumnWriter(descriptor, None if comm.is_root else page)
            yield from fill(writer, places)
            set_aside.extend(writer.set_aside)
            if not comm.is_root:
                os.fsync(descriptor)

    def write_edges_and_commit() -> None:
        edges = comm.collect(b"".join(set_aside))
        try:
            if comm.is_root:
                with writing(path):
                    with open_descriptor(temporary, os.O_WRONLY) as descriptor:
                        for data in edges:
                            _write_edges(descriptor, memoryview(data))
                    before_commit()
                    commit(path)
        finally:
            for _ in edges:  # no rank is left waiting to send
                pass

    try:
        places = comm.gather(comm.on_root(create_and_lay_out))[0]
        for _ in comm.in_step(fill_local_points()):
            pass
        comm.collective(write_edges_and_commit)
    finally:
        if comm.is_root:
            discard_temporary(path)


def _write_edges(descriptor: int, data: memoryview) -> None:
    """Write the bytes that a rank set aside, each run of them at its position."""
    while data:
        position, length = _PLACE_AND_LENGTH.unpack_from(data)
        data = data[_PLACE_AND_LENGTH.size :]
        write_at(descriptor, position, data[:length])
        data = data[length:]
