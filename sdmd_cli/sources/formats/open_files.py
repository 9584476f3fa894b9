"""From a reference to its values, with few files open at a time."""

from concurrent.futures import Executor

import numpy as np

from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.formats.packing import Packing
from sdmd_cli.sources.formats.pieces import PiecedArray
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.refs import ArrayRef
from sdmd_cli.sources.formats.tree import Variable

MAX_OPEN_FILES = 8


class OpenFiles:
    """The readers used last, and the threads that they may decompress with."""

    def __init__(
        self, pool: Executor | None = None, *, accept_fill: bool = False, accept_zeros: bool = False
    ) -> None:
        """Zarr's writers leave out chunks that equal the fill value. Such chunks are data with
        `accept_fill`, and with `accept_zeros` if that value is 0."""
        self.pool, self.accept_fill, self.accept_zeros = pool, accept_fill, accept_zeros
        self._readers: dict[tuple[type[Reader], str], Reader] = {}

    def reader(self, kind: type[Reader], path: str) -> Reader:
        # Dropped, not closed: a file closes when the last of its variables goes too.
        key = kind, path
        reader = self._readers[key] = self._readers.pop(key) if key in self._readers else kind(path)
        if len(self._readers) > MAX_OPEN_FILES:
            del self._readers[next(iter(self._readers))]
        return reader

    def variable(self, ref: ArrayRef) -> Variable:
        return self.reader(ref.reader, ref.path).resolve(ref)

    def open(self, ref: ArrayRef) -> tuple[StoredArray, Packing]:
        if ref.pieces:
            return PiecedArray(ref.pieces, working_dtype(ref.dtype), self.open), Packing()
        return self.open_variable(self.variable(ref))

    def open_variable(self, variable: Variable) -> tuple[StoredArray, Packing]:
        return Packing.of(variable).exactly(variable.open(self), variable)


def read_whole(variable: Variable) -> Array:
    """A small array, such as times, unpacked."""
    # A time of 0 is left out as a rule; a lost chunk of times shows as a step back.
    array, packing = OpenFiles(accept_fill=True).open_variable(variable)
    values = np.empty(variable.shape, working_dtype(array.dtype))
    if values.size:
        array.read(tuple(map(range, variable.shape)), values)
    packing.unpack(values)
    return values
