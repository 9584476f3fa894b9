"""The header of NetCDF's CDF-1, CDF-2 and CDF-5 formats, by their specification's grammar.

SciPy's reader knows no CDF-5, and maps or loads the whole file.
"""

import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sdmd_cli.errors import MAX_TRANSFER_BYTES, SdmdError
from sdmd_cli.sources.formats.limits import LimitError, require_shape

SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5")
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12  # the tags of the lists
_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


class Declared(NamedTuple):
    """A variable as the header has it."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]  # of one record, if it lies in the records
    has_records: bool
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    begin: int

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize


class Header(NamedTuple):
    attributes: dict[str, Any]
    variables: list[Declared]
    n_records: int
    record_bytes: int


def read_header(path: str) -> Header:
    """Raises if the file is shorter than it says: the NetCDF library would read zeros there."""
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            n_records, attributes, variables = _Parser(path, file, size).header()
        except LimitError:
            raise
        except (EOFError, LookupError, ValueError) as error:
            cause = "truncated inside" if isinstance(error, EOFError) else "damaged in"
            raise SdmdError(f"{path} is {cause} its header; write or copy it again") from None
    in_records = [each for each in variables if each.has_records]
    # Each variable's part of a record is padded to four bytes, unless it is the only one.
    stride = sum(each.nbytes + -each.nbytes % 4 * (len(in_records) > 1) for each in in_records)
    if n_records is None:
        n_records = stride and max(size - min(each.begin for each in in_records), 0) // stride
    ends = [each.begin + each.nbytes for each in variables if not each.has_records]
    ends += [e.begin + (n_records - 1) * stride + e.nbytes for e in in_records if n_records]
    if size < max(ends, default=0):
        raise SdmdError(
            f"{path} is truncated: it has {size} of its {max(ends)} bytes; write or copy it again"
        )
    return Header(attributes, variables, n_records, stride)


class _Parser:
    def __init__(self, path: str, file: BinaryIO, size: int) -> None:
        self._path, self._file, self._left = path, file, size
        version = self._take(4)[3]
        self._count_bytes, self._offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def header(self) -> tuple[int | None, dict[str, Any], list[Declared]]:
        """The number of records is None if the writer could not go back to fill it in."""
        n_records = self._count()
        dimensions = [(self._name(), self._count()) for _ in self._list(_DIMENSIONS)]
        attributes = dict(self._attributes())
        variables = [self._variable(dimensions) for _ in self._list(_VARIABLES)]
        return None if n_records == 256**self._count_bytes - 1 else n_records, attributes, variables

    def _variable(self, dimensions: list[tuple[str, int]]) -> Declared:
        name = self._name()
        own = [dimensions[self._count()] for _ in range(self._count())]
        attributes, dtype = dict(self._attributes()), self._type()
        self._count()  # its size, which overflows for a large one
        begin = self._number(self._offset_bytes)
        names, lengths = tuple(each[0] for each in own), tuple(each[1] for each in own)
        require_shape(f"{self._path}:/{name}", lengths)
        has_records = lengths[:1] == (0,)
        if 0 in lengths[1:]:
            raise ValueError(name)
        return Declared(name, names, lengths[has_records:], has_records, attributes, dtype, begin)

    def _attributes(self) -> Iterator[tuple[str, Any]]:
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._name(), self._type()
            data = self._take(self._count() * dtype.itemsize)
            values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
            yield name, data.rstrip(b"\0") if dtype.kind == "S" else values

    def _list(self, tag: int) -> range:
        found, count = self._number(4), self._count()
        if count and found != tag:
            raise ValueError(found)
        return range(count)

    def _name(self) -> str:
        return self._take(self._count()).rstrip(b"\0").decode(errors="replace")

    def _type(self) -> np.dtype[Any]:
        return np.dtype(">" + _TYPES[self._number(4)])

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, width: int) -> int:
        return int.from_bytes(self._take(width))

    def _take(self, count: int) -> bytes:
        padded = count + -count % 4
        if padded > self._left:
            raise EOFError
        if padded > MAX_TRANSFER_BYTES:
            raise ValueError(count)
        self._left -= padded
        return self._file.read(padded)[:count]
