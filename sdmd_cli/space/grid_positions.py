"""Where in x, y and z an export puts the points of a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array, is_monotonic
from sdmd_cli.errors import SdmdError
from sdmd_cli.space.fields import CoordinateSource, Dimension, Labels
from sdmd_cli.space.geometry import Geometry, RectilinearGrid
from sdmd_cli.space.grids import CARTESIAN_NAMES, Axis, Grid, direction_of

Read = Callable[[CoordinateSource], Array]


@dataclass(frozen=True, eq=False)
class PlacedGrid:
    """A grid with three axes, of which the first may have length 1."""

    components: Axis | None
    xyz: tuple[Array, ...]  # each has three axes, and length 1 on those that it is constant along
    unplaced: tuple[Axis, ...]  # the axes that lie at their indices
    is_scattered: bool = False  # neighbours along an axis need not be neighbours in space

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(each.shape for each in self.xyz))

    def points(self, taken: range | None = None) -> Array:
        """In the order of the values."""
        span = slice(taken.start, taken.stop) if taken else slice(None)
        return np.stack([np.broadcast_to(each, self.shape).flat[span] for each in self.xyz], axis=1)


def place_grid(
    name: str, shape: tuple[int, ...], geometry: Geometry, labels: Labels, read: Read
) -> PlacedGrid:
    """`read` gives a coordinate that the run did not keep."""
    grid = Grid.of(shape, geometry)
    if len(grid.space) > 3:
        raise SdmdError(f"{name} has shape {shape}, more axes than a grid; run with --select")
    about = dict(enumerate(labels.dimensions))
    axes = [_along(axis, about.get(axis.number, Dimension()), labels, read) for axis in grid.space]
    axes = [*[Axis("", 1, 0, number=-1)] * 3, *_flat_axes(geometry, axes), *axes][-3:]
    along = np.ix_(*(axis.positions() for axis in axes))
    xyz = dict(zip(_cartesian_places(axes), along, strict=True))
    counts = {a.number for a in axes if _only_counts(a, about.get(a.number, Dimension()))}
    curved = _curved(axes, labels, counts)
    covered = {number for source in curved.values() for number in source.axes}
    if curved:
        rest = (at for at, a in enumerate(axes) if a.length > 1 and a.number not in covered)
        xyz = {2: next((along[at] for at in rest), np.zeros((1, 1, 1)))}
        xyz |= {way: _spread(source, read(source), axes) for way, source in curved.items()}
    unplaced = (a for a in axes if a.length > 1 and a.values is None and a.number not in covered)
    is_scattered = bool(curved) and len(curved[0].taken or curved[0].axes) == 1
    return PlacedGrid(grid.components, (xyz[0], xyz[1], xyz[2]), tuple(unplaced), is_scattered)


def _along(axis: Axis, about: Dimension, labels: Labels, read: Read) -> Axis:
    """With a coordinate that was too long to keep, or that is in order only once unwrapped."""
    own = [each for each in labels.coordinates if each.axes == (axis.number,)]
    ways = [each for each in own if direction_of(each.about) is not None]
    scales = [each for each in own if each.about.name == about.name]
    # Several directions along one axis are a list of points.
    if axis.values is None and (found := ways if len(ways) == 1 else scales):
        about, values = found[0].about, _unwrapped(read(found[0]), found[0].about)
        if is_monotonic(values):
            axis = replace(axis, name=about.name, values=tuple(values.tolist()))
    way = direction_of(about) if axis.values else None
    return axis if way is None else replace(axis, name="xyz"[way])


def _flat_axes(geometry: Geometry, space: list[Axis]) -> list[Axis]:
    """Those of length 1 that say where a plane or a line lies."""
    free = {0, 1, 2} - {CARTESIAN_NAMES.get(axis.name.lower()) for axis in space}
    return [
        Axis(each.name, 1, 0, each.values, number)
        for number, each in enumerate(
            geometry.axes if isinstance(geometry, RectilinearGrid) else ()
        )
        if each and len(each.values) == 1 and CARTESIAN_NAMES.get(each.name.lower()) in free
    ]


def _cartesian_places(axes: list[Axis]) -> list[int]:
    """Which of x, y and z each axis is: by its name, else from the last axis on."""
    places = [CARTESIAN_NAMES.get(axis.name.lower()) for axis in axes]
    places = [place if places.count(place) == 1 else None for place in places]
    free = iter(sorted({0, 1, 2} - set(places)))
    return [next(free) if place is None else place for place in places[::-1]][::-1]


def _only_counts(axis: Axis, about: Dimension) -> bool:
    """Ocean models give their axes the coordinates i and j."""
    is_unitless = about.units in ("", "1")
    return axis.values is None or (is_unitless and bool((np.diff(axis.values) % 1 == 0).all()))


def _curved(axes: list[Axis], labels: Labels, counts: set[int]) -> dict[int, CoordinateSource]:
    """An x and a y over the same axes, and any z, if they place the whole grid."""
    space = {axis.number for axis in axes if axis.length > 1}
    flat = set(range(len(labels.dimensions))) - space
    found = {
        way: each
        for each in reversed(labels.coordinates)
        if (way := direction_of(each.about)) is not None and set(each.axes) & space
    }
    if not {0, 1} <= found.keys() or set(found[0].axes) != set(found[1].axes):
        return {}
    across = set(found[0].axes) - flat
    left = space - across - set(found[2].axes if 2 in found else ())
    is_whole = not left if 2 in found else len(left) < 2 and len(across) < 3
    return found if is_whole and across & counts else {}


def _spread(source: CoordinateSource, values: Array, axes: list[Axis]) -> Array:
    shape = [axis.length if axis.number in source.axes else 1 for axis in axes]
    if values.size != prod(shape):
        raise SdmdError(f"{source.path}:{source.variable} does not fit the grid")
    values = values.transpose(np.argsort(source.axes)).reshape(shape).astype(float)
    if len(source.taken or source.axes) > 1:
        return _unwrapped(values, source.about)
    if not np.isfinite(values).all():
        raise SdmdError(f"{source.path}:{source.variable} has missing values")
    return values


def _unwrapped(values: Array, about: Dimension) -> Array:
    """A longitude goes on past its end, so that no cell spans the globe."""
    is_named = about.name.lower() in ("lon", "longitude") or about.standard_name == "longitude"
    if not is_named and not (about.units.startswith("degree") and direction_of(about) == 0):
        return values
    rows = np.array(values, float).reshape(-1, values.shape[-1])
    before = None
    for row in rows:
        if (known := np.isfinite(row)).any():
            row[known] = np.unwrap(row[known], period=360)
            middle = np.median(row[known])
            turns = 0 if before is None else np.round((before - middle) / 360)
            row += 360 * turns
            before = middle + 360 * turns
    return rows.reshape(values.shape)
