"""NetCDF-4 output, as HDF5 with a dimension scale on every axis."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.storage.hdf5_output import File, attributes_for_hdf5, reserve

# By this text in its name, NetCDF knows a scale that only stands for a dimension.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


@dataclass(frozen=True)
class Described:
    """A variable. One without `values` is only reserved, for the caller to fill."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    values: Array | None = None
    dtype: Any = float


def lay_out(file: File, attributes: Mapping[str, Any], variables: Sequence[Described]) -> list[int]:
    """Returns where the values of the reserved variables start."""
    _set(file, {"Conventions": "CF-1.11", **attributes})
    places = []
    for each in variables:
        if each.values is None:
            places.append(reserve(file, each.name, each.shape, each.dtype))
        else:
            file[each.name] = each.values
        _set(file[each.name], each.attributes)
    lengths = {d: n for each in variables for d, n in zip(each.dimensions, each.shape, strict=True)}
    for name, length in lengths.items():
        if name in file:
            file[name].make_scale(name)
        else:
            file.create_dataset(name, (length,), ">f4").make_scale(f"{_BARE_DIMENSION}{length:10}")
    for each in variables:
        for axis, name in enumerate(each.dimensions if each.name not in lengths else ()):
            file[each.name].dims[axis].attach_scale(file[name])
    return places


def _set(node: Any, attributes: Mapping[str, Any]) -> None:
    """Text of fixed length is NetCDF's plain text, which every tool reads; but only as ASCII."""
    for key, value in attributes_for_hdf5(attributes).items():
        if not isinstance(value, str):
            node.attrs[key] = np.atleast_1d(value)
        elif value:
            node.attrs[key] = np.bytes_(value) if value.isascii() else value


def legal_name(name: str, taken: Iterable[str] = ()) -> str:
    """With _ where NetCDF forbids a character, or where a list of names would split."""
    name = "".join("_" if c == "/" or c.isspace() or not c.isprintable() else c for c in name)
    name = name if name[:1].isalnum() else f"v{name}"
    while name in taken:
        name += "_"
    return name
