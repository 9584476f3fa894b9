"""Compound types: complex numbers, components, and tables whose columns are read one by one."""

from math import prod
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.conventions import ROW_LABELS, TIME_NAMES
from sdmd_cli.sources.formats.boxes import StoredArray, slabs
from sdmd_cli.sources.formats.tree import complex_members
from sdmd_cli.sources.selection import Box, as_slice


def numeric_members(dtype: np.dtype[Any]) -> list[str]:
    return [name for name in dtype.names or () if dtype[name].base.kind in "biufc"]


def labels_rows(name: str) -> bool:
    """Whether a member counts or times the records. A capital T is a temperature."""
    return name != "T" and name.lower() in (*TIME_NAMES, *ROW_LABELS)


def components(dtype: np.dtype[Any]) -> tuple[str, ...]:
    """All members, if they are numbers of one shape and none of them labels the records."""
    names = dtype.names or ()
    alike = len({dtype[name].shape for name in names}) == 1
    is_field = alike and tuple(numeric_members(dtype)) == names and not any(map(labels_rows, names))
    return names if is_field else ()


def complex_type(pair: np.dtype[Any], parts: tuple[str, str]) -> np.dtype[Any]:
    real, imaginary = (pair[name] for name in parts)
    if real == imaginary and real.str[1:] in ("f4", "f8"):
        return np.dtype(f"{real.str[0]}c{2 * real.itemsize}")
    return np.dtype(complex)


def is_laid_out_as(pair: np.dtype[Any], dtype: np.dtype[Any]) -> bool:
    """Whether a complex compound's bytes are those of NumPy's complex type."""
    parts, fields = complex_members(pair), pair.fields
    if not parts or not fields or pair.itemsize != dtype.itemsize:
        return False
    part = np.empty(0, dtype).real.dtype
    return [fields[name][:2] for name in parts] == [(part, 0), (part, part.itemsize)]


def as_complex(pairs: Array) -> Array:
    """By name: HDF5's own conversion would silently give zeros."""
    parts = complex_members(pairs.dtype)
    assert parts
    values = np.empty(pairs.shape, complex_type(pairs.dtype, parts))
    values.real, values.imag = pairs[parts[0]], pairs[parts[1]]
    return values


def member_axes(dtype: np.dtype[Any], members: tuple[str, ...]) -> tuple[int, ...]:
    """The axes that follow the dataset's own: a member's, then one across several members."""
    return dtype[members[0]].shape + (len(members),) * (len(members) > 1)


def member_values(records: Array, members: tuple[str, ...]) -> Array:
    if len(members) == 1:
        return records[members[0]]
    return np.stack([records[name] for name in members], axis=-1)


class MemberArray:
    """Some members of an array of records, with `member_axes` after its own."""

    def __init__(
        self,
        records: StoredArray,
        shape: tuple[int, ...],
        chunks: tuple[int, ...] | None,
        members: tuple[str, ...],
        dtype: np.dtype[Any],
    ) -> None:
        self._records, self._shape, self._chunks = records, shape, chunks
        self._members, self.dtype = members, dtype

    def read(self, box: Box, out: Array) -> None:
        stored, rank = self._records.dtype, len(self._shape)
        within: Any = (..., *map(as_slice, box[rank:]))
        size = stored.itemsize + prod(member_axes(stored, self._members)) * self.dtype.itemsize
        for part, target in slabs(box[:rank], self._shape, self._chunks, size):
            records = np.empty([len(axis) for axis in part], stored)
            self._records.read(part, records)
            out[target] = member_values(records, self._members)[within]
