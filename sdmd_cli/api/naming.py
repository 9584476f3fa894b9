"""What an array calls itself and its axes."""

from typing import Any

import numpy as np

from sdmd_cli.api.libraries import dimension_names
from sdmd_cli.sources.discovery.coordinates import MAX_COORDINATES, ordered_coordinate
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import Coordinate, RectilinearGrid
from sdmd_cli.space.labels import Dimension, Labels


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
