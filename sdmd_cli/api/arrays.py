"""Users' arrays, from whichever library, as plain blocks with NaN for what is missing."""

import warnings
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.api.arguments import is_integer
from sdmd_cli.api.libraries import (
    default_fills,
    dimension_names,
    is_netcdf,
    packing_attributes,
    sliced,
    unapplied_range,
)
from sdmd_cli.core.arrays import Array, triangular_factor, working_dtype
from sdmd_cli.core.solve.diagnosis import SAMPLED_SNAPSHOTS
from sdmd_cli.core.stream.basis import LARGEST_NORM
from sdmd_cli.errors import NotFiniteError, SdmdError, SdmdWarning, UsageError
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.formats.packing import NETCDF_DEFAULT_FILLS, Packing, with_declared_sign
from sdmd_cli.sources.formats.tree import ReadContext, Variable

# Chunks that span many steps are read together, up to this much.
WINDOW_BYTES = 24 << 20
MASK_ADVICE = ". For points that never have a value, pass a masked array, or use fit()"


class Snapshots:
    """Values with time first, and where they are marked as missing: by a mask or a fill value."""

    def __init__(self, block: Any, source: Any = None) -> None:
        """Take a block, with the attributes of the array `source` if it was cut from one."""
        if isinstance(block, list | tuple):
            try:
                block = (np.ma.stack if any(map(np.ma.isMaskedArray, block)) else np.asarray)(block)
            except ValueError:
                raise SdmdError("the snapshots in a list must all have one shape") from None
        elif is_netcdf(block):
            block, source = sliced(block, slice(None) if block.shape else ...), block
        values = np.asarray(np.ma.getdata(block) if np.ma.isMaskedArray(block) else block)
        if values.dtype.kind not in "biufc" or values.ndim == 0 or 0 in values.shape[1:]:
            raise SdmdError(
                f"a block must be numbers of shape (snapshots, …), not {values.dtype} "
                f"{values.shape}"
            )
        self.values, self.stored_type = values, values.dtype
        self.marked: Array | None = block.mask if np.ma.is_masked(block) else None
        packing, meant = _packing_of(block if source is None else source, values)
        if packing != Packing() or meant != values.dtype:
            self.values = values.view(meant).astype(working_dtype(meant))
            packing.unpack(self.values)
            self.marked = np.isnan(self.values)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def rows(self, part: slice, dtype: np.dtype[Any]) -> Array:
        """Return a copy of some snapshots, each as a row, with NaN for what is missing."""
        with np.errstate(over="ignore"):  # of values that are masked
            rows = np.array(self.values[part], dtype, order="C")
        if self.marked is not None:
            rows[self.marked[part]] = np.nan
        return rows.reshape(len(rows), prod(self.shape))

    def as_masked(self) -> Array:
        return self.values if self.marked is None else np.ma.array(self.values, mask=self.marked)

    def gram_root(self) -> Array:
        """Return the triangular factor of a sample of the snapshots, in double precision."""
        some = slice(None, None, max(-(-len(self) // SAMPLED_SNAPSHOTS), 1))
        rows = self.rows(some, working_dtype(self.values.dtype))
        return triangular_factor(np.nan_to_num(rows, copy=False).T)

    def missing_at_first(self, nan_counts: bool) -> Array:
        """Return which points of the first snapshot are masked, or NaN if that counts."""
        if nan_counts:
            return np.asarray(np.isnan(self.rows(slice(1), working_dtype(self.values.dtype))[0]))
        return np.zeros(prod(self.shape), bool) if self.marked is None else self.marked[0].ravel()

    def require_usable(
        self, dtype: np.dtype[Any], missing: Array, ignored: Array, may_have_gaps: bool, first: int
    ) -> None:
        """Refuse values that are not finite, except at `missing` or `ignored` points."""
        limit = min(LARGEST_NORM / (2 * len(missing)), float(np.finfo(dtype).max) / 1e4)
        is_plain = self.marked is None and not (missing.any() or ignored.any() or may_have_gaps)
        for start in range(0, len(self), 32):
            part = slice(start, start + 32)
            values = self.values[part] if is_plain else self.rows(part, np.dtype(complex))
            sizes = np.abs(values).reshape(len(values), -1)
            if not is_plain:
                gaps = np.isnan(sizes)
                changes = np.flatnonzero(((gaps != missing) & ~ignored).any(axis=1))
                if len(changes) and not may_have_gaps:
                    raise NotFiniteError(
                        f"snapshot {first + start + changes[0]} is masked or NaN at other points "
                        "than the first one; fill those in, or mask them in every snapshot"
                    )
                sizes[gaps | ignored] = 0
            if len(bad := np.flatnonzero(~(sizes.max(axis=1).astype(float) < limit))):
                could_be_mask = first + start == 0 and np.isnan(sizes[0]).any()
                raise NotFiniteError(
                    f"snapshot {first + start + bad[0]} holds NaN, infinity or values above "
                    f"{limit:.0e}; nothing of this call was added"
                    + (MASK_ADVICE if could_be_mask else "")
                )


def _packing_of(array: Any, values: Array) -> tuple[Packing, np.dtype[Any]]:
    """Return an array's CF scale, offset and fill values, and the type its values stand for."""
    if (found := packing_attributes(array)) is None:
        return Packing(), values.dtype
    fills = default_fills(array, values.dtype)
    if values.dtype.char in "fd" and (values == NETCDF_DEFAULT_FILLS["f8"]).any():
        fills.append(np.array(NETCDF_DEFAULT_FILLS["f8"], values.dtype))
    try:
        described = _Described(values.dtype, found, fills)
        return Packing.of(described), described.numeric_type()
    except SdmdError as error:
        warnings.warn(f"{error}. Its values are taken as stored", SdmdWarning, stacklevel=2)
        return Packing(), values.dtype


def leaves_its_range(array: Any, snapshots: Snapshots) -> bool:
    """Tell whether snapshots of an xarray array leave the range in its attributes."""
    if not (attributes := unapplied_range(array)) or not snapshots.values.size:
        return False
    stored_type = np.dtype(array.encoding.get("dtype", array.dtype))
    try:
        packing = Packing.of(_Described(stored_type, attributes, []))
    except SdmdError:
        return False
    ends = np.array([packing.low, packing.high]) * packing.scale + packing.offset
    # Unpacking rounds, perhaps in single precision.
    low, high = np.sort(ends) + np.array([-1e-6, 1e-6]) * np.abs(np.sort(ends))
    values = snapshots.values.real
    return bool((values < low).any() or (values > high).any())


class _Described(Variable):
    """Only a type and attributes, for `Packing` to go by."""

    def __init__(
        self, dtype: np.dtype[Any], attributes: Mapping[str, Any], fills: list[Any]
    ) -> None:
        super().__init__("the array", "", (), dtype, attributes)
        self.dtype, self._fills = with_declared_sign(self, dtype), fills

    def default_fills(self) -> list[Any]:
        return self._fills

    def open(self, context: ReadContext) -> StoredArray:
        raise TypeError("it has no values")

    def values(self) -> Array:
        raise TypeError("it has no values")


def axis_number(array: Any, axis: int | str) -> int:
    """Return the number, from 0, of the axis that `time_axis` gives by name or number."""
    names, count = dimension_names(array), len(array.shape)
    if isinstance(axis, str) and axis and axis in names:
        return names.index(axis)
    if not is_integer(axis) or not -count <= int(axis) < count:
        held = f"the dimensions {', '.join(names)}" if names else f"shape {tuple(array.shape)}"
        raise UsageError(f"time_axis={axis!r} is no axis of an array with {held}")
    return int(axis) % count


def blocks_of(array: Any, axis: int, size: int) -> Iterator[Snapshots]:
    """Read an array along its time axis, in multiples of `size` snapshots but for the last."""
    length = array.shape[axis]
    chunk = array.chunking() if hasattr(array, "chunking") else getattr(array, "chunks", None)
    # dask lists the length of every chunk.
    span = int(np.max(chunk[axis])) if isinstance(chunk, list | tuple) and length else 1
    affordable = WINDOW_BYTES // max(8 * size * prod(array.shape) // max(length, 1), 1)
    count = size * max(min(-(-span // size), affordable), 1)
    for start in range(0, length, count):
        part = sliced(array, (slice(None),) * axis + (slice(start, min(start + count, length)),))
        part = part.compute() if hasattr(part, "compute") else part
        part = part if np.ma.isMaskedArray(part) else np.asarray(part)
        yield Snapshots(np.moveaxis(part, axis, 0), array)
