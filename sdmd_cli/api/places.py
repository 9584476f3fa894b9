"""Where a block's points lie, to tell when a later block has them elsewhere."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from sdmd_cli.api.libraries import dimension_names, is_from, units_of
from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.discovery.coordinates import MAX_COORDINATES, ordered_coordinate
from sdmd_cli.space.comparison import (
    NamedAxis,
    axes_of_field,
    axis_mismatch,
    units_differ,
    worst_mismatch,
)
from sdmd_cli.space.fields import Dimension, Field, Labels
from sdmd_cli.space.geometry import Coordinate, RectilinearGrid


@dataclass(frozen=True)
class Places:
    """What an array says of its points and its units. Released pickles hold it by this name."""

    names: tuple[str, ...] = ()  # of the dimensions in space
    # A dimension's own coordinate is under its axis, and any other under its name.
    coordinates: dict[int | str, Array] = field(default_factory=dict)
    units: str = ""

    @classmethod
    def of(cls, array: Any, time_axis: int = 0) -> Self:
        """Read the names, coordinates and units from an array of any library."""
        names = tuple(n for axis, n in enumerate(dimension_names(array)) if axis != time_axis)
        found: dict[int | str, Array] = {}
        for name, each in getattr(array, "coords", {}).items() if is_from(array, "xarray") else ():
            if each.dims and set(each.dims) <= set(names) and len(set(names)) == len(names):
                key = names.index(name) if name in names else str(name)
                found[key] = np.array(each.transpose(*names, missing_dims="ignore"))
        return cls(names, found, units_of(array))

    @classmethod
    def saved_in(cls, saved: Field) -> Self:
        """Return as much as a checkpoint's field has kept."""
        positions = [axis.positions for axis in axes_of_field(saved)]
        found: dict[int | str, Array] = {a: p for a, p in enumerate(positions) if p is not None}
        return cls(tuple(each.name for each in saved.labels.dimensions), found, saved.labels.units)

    def completed_by(self, later: Self) -> Self:
        """Add what only a later block says, unless the two disagree."""
        if self.warning_for(later):
            return self
        coordinates = later.coordinates | self.coordinates
        return type(self)(self.names or later.names, coordinates, self.units or later.units)

    def warning_for(self, later: Self) -> str:
        """Return a warning if a later block has its points elsewhere, or has other units."""
        names = [[NamedAxis(name) for name in each.names] for each in (self, later)]
        if worst_mismatch(*names):
            before, now = ", ".join(self.names), ", ".join(later.names)
            return f"the axes were {before} and are now {now}; transpose the block"
        for key in filter(self.coordinates.__contains__, later.coordinates):
            if axis_mismatch(self._axis(key), later._axis(key)):
                return (
                    f"the coordinate {later._axis(key).name} differs from the first block's, but "
                    "points are matched by their place in the array; put the block on the first "
                    "one's grid, with sel or interp"
                )
        if units_differ(self.units, later.units):
            return (
                f"this block is in {later.units}, and the first in {self.units}; sdmd does not "
                "convert them"
            )
        return ""

    def _axis(self, key: int | str) -> NamedAxis:
        """Return one coordinate in the form in which coordinates are compared."""
        values = self.coordinates[key]
        is_numeric = values.dtype.kind in "iuf"
        positions = (
            values.astype(float).ravel() if is_numeric else np.array([*map(str, values.flat)])
        )
        name = key if isinstance(key, str) else "".join(self.names[key : key + 1])
        return NamedAxis(name, positions, is_scattered=values.ndim > 1)


def field_of(array: Any, time_axis: int, shape: tuple[int, ...]) -> Field:
    """Describe an array's snapshots: its name, units, dimensions and 1-D coordinates."""
    names = [name for axis, name in enumerate(dimension_names(array)) if axis != time_axis]
    if not names:
        return Field("field", shape, shape)
    axes, dimensions = [], []
    for name in names:
        # xarray makes up indices for a dimension that has no coordinate.
        along = array.coords[name] if name in getattr(array, "coords", ()) else None
        axes.append(None if along is None else _coordinate(name, np.asarray(along)))
        dimensions.append(Dimension(name, units_of(along)))
    labels = Labels(units_of(array), tuple(dimensions))
    own = getattr(array, "name", None)
    is_usable = isinstance(own, str) and own and "/" not in own
    return Field(
        str(own) if is_usable else "field", shape, shape, RectilinearGrid(tuple(axes)), labels
    )


def _coordinate(name: str, values: Any) -> Coordinate | None:
    """Return the values as a coordinate to keep, if they are numbers in order, and not too many."""
    if values.dtype.kind not in "iuf" or len(values) > MAX_COORDINATES:
        return None
    return ordered_coordinate(name, values)
