"""A Zarr array as a variable: its type, its dimensions, and what its absent chunks mean."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, system_errno
from sdmd_cli.sources.conventions import TIME_NAMES
from sdmd_cli.sources.formats.boxes import ConvertedArray, StoredArray, UnwrittenError
from sdmd_cli.sources.formats.packing import Packing, counted, time_attributes, with_declared_sign
from sdmd_cli.sources.formats.tree import Node, ReadContext, Variable
from sdmd_cli.sources.formats.zarr.chunked import ChunkedArray
from sdmd_cli.sources.formats.zarr.metadata import (
    DIMENSIONS,
    Document,
    damaged,
    library_array,
    with_fill_value,
)
from sdmd_cli.sources.names import leaf


class ZarrVariable(Variable):
    """An array. One that cannot be read is listed all the same, and refused if it is wanted."""

    def __init__(
        self,
        path: str,
        name: str,
        document: Document,
        attributes: dict[str, Any],
        nearest: Callable[[str], Node | None],
    ) -> None:
        """`nearest` looks for a name in the array's group, and then in those above."""
        super().__init__(path, name, document.shape, None, attributes)
        self.nearest, self._directory = nearest, document.file.parent
        names = document.content.get("dimension_names") or attributes.get(DIMENSIONS) or []
        if not isinstance(names, list) or len(names) not in (0, len(self.shape)):
            raise damaged(self._directory, "its dimensions' names do not fit its shape")
        self._dimensions = [each if isinstance(each, str) else "" for each in names]
        self._refusal = ""
        try:
            self._array = library_array(document)
        except SdmdError as error:
            if system_errno(error):
                raise
            # Taken for numbers, lest another array be chosen in its place.
            self.dtype = None if document.content.get("dtype") == "|O" else np.dtype(float)
            self._refusal = str(error)
            return
        self._stored: np.dtype[Any] = self._array.dtype
        if self._stored.kind in "mM":
            self.attributes = attributes | time_attributes(self._stored)
            self.dtype = np.dtype(np.int64)
        elif self._stored.kind in "biufc":
            if document.version == 2 and self._fill_is_declared():
                self.attributes = with_fill_value(attributes, self._array.fill_value)
            self.dtype = with_declared_sign(self, self._stored)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrVariable) and self._directory == other._directory

    def _fill_is_declared(self) -> bool:
        """As xarray has it. But 0 is also the library's default, and is a valid time or place."""
        fill = self._array.fill_value
        if DIMENSIONS not in self.attributes or fill is None or self._stored.kind == "b":
            return False
        is_time = leaf(self.name).lower() in TIME_NAMES or " since " in self.text("units")
        return bool(fill) or not (self.is_scale() or (is_time and len(self.shape) <= 1))

    def require_codecs(self) -> None:
        if self._refusal:
            raise SdmdError(self._refusal)

    def numeric_type(self) -> np.dtype[Any]:
        self.require_codecs()
        return super().numeric_type()

    def chunks(self) -> tuple[int, ...] | None:
        """In a sharded array the inner ones, which are read one by one."""
        self.require_codecs()
        return tuple(self._array.chunks) or None

    def files(self) -> set[str]:
        return {self.path, str(self._directory)}

    def dimension_names(self) -> list[str]:
        return self._dimensions

    def is_scale(self) -> bool:
        return self._dimensions == [self._directory.name]

    def scales(self) -> list[list[Variable]]:
        scales: list[list[Variable]] = [[] for _ in self.shape]
        for found, name, length in zip(scales, self._dimensions, self.shape, strict=False):
            scale = self.nearest(name) if name else None
            if isinstance(scale, ZarrVariable) and len(scale.shape) == 1:
                # Beside the array, another length is that of an append that was cut short.
                fits = scale.size == length or scale._directory.parent == self._directory.parent
                if fits and scale._dimensions in ([name], []):
                    found.append(scale)
            if name and not found:
                found.append(_BareDimension(self.path, f"/{name}", (length,), np.dtype(float)))
        return scales

    def open(self, context: ReadContext) -> StoredArray:
        self.numeric_type()
        fill = self._fill()
        is_accepted = context.accept_fill or (context.accept_zeros and self._unpacked(fill) == 0)
        return self._open(context.pool, is_accepted or bool(np.isnan(self._unpacked(fill))))

    def texts(self) -> list[str] | None:
        if len(self.shape) != 1:
            return None
        self.require_codecs()
        if self._stored.kind not in "SUTO":
            return None
        values = np.empty(self.shape, object)
        array = ChunkedArray(self._array, self._directory, values.dtype, None, None)
        try:
            array.read((range(self.size),), values)
        except UnwrittenError as error:
            raise damaged(self._directory, f"part of it {error}") from None
        rows = values.tolist()
        return [r.decode(errors="replace") if isinstance(r, bytes) else str(r) for r in rows]

    def _open(self, pool: Executor | None, accept_fill: bool) -> StoredArray:
        gap, bits = self._fill() if accept_fill else None, self._bits()
        array = ChunkedArray(self._array, self._directory, bits, pool, gap)
        if self._stored.kind not in "mM":
            return array
        convert = partial(counted, stored=self._stored)
        return ConvertedArray(array, self.shape, self.chunks(), self.numeric_type(), convert)

    def _bits(self) -> np.dtype[Any]:
        """The type of number that the stored bytes are taken as."""
        return self.numeric_type().newbyteorder(self._stored.byteorder)

    def _fill(self) -> Array:
        """Where version 2 has none, the library leaves out zeros."""
        fill = self._array.fill_value
        stored = np.zeros((), self._stored) if fill is None else np.array(fill, self._stored)
        return stored.view(self._bits())

    def _unpacked(self, stored: Array) -> Any:
        packing = Packing.of(self)
        values = packing.masked(stored.reshape(1))
        packing.scaling.unpack(values)
        return values[0]


class _BareDimension(Variable):
    """A dimension without coordinates. It tells which axes of two arrays are the same."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _BareDimension) and self.name == other.name

    def is_placeholder(self) -> bool:
        return True

    def open(self, context: ReadContext) -> StoredArray:
        raise SdmdError(f"the dimension {leaf(self.name)} of {self.path} has no values")

    def values(self) -> Array:
        return np.zeros(self.shape)
