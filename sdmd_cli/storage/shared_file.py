"""One HDF5 file that all workers fill at the same time, on NFS too.

A client may write a whole page back when it has changed a part, and so undo another's write. So
a page that several workers have a part in is written by the root alone. The file is opened for
writing only, or Linux would read such pages first.
"""

import contextlib
import mmap
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.storage.atomic import commit, discard_temporary, temporary_for, writing
from sdmd_cli.storage.hdf5_output import File, new_hdf5, write_at, write_columns

_PLACE_AND_LENGTH = struct.Struct("<qq")


class ShareWriter:
    """Writes one worker's columns of the matrices in a file, from any number of threads."""

    def __init__(self, descriptor: int, page: int | None) -> None:
        """With a `page` size, what falls into a page at the edge of the share is `set_aside`."""
        self.descriptor, self._page = descriptor, page
        self.set_aside: list[bytes] = []

    def write(self, start: int, width: int, first: int, values: Array, own: range) -> None:
        """As `write_columns`. `own` are all the columns of this matrix that this worker writes."""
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


def write_together(
    path: Path,
    comm: Communicator,
    lay_out: Callable[[File], list[int]],
    fill: Callable[[ShareWriter, list[int]], Iterator[None]],
    before_commit: Callable[[], None] = lambda: None,
    begun: Path | None = None,
) -> None:
    """Replace `path` atomically. The root lays the file out, in `begun` if there is one, and gives
    the places that it reserved. Then each worker fills in its share, yielding now and then."""
    temporary = path.with_name(comm.gather(temporary_for(path).name)[0])
    page = max(comm.gather(mmap.PAGESIZE))
    set_aside: list[bytes] = []

    def create() -> list[int]:
        discard_temporary(path)
        with writing(path):
            if begun:
                begun.replace(temporary)
            with new_hdf5(temporary, "r+" if begun else "w") as (file, _):
                return lay_out(file)

    def fill_share() -> Iterator[None]:
        with writing(path), _opened_to_write(temporary) as descriptor:
            writer = ShareWriter(descriptor, None if comm.is_root else page)
            yield from fill(writer, places)
            set_aside.extend(writer.set_aside)
            if not comm.is_root:
                os.fsync(descriptor)

    def finish() -> None:
        edges = comm.collect(b"".join(set_aside))
        try:
            if comm.is_root:
                with writing(path):
                    with _opened_to_write(temporary) as descriptor:
                        for data in edges:
                            _write_edges(descriptor, memoryview(data))
                    before_commit()
                    commit(path)
        finally:
            for _ in edges:  # no worker is left waiting to send
                pass

    try:
        places = comm.gather(comm.on_root(create))[0]
        for _ in comm.in_step(fill_share()):
            pass
        comm.collective(finish)
    finally:
        if comm.is_root:
            discard_temporary(path)


@contextlib.contextmanager
def _opened_to_write(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _write_edges(descriptor: int, data: memoryview) -> None:
    while data:
        position, length = _PLACE_AND_LENGTH.unpack_from(data)
        data = data[_PLACE_AND_LENGTH.size :]
        write_at(descriptor, position, data[:length])
        data = data[length:]
