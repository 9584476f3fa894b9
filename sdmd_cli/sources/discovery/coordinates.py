"""The coordinates along a field's axes."""

from pathlib import Path

import numpy as np

from sdmd_cli.core.arrays import Array, is_monotonic
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import ancestors, leaf
from sdmd_cli.space.geometry import Coordinate, RectilinearGrid
from sdmd_cli.space.labels import CoordinateSource, Dimension, Labels

MAX_COORDINATES = 20_000


def grid_of(reader: Reader, ref: ArrayRef) -> RectilinearGrid:
    """For each stored axis, its dimension scale, or else the one x, y or z that is as long."""
    nearby = [
        reader.root.get(f"{group.rstrip('/')}/{axis}")
        for group in ancestors(ref.name)
        for axis in ("x", "y", "z", "lon", "lat")
    ]
    lengths = [length for axis, length in enumerate(ref.shape) if axis != ref.time_axis]
    scales = reader.variable(ref.name).scales()
    axes = []
    for axis, (length, attached) in enumerate(zip(ref.shape, scales, strict=True)):
        fitting = [
            each
            for each in attached or (nearby if lengths.count(length) == 1 else [])
            if isinstance(each, Variable)
            and each.is_real
            and each.size == length == max(each.shape, default=0) <= MAX_COORDINATES
            and not each.is_placeholder()
        ]
        found = fitting[0] if len(fitting) == 1 and axis != ref.time_axis else None
        axes.append(ordered_coordinate(found.title(), found.values()) if found else None)
    return RectilinearGrid(tuple(axes))


def labels_of(reader: Reader, ref: ArrayRef, grid: RectilinearGrid) -> Labels:
    """With the coordinates that the grid does not hold: 2-D ones, long ones, unordered ones."""
    variable = reader.variable(ref.name)
    scales = [attached[0] if len(attached) == 1 else None for attached in variable.scales()]
    names = list(variable.dimension_names()) or [""] * len(scales)
    dimensions, sources = [], []

    def refer_to(coordinate: Variable, axes: list[int]) -> None:
        fits = coordinate.shape == tuple(ref.shape[axis] for axis in axes)
        if fits and coordinate.is_real and not (coordinate.is_placeholder() or ref.part):
            path = str(Path(coordinate.path).absolute())
            sources.append(CoordinateSource(_about(coordinate), path, coordinate.name, tuple(axes)))

    for axis, (scale, along, name) in enumerate(zip(scales, grid.axes, names, strict=False)):
        beside = along and not scale and reader.beside(variable, along.name)
        held = scale or (beside if isinstance(beside, Variable) else None)
        dimensions.append(_about(held) if held else Dimension(name))
        if scale and not along:
            refer_to(scale, [axis])
    for name in variable.text("coordinates").split():
        if isinstance(coordinate := reader.beside(variable, name), Variable):
            own = [attached[0] if attached else None for attached in coordinate.scales()]
            if own and all(each is not None and each in scales for each in own):
                refer_to(coordinate, [scales.index(each) for each in own])
    return Labels(variable.text("units"), tuple(dimensions), tuple(dict.fromkeys(sources)))


def _about(variable: Variable) -> Dimension:
    name = leaf(variable.name) if variable.is_placeholder() else variable.title()
    return Dimension(name, variable.text("units"), variable.text("standard_name"))


def ordered_coordinate(name: str, values: Array) -> Coordinate | None:
    """None unless they are finite, and rise or fall."""
    values = np.ravel(values).astype(float)
    is_ordered = np.isfinite(values).all() and is_monotonic(values)
    return Coordinate(name, tuple(values.tolist())) if is_ordered else None
