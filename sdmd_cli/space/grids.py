"""Where the points of a field lie if it is a grid: the one rule for figures and exports."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array, is_monotonic
from sdmd_cli.errors import SdmdError
from sdmd_cli.space.cells import structured_mesh
from sdmd_cli.space.clouds import with_cells
from sdmd_cli.space.fields import CoordinateSource, Dimension, Field
from sdmd_cli.space.geometry import Mesh, RectilinearGrid, vtk_mesh_in

X, Y, Z = range(3)
CARTESIAN_NAMES = {"x": X, "lon": X, "longitude": X, "y": Y, "lat": Y, "latitude": Y, "z": Z}
_STANDARD_NAMES = {"projection_x_coordinate": X, "projection_y_coordinate": Y, **CARTESIAN_NAMES}
MAX_COMPONENTS = 3  # a vector's
# A short axis counts components only beside axes at least this long: 3 × 4 × 5 is a grid.
MIN_GRID_AXIS = 8

ReadCoordinate = Callable[[CoordinateSource], Array]


@dataclass(frozen=True)
class Components:
    """How many values a field has at each point, and in what order they are stored."""

    count: int = 1
    lead: bool = False  # all of one component come before the next; else all of one point


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a field, with its coordinate if it has one in order."""

    number: int  # among the field's axes
    length: int
    about: Dimension = field(default_factory=Dimension)
    name: str = ""  # of the coordinate
    values: Array | None = None

    @property
    def direction(self) -> int | None:
        """Return X, Y or Z if its coordinate is known to be that."""
        way = None if self.values is None else direction_of(self.about)
        return CARTESIAN_NAMES.get(self.name.lower()) if way is None else way

    @property
    def only_counts(self) -> bool:
        """Tell whether it has no coordinate, or a mere index such as an ocean model's i and j."""
        if self.values is None:
            return True
        return self.about.units in ("", "1") and bool((np.diff(self.values) % 1 == 0).all())

    def positions(self) -> Array:
        """Return its coordinate, or else its indices."""
        return np.arange(self.length, dtype=float) if self.values is None else self.values


@dataclass(frozen=True, eq=False)
class Grid:
    """A field's shape, read as axes in space and perhaps one that counts components."""

    space: tuple[Axis, ...]  # without axes of length 1
    components: Components
    flat: tuple[Axis, ...]  # those of length 1, which may say where a plane or a line lies
    sources: tuple[CoordinateSource, ...]  # the coordinates that the run did not keep

    @classmethod
    def of(cls, each: Field) -> Self:
        """Return a field's grid, with those coordinates that the run kept. Nothing is read."""
        kept = each.geometry.axes if isinstance(each.geometry, RectilinearGrid) else ()
        axes = [Axis(at, length, each.labels.dimension(at)) for at, length in enumerate(each.shape)]
        for at, along in enumerate(kept[: len(axes)]):
            if along:
                axes[at] = replace(axes[at], name=along.name, values=np.array(along.values, float))
        space, components = [axis for axis in axes if axis.length > 1], Components()
        if (end := _component_axis(space, each)) is not None:
            components = Components(space.pop(end).length, lead=end == 0)
        flat = tuple(axis for axis in axes if axis.length == 1)
        return cls(tuple(space), components, flat, each.labels.coordinates)

    @property
    def size(self) -> int:
        return prod(axis.length for axis in self.space)

    @property
    def is_bare_line(self) -> bool:
        """Tell whether it is one row of points that nothing gives positions."""
        return len(self.space) == 1 and self.space[0].values is None and not self.curvilinear()

    def with_axes_read(self, read: ReadCoordinate) -> Self:
        """Add the coordinates that were too long to keep, or are in order only once unwrapped."""
        return replace(self, space=tuple(self._read_axis(axis, read) for axis in self.space))

    def curvilinear(self) -> list[CoordinateSource]:
        """Return an x and a y over the same axes, if they place the grid and its axes do not."""
        xs, ys = (self.sources_in(direction) for direction in (X, Y))
        pairs = ([x, y] for x in xs for y in ys if set(x.axes) == set(y.axes))
        return next((pair for pair in pairs if any(a.only_counts for a in self.under(pair[0]))), [])

    def sources_in(self, direction: int) -> list[CoordinateSource]:
        """Return the coordinates in the input that give X, Y or Z, and vary over the grid."""
        return [s for s in self.sources if direction_of(s.about) == direction and self.under(s)]

    def under(self, source: CoordinateSource) -> list[Axis]:
        """Return the axes in space along which a coordinate varies."""
        return [axis for axis in self.space if axis.number in source.axes]

    def read_over_axes(self, source: CoordinateSource, read: ReadCoordinate) -> Array:
        """Read a coordinate, with an axis for each of those `under` it and in their order."""
        values, shape = read(source), [axis.length for axis in self.under(source)]
        if values.size != prod(shape):
            raise SdmdError(f"{source.path}:{source.variable} does not fit the grid")
        return values.transpose(np.argsort(source.axes)).reshape(shape).astype(float)

    def _read_axis(self, axis: Axis, read: ReadCoordinate) -> Axis:
        """Return the axis with its coordinate from the input, if it lacks one that is in order."""
        own = [each for each in self.sources if each.axes == (axis.number,)]
        found = [each for each in own if direction_of(each.about) is not None]
        if len(found) != 1:  # several directions along one axis are a list of points
            found = [each for each in own if each.about.name == axis.about.name]
        if axis.values is None and found:
            about = found[0].about
            if is_monotonic(values := _unwrap_longitudes(read(found[0]), about)):
                return replace(axis, about=about, name=about.name, values=values)
        return axis


def _component_axis(axes: list[Axis], each: Field) -> int | None:
    """Return 0 or -1 if the first or last of a field's long axes counts components, else None."""
    if len(axes) < 2:
        return None
    is_rectilinear, mesh = isinstance(each.geometry, RectilinearGrid), vtk_mesh_in(each.geometry)
    if mesh and mesh.digest and (is_rectilinear or not mesh.is_cut):  # VTK has said which
        is_space = axes[-1].values is not None if is_rectilinear else axes[-1].number < mesh.n_axes
        return None if is_space else -1
    for end, others in (-1, axes[:-1]), (0, axes[1:]):
        is_short = axes[end].length <= MAX_COMPONENTS and axes[end].values is None
        if is_short and (len(others) > 2 or min(a.length for a in others) >= MIN_GRID_AXIS):
            return end
    if len(axes) == 4:
        return 0 if axes[0].length < axes[-1].length else -1
    return None


@dataclass(frozen=True, eq=False)
class PlacedGrid:
    """A grid in x, y and z. It has three axes, of which some may have length 1."""

    xyz: tuple[Array, ...]  # each has three axes, and length 1 on those that it is constant along
    unplaced: tuple[Axis, ...]  # the axes that lie at their indices
    is_scattered: bool = False  # neighbours along an axis need not be neighbours in space

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(each.shape for each in self.xyz))

    def points(self, span: slice = slice(None)) -> Array:
        """Return a row of x, y and z for each of these points, in the order of the values."""
        return np.stack([np.broadcast_to(each, self.shape).flat[span] for each in self.xyz], axis=1)

    def as_mesh(self) -> Mesh:
        """Return its points with the grid's cells, or with guessed ones if they are scattered."""
        if self.is_scattered:
            return with_cells(self.points())
        return structured_mesh(self.points().reshape(*self.shape, 3), "Node")


def place_in_space(grid: Grid, read: ReadCoordinate) -> PlacedGrid:
    """Give x, y and z to the points of a grid that has at most three axes."""
    free = {X, Y, Z} - {axis.direction for axis in grid.space}
    flat = [axis for axis in grid.flat if CARTESIAN_NAMES.get(axis.name.lower()) in free]
    axes = [*[Axis(-1, 1)] * 3, *flat, *grid.space][-3:]
    along = np.ix_(*(axis.positions() for axis in axes))
    xyz, rest = dict(zip(_directions(axes), along, strict=True)), list(grid.space)
    if sources := _curvilinear_in_space(grid):
        rest = [axis for axis in rest if not any(axis in grid.under(each) for each in sources)]
        xyz[Z] = along[axes.index(rest[0])] if rest else np.zeros((1, 1, 1))
    for direction, source in enumerate(sources):
        shape = [axis.length if axis.number in source.axes else 1 for axis in axes]
        xyz[direction] = grid.read_over_axes(source, read).reshape(shape)
        if not _lists_points(source):
            xyz[direction] = _unwrap_longitudes(xyz[direction], source.about)
        elif not np.isfinite(xyz[direction]).all():
            raise SdmdError(f"{source.path}:{source.variable} has missing values")
    unplaced = tuple(axis for axis in rest if axis.values is None)
    is_scattered = bool(sources) and _lists_points(sources[X])
    return PlacedGrid((xyz[X], xyz[Y], xyz[Z]), unplaced, is_scattered)


def _curvilinear_in_space(grid: Grid) -> list[CoordinateSource]:
    """Return the curvilinear x and y, and any z, unless they leave more than z to other axes."""
    if not (pair := grid.curvilinear()):
        return []
    across, z = grid.under(pair[X]), grid.sources_in(Z)[:1]
    left = set(grid.space).difference(across, *map(grid.under, z))
    is_whole = not left if z else len(left) < 2 and len(across) < 3
    return pair + z if is_whole else []


def _lists_points(source: CoordinateSource) -> bool:
    """Tell whether a coordinate is stored as a vector, and so not as a map's."""
    return len(source.taken or source.axes) == 1


def _directions(axes: list[Axis]) -> list[int]:
    """Return which of x, y and z each of three axes is: by its name, else from the last axis on."""
    named = [axis.direction for axis in axes]
    named = [way if named.count(way) == 1 else None for way in named]
    free = iter(sorted({X, Y, Z} - set(named)))
    return [next(free) if way is None else way for way in named[::-1]][::-1]


def direction_of(about: Dimension) -> int | None:
    """Return X, Y or Z for a coordinate that runs that way, as a longitude runs along X."""
    if about.units.startswith("degree") and about.units.endswith(("east", "north")):
        return Y if about.units.endswith("north") else X
    return _STANDARD_NAMES.get(about.standard_name, CARTESIAN_NAMES.get(about.name.lower()))


def is_longitude(about: Dimension) -> bool:
    is_named = about.name.lower() in ("lon", "longitude") or about.standard_name == "longitude"
    return is_named or (about.units.startswith("degree") and direction_of(about) == X)


def _unwrap_longitudes(values: Array, about: Dimension) -> Array:
    """Let longitudes go on past their end, so that no cell spans the globe. Leave others alone."""
    if not is_longitude(about):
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
