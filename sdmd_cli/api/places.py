"""Where a block's points lie, to tell when a later block has them elsewhere."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from sdmd_cli.api.libraries import dimension_names, is_from
from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.discovery.coordinates import MAX_COORDINATES, ordered_coordinate
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import Coordinate, RectilinearGrid
from sdmd_cli.space.labels import Dimension, Labels


@dataclass(frozen=True)
class Places:
    names: tuple[str, ...] = ()  # of the dimensions in space
    # A dimension's own coordinate is under its axis, and any other under its name.
    coordinates: dict[int | str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, array: Any, time_axis: int = 0) -> Self:
        names = tuple(n for axis, n in enumerate(dimension_names(array)) if axis != time_axis)
        found: dict[int | str, Array] = {}
        for name, each in getattr(array, "coords", {}).items() if is_from(array, "xarray") else ():
            if each.dims and set(each.dims) <= set(names) and len(set(names)) == len(names):
                key = names.index(name) if name in names else str(name)
                found[key] = np.array(each.transpose(*names, missing_dims="ignore"))
        return cls(names, found)

    @classmethod
    def saved_in(cls, saved: Field) -> Self:
        axes = saved.geometry.axes if isinstance(saved.geometry, RectilinearGrid) else ()
        found: dict[int | str, Array] = {a: np.array(c.values) for a, c in enumerate(axes) if c}
        return cls(tuple(each.name for each in saved.labels.dimensions), found)

    def completed_by(self, later: Self) -> Self:
        if self.slip(later):
            return self
        return type(self)(self.names or later.names, later.coordinates | self.coordinates)

    def slip(self, later: Self) -> str:
        if self.names != later.names and sorted(self.names) == sorted(later.names):
            before, now = ", ".join(self.names), ", ".join(later.names)
            return f"the axes were {before} and are now {now}; transpose the block"
        for key, values in later.coordinates.items():
            if key in self.coordinates and _differ(self.coordinates[key], values):
                return (
                    f"the coordinate {later.names[key] if isinstance(key, int) else key} differs "
                    "from the first block's, but points are matched by their place in the array; "
                    "put the block on the first one's grid, with sel or interp"
                )
        return ""


def _differ(first: Array, later: Array) -> bool:
    if first.shape != later.shape:
        return False  # the block is refused for that
    if first.dtype.kind not in "iuf" or later.dtype.kind not in "iuf":
        return bool(first.tolist() != later.tolist())
    # Two files may hold one grid in different precisions.
    is_rounded = "f" in (first.dtype.kind, later.dtype.kind)
    slack = is_rounded * np.finfo("f4").eps * np.abs(first[np.isfinite(first)]).max(initial=0)
    return not np.allclose(first, later, rtol=0, atol=slack, equal_nan=True)


def field_of(array: Any, time_axis: int, shape: tuple[int, ...]) -> Field:
    names = [name for axis, name in enumerate(dimension_names(array)) if axis != time_axis]
    if not names:
        return Field("field", shape, shape)
    axes, dimensions = [], []
    for name in names:
        # xarray makes up indices for a dimension that has no coordinate.
        along = array.coords[name] if name in getattr(array, "coords", ()) else None
        axes.append(None if along is None else _coordinate(name, np.asarray(along)))
        dimensions.append(Dimension(name, _units(along)))
    labels = Labels(_units(array), tuple(dimensions))
    own = getattr(array, "name", None)
    is_usable = isinstance(own, str) and own and "/" not in own
    return Field(
        str(own) if is_usable else "field", shape, shape, RectilinearGrid(tuple(axes)), labels
    )


def _coordinate(name: str, values: Any) -> Coordinate | None:
    if values.dtype.kind not in "iuf" or len(values) > MAX_COORDINATES:
        return None
    return ordered_coordinate(name, values)


def _units(array: Any) -> str:
    units = getattr(array, "units", "")
    units = units.decode(errors="replace") if isinstance(units, bytes) else units
    return units if isinstance(units, str) else ""
