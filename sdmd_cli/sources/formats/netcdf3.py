"""NetCDF's classic, 64-bit offset and 64-bit data formats."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.netcdf3_header import SIGNATURES, Declared, read_header
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.packing import NETCDF_DEFAULT_FILLS, with_declared_sign
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import PlainGroup, Variable, rows_as_text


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
