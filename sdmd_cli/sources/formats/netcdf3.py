"""NetCDF's classic and 64-bit offset formats."""

import os
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.packing import NETCDF_DEFAULT_FILLS, with_declared_sign
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import PlainGroup, Variable, rows_as_text

# In place of the number of records, from a writer that could not go back to fill it in.
STREAMING = -1


class _Declared(NamedTuple):
    """A variable as the header has it. Its shape starts with None if it lies in the records."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[Any, ...]
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    begin: int

    @property
    def has_records(self) -> bool:
        return self.shape[:1] == (None,)

    @property
    def nbytes(self) -> int:
        """Of one record, or of all of it."""
        return int(prod(self.shape[self.has_records :])) * self.dtype.itemsize


class Netcdf3Reader(Reader):
    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return head.startswith((b"CDF\1", b"CDF\2"))

    def __init__(self, path: str) -> None:
        super().__init__(path)
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            try:
                n_records, attributes, declared = _read_header(file)
            except (ValueError, IndexError, KeyError, TypeError, MemoryError):
                cause = "truncated inside" if file.tell() >= size else "damaged in"
                raise SdmdError(f"{path} is {cause} its header; write or copy it again") from None
        in_records = [each for each in declared if each.has_records]
        # Each variable's part of a record is padded to four bytes, unless it is the only one.
        stride = sum(each.nbytes + -each.nbytes % 4 * (len(in_records) > 1) for each in in_records)
        if n_records == STREAMING:
            n_records = stride and (size - min(each.begin for each in in_records)) // stride
        ends = [each.begin + each.nbytes for each in declared if not each.has_records]
        ends += [e.begin + (n_records - 1) * stride + e.nbytes for e in in_records if n_records]
        if size < max(ends, default=0):
            raise SdmdError(
                f"{path} is truncated: it has {size} of its {max(ends)} bytes; write or copy it "
                "again"
            )
        scales: dict[str, Variable] = {}
        members = {each.name: _Variable(path, each, n_records, stride, scales) for each in declared}
        scales |= {name: each for name, each in members.items() if each.is_scale()}
        self.root = PlainGroup(members, attributes)


def _read_header(file: BinaryIO) -> tuple[int, dict[str, Any], list[_Declared]]:
    """By SciPy's parser, without its data: it would map or load the whole file."""
    from scipy.io import netcdf_file

    attributes: dict[str, Any] = {}
    declared: list[_Declared] = []

    class Header(netcdf_file):  # type: ignore[misc]
        def _read_gatt_array(self) -> None:
            attributes.update(self._read_att_array())

        def _read_var_array(self) -> None:
            self.fp.read(4)  # the list's tag
            for _ in range(self._unpack_int()):
                name, dimensions, shape, own, _, _, dtype, begin, _ = self._read_var()
                if min((n for n in shape if n is not None), default=0) < 0 or None in shape[1:]:
                    raise ValueError(name)
                shape = tuple(n and int(n) for n in shape)
                begin = int(begin) % 2**32 if self.version_byte == 1 else int(begin)
                dimensions = tuple(map(_as_utf8, dimensions))
                declared.append(
                    _Declared(_as_utf8(name), dimensions, shape, own, np.dtype(dtype), begin)
                )

        def close(self) -> None:
            """The file is the caller's."""

        __del__ = close

    n_records = int(Header(file, mmap=False)._recs)
    if n_records < STREAMING:
        raise ValueError(n_records)
    return n_records, attributes, declared


def _as_utf8(name: str) -> str:
    return name.encode("latin1").decode(errors="replace")


class _Variable(Variable):
    def __init__(
        self,
        path: str,
        declared: _Declared,
        n_records: int,
        stride: int,
        scales: dict[str, Variable],
    ) -> None:
        shape = tuple(n_records if n is None else n for n in declared.shape)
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

    def open(self, files: OpenFiles) -> ContiguousArray:
        return self._array

    def values(self) -> Array:
        return self._array.whole()

    def texts(self) -> list[str] | None:
        if self.dtype is not None or len(self.shape) != 2:
            return None
        return rows_as_text(row.tobytes() for row in self.values())

    def scales(self) -> Sequence[Sequence[Variable]]:
        for name, length in zip(self._declared.dimensions, self.shape, strict=True):
            if name not in self._scales:
                bare = self._declared._replace(name=name, dimensions=(name,), shape=(length,))
                self._scales[name] = _Dimension(self.path, bare._replace(attributes={}), 0, 0, {})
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
