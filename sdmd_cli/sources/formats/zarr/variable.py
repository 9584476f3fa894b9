"""A Zarr array as a variable: its type, its dimensions, and what its absent chunks mean."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, system_errno
from sdmd_cli.sources.conventions import TIME_NAMES
from sdmd_cli.sources.formats.boxes import StoredArray, UnwrittenError, read_all
from sdmd_cli.sources.formats.packing import (
    Packing,
    as_cf_times,
    time_attributes,
    with_declared_sign,
)
from sdmd_cli.sources.formats.tree import BareDimension, Node, ReadContext, Variable
from sdmd_cli.sources.formats.zarr.chunks import ChunkedArray
from sdmd_cli.sources.formats.zarr.metadata import (
    DIMENSIONS,
    Document,
    damaged,
    open_with_library,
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
        """Describe the array. `nearest` looks up a name in its group, then in those above."""
        super().__init__(path, name, document.shape, None, attributes)
        self.nearest, self._directory = nearest, document.file.parent
        names = document.content.get("dimension_names") or attributes.get(DIMENSIONS) or []
        if not isinstance(names, list) or len(names) not in (0, len(self.shape)):
            raise damaged(self._directory, "its dimensions' names do not fit its shape")
        self._dimensions = [each if isinstance(each, str) else "" for each in names]
        self._refusal = ""
        try:
            self._array = open_with_library(document)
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
        """Tell whether version 2's fill value means missing, as it does to xarray.

        But 0 is also the library's default, and is a valid time or coordinate.
        """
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
        """Return the chunks' shape; in a sharded array the inner ones', which are read singly."""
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
                found.append(BareDimension(self.path, name, length))
        return scales

    def open(self, context: ReadContext) -> StoredArray:
        """Open the array. Absent chunks are refused, unless they mean NaN or are accepted."""
        bits = self.numeric_type().newbyteorder(self._stored.byteorder)
        fill = self._array.fill_value  # where version 2 has none, the library leaves out zeros
        stored = np.zeros((), self._stored) if fill is None else np.array(fill, self._stored)
        gap = stored.view(bits) if self._accepts_absent(stored.view(bits), context) else None
        array = ChunkedArray(self._array, self._directory, bits, context.pool, gap)
        return as_cf_times(array, self, self._stored)

    def _accepts_absent(self, fill: Array, context: ReadContext) -> bool:
        """Tell whether absent chunks may be read as this fill value."""
        if context.accept_fill:
            return True
        packing = Packing.of(self)
        value = packing.masked(fill.reshape(1))
        packing.scaling.unpack(value)
        return bool(np.isnan(value[0]) or (context.accept_zeros and value[0] == 0))

    def texts(self) -> list[str] | None:
        if len(self.shape) != 1:
            return None
        self.require_codecs()
        if self._stored.kind not in "SUTO":
            return None
        array = ChunkedArray(self._array, self._directory, np.dtype(object), None, None)
        try:
            rows = read_all(array, self.shape).tolist()
        except UnwrittenError as error:
            raise damaged(self._directory, f"part of it {error}") from None
        return [r.decode(errors="replace") if isinstance(r, bytes) else str(r) for r in rows]
