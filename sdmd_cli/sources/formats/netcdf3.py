"""NetCDF's classic, 64-bit offset and 64-bit data formats: CDF-1, CDF-2 and CDF-5.

The header is parsed here, as SciPy's reader knows no CDF-5, and maps or loads the whole file.
"""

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
from sdmd_cli.sources.formats.tree import BareDimension, Group, ReadContext, Variable, rows_as_text

SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5")
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12  # the tags of the lists
_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


class VariableHeader(NamedTuple):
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
    """A file's header. NetCDF calls the steps along the unlimited dimension records."""

    attributes: dict[str, Any]
    variables: list[VariableHeader]
    n_records: int
    record_bytes: int


def read_header(path: str) -> Header:
    """Read the header. Raise if the file is shorter than it says, where the library reads zeros."""
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            n_records, attributes, variables = _Parser(path, file, size).read()
        except LimitError:
            raise
        except (EOFError, LookupError, ValueError) as error:
            cause = "truncated inside" if isinstance(error, EOFError) else "damaged in"
            raise SdmdError(f"{path} is {cause} its header; write or copy it again") from None
    in_records = [each for each in variables if each.has_records]
    # Each variable's part of a record is padded to four bytes, unless it is the only one.
    alignment = 4 if len(in_records) > 1 else 1
    stride = sum(each.nbytes + -each.nbytes % alignment for each in in_records)
    if n_records is None:
        first = min((each.begin for each in in_records), default=size)
        n_records = max(size - first, 0) // stride if stride else 0
    ends = [each.begin + each.nbytes for each in variables if not each.has_records]
    ends += [e.begin + (n_records - 1) * stride + e.nbytes for e in in_records if n_records]
    if size < max(ends, default=0):
        raise SdmdError(
            f"{path} is truncated: it has {size} of its {max(ends)} bytes; write or copy it again"
        )
    return Header(attributes, variables, n_records, stride)


class _Parser:
    """Reads a header by the grammar of NetCDF's specification."""

    def __init__(self, path: str, file: BinaryIO, size: int) -> None:
        self._path, self._file, self._left = path, file, size
        version = self._read_padded(4)[3]
        self._count_bytes, self._offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def read(self) -> tuple[int | None, dict[str, Any], list[VariableHeader]]:
        """Return the count of records (None if never filled in), the attributes and variables."""
        n_records = self._read_count()
        listed = self._start_list(_DIMENSIONS)
        dimensions = [(self._read_name(), self._read_count()) for _ in listed]
        attributes = dict(self._read_attributes())
        variables = [self._read_variable(dimensions) for _ in self._start_list(_VARIABLES)]
        return None if n_records == 256**self._count_bytes - 1 else n_records, attributes, variables

    def _read_variable(self, dimensions: list[tuple[str, int]]) -> VariableHeader:
        name = self._read_name()
        own = [dimensions[self._read_count()] for _ in range(self._read_count())]
        attributes, dtype = dict(self._read_attributes()), self._read_type()
        self._read_count()  # its size, which overflows for a large one
        begin = self._read_integer(self._offset_bytes)
        names, lengths = tuple(each[0] for each in own), tuple(each[1] for each in own)
        require_shape(f"{self._path}:/{name}", lengths)
        has_records = lengths[:1] == (0,)
        if 0 in lengths[1:]:
            raise ValueError(name)
        shape = lengths[1:] if has_records else lengths
        return VariableHeader(name, names, shape, has_records, attributes, dtype, begin)

    def _read_attributes(self) -> Iterator[tuple[str, Any]]:
        for _ in self._start_list(_ATTRIBUTES):
            name, dtype = self._read_name(), self._read_type()
            data = self._read_padded(self._read_count() * dtype.itemsize)
            values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
            yield name, data.rstrip(b"\0") if dtype.kind == "S" else values

    def _start_list(self, tag: int) -> range:
        """Read the tag and the length of a list, and return a range over its items."""
        found, count = self._read_integer(4), self._read_count()
        if count and found != tag:
            raise ValueError(found)
        return range(count)

    def _read_name(self) -> str:
        return self._read_padded(self._read_count()).rstrip(b"\0").decode(errors="replace")

    def _read_type(self) -> np.dtype[Any]:
        return np.dtype(">" + _TYPES[self._read_integer(4)])

    def _read_count(self) -> int:
        return self._read_integer(self._count_bytes)

    def _read_integer(self, width: int) -> int:
        return int.from_bytes(self._read_padded(width))

    def _read_padded(self, count: int) -> bytes:
        padded = count + -count % 4
        if padded > self._left:
            raise EOFError
        if padded > MAX_TRANSFER_BYTES:
            raise ValueError(count)
        self._left -= padded
        return self._file.read(padded)[:count]


class Netcdf3Reader(Reader):
    """A NetCDF-3 file. Its values are read straight from the disk, box by box."""

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return head.startswith(SIGNATURES)

    def __init__(self, path: str) -> None:
        super().__init__(path)
        header = read_header(path)
        scales: dict[str, Variable] = {}
        members = {each.name: _Variable(path, each, header, scales) for each in header.variables}
        scales |= {name: each for name, each in members.items() if each.is_scale()}
        self.root = Group(members, header.attributes)


class _Variable(Variable):
    def __init__(
        self, path: str, declared: VariableHeader, header: Header, scales: dict[str, Variable]
    ) -> None:
        shape, stride = declared.shape, None
        if declared.has_records:
            shape, stride = (header.n_records, *shape), header.record_bytes
        super().__init__(path, f"/{declared.name}", shape, None, declared.attributes)
        self._declared, self._scales = declared, scales
        dtype = with_declared_sign(self, declared.dtype)
        self.dtype = None if dtype.kind == "S" else dtype
        self._array = ContiguousArray(path, declared.begin, shape, dtype, row_stride=stride)

    def open(self, context: ReadContext) -> ContiguousArray:
        return self._array

    def texts(self) -> list[str] | None:
        if self.dtype is not None or len(self.shape) != 2:
            return None
        return rows_as_text(row.tobytes() for row in self.values())

    def scales(self) -> Sequence[Sequence[Variable]]:
        axes = zip(self._declared.dimensions, self.shape, strict=True)
        return [[self._scales.get(name) or BareDimension(self.path, name, n)] for name, n in axes]

    def unlimited_axes(self) -> Sequence[int]:
        return [0] if self._declared.has_records else []

    def is_scale(self) -> bool:
        return self._declared.dimensions == (self._declared.name,)

    def default_fills(self) -> Sequence[Any]:
        stored = self._declared.dtype
        if stored.str[1:] not in NETCDF_DEFAULT_FILLS:
            return []
        return [np.array(NETCDF_DEFAULT_FILLS[stored.str[1:]], stored).astype(self.dtype)]
