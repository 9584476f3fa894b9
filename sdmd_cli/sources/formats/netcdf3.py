"""NetCDF's classic, 64-bit offset and 64-bit data formats."""

import os
from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sdmd_cli.errors import MAX_TRANSFER_BYTES, SdmdError
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.limits import LimitError, require_shape
from sdmd_cli.sources.formats.packing import NETCDF_DEFAULT_FILLS, with_declared_sign
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import PlainGroup, ReadContext, Variable, rows_as_text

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


class Netcdf3Reader(Reader):
    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return head.startswith(SIGNATURES)

    def __init__(self, path: str) -> None:
        super().__init__(path)
        attributes, declared, n_records, stride = read_header(path)
        scales: dict[str, Variable] = {}
        members = {each.name: _Variable(path, each, n_records, stride, scales) for each in declared}
        scales |= {name: each for name, each in members.items() if each.is_scale()}
        self.root = PlainGroup(members, attributes)


class _Variable(Variable):
    def __init__(
        self,
        path: str,
        declared: Declared,
        n_records: int,
        stride: int,
        scales: dict[str, Variable],
    ) -> None:
        shape = (n_records,) * declared.has_records + declared.shape
        super().__init__(path, f"/{declared.name}", shape, None, declared.attributes)
        self._declared, self._scales = declared, scales
        if declared.dtype.kind != "S":
            self.dtype = with_declared_sign(self, declared.dtype)
        self._array = ContiguousArray(
            path,
            declared.begin,
            shape,
            declared.dtype if self.dtype is None else self.dtype,
            record_bytes=stride if declared.has_records else None,
        )

    def open(self, context: ReadContext) -> ContiguousArray:
        return self._array

    def texts(self) -> list[str] | None:
        if self.dtype is not None or len(self.shape) != 2:
            return None
        return rows_as_text(row.tobytes() for row in self.values())

    def scales(self) -> Sequence[Sequence[Variable]]:
        for name, length in zip(self._declared.dimensions, self.shape, strict=True):
            if name not in self._scales:
                bare = Declared(name, (name,), (length,), False, {}, self._declared.dtype, 0)
                self._scales[name] = _Dimension(self.path, bare, 0, 0, {})
        return [[self._scales[name]] for name in self._declared.dimensions]

    def unlimited_axes(self) -> Sequence[int]:
        return [0] * self._declared.has_records

    def is_scale(self) -> bool:
        return self._declared.dimensions == (self._declared.name,)

    def default_fills(self) -> Sequence[Any]:
        stored = self._declared.dtype
        if stored.str[1:] not in NETCDF_DEFAULT_FILLS:
            return []
        return [np.array(NETCDF_DEFAULT_FILLS[stored.str[1:]], stored).astype(self.dtype)]


class _Dimension(_Variable):
    """One that has no variable."""

    def is_placeholder(self) -> bool:
        return True
