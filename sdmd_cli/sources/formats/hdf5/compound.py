"""Compound types: complex numbers, components, and tables whose columns are read one by one."""

from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.conventions import ROW_LABELS, is_time_name
from sdmd_cli.sources.formats.tree import complex_members


def numeric_members(dtype: np.dtype[Any]) -> list[str]:
    return [name for name in dtype.names or () if dtype[name].base.kind in "biufc"]


def is_row_label(name: str) -> bool:
    """Tell whether a column counts or times the rows. A capital T is a temperature."""
    return is_time_name(name) or name.lower() in ROW_LABELS


def components(dtype: np.dtype[Any]) -> tuple[str, ...]:
    """Return all members if they are numbers of one shape and none labels the rows; else ()."""
    names = dtype.names or ()
    alike = len({dtype[name].shape for name in names}) == 1
    are_numbers = tuple(numeric_members(dtype)) == names
    return names if alike and are_numbers and not any(map(is_row_label, names)) else ()


def complex_type(pair: np.dtype[Any], parts: tuple[str, str]) -> np.dtype[Any]:
    """Return the complex type that holds a compound of a real and an imaginary part."""
    real, imaginary = (pair[name] for name in parts)
    if real == imaginary and real.str[1:] in ("f4", "f8"):
        return np.dtype(f"{real.str[0]}c{2 * real.itemsize}")
    return np.dtype(complex)


def is_laid_out_as(pair: np.dtype[Any], dtype: np.dtype[Any]) -> bool:
    """Tell whether a complex compound's bytes are those of the complex `dtype`."""
    parts, fields = complex_members(pair), pair.fields
    if not parts or not fields or pair.itemsize != dtype.itemsize:
        return False
    part = np.empty(0, dtype).real.dtype
    return [fields[name][:2] for name in parts] == [(part, 0), (part, part.itemsize)]


def as_complex(pairs: Array) -> Array:
    """Convert compounds to complex numbers by their parts' names: HDF5 would give zeros."""
    parts = complex_members(pairs.dtype)
    assert parts
    values = np.empty(pairs.shape, complex_type(pairs.dtype, parts))
    values.real, values.imag = pairs[parts[0]], pairs[parts[1]]
    return values


def member_axes(dtype: np.dtype[Any], members: tuple[str, ...]) -> tuple[int, ...]:
    """Return the axes that follow the dataset's own: a member's, then one across members."""
    shape = dtype[members[0]].shape
    return (*shape, len(members)) if len(members) > 1 else shape


def member_values(rows: Array, members: tuple[str, ...]) -> Array:
    """Return these members of a compound array, stacked along a last axis if several."""
    if len(members) == 1:
        return rows[members[0]]
    return np.stack([rows[name] for name in members], axis=-1)
