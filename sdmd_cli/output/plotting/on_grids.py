"""The view of a field on a regular grid, at its coordinates or at 2-D ones such as a latitude."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.output.plotting.on_meshes import view_of_points
from sdmd_cli.output.plotting.raster import Edges
from sdmd_cli.output.plotting.sections import CELLS_AT_ONCE
from sdmd_cli.output.plotting.views import (
    MAX_LINE_POINTS,
    Line,
    Plane,
    View,
    label_of,
    picture_of,
    raster_around,
    thinning,
)
from sdmd_cli.space.cells import grid_cells, pad_to_3d
from sdmd_cli.space.grids import Axis, Grid, ReadCoordinate, X, is_longitude

MAX_IMAGE_SIDE = 1000  # a panel has no more pixels than this
RECENTRING_GAIN = 10  # degrees that another range of longitudes has to save to be used
CLOSED_SEAM = 1.5  # times the last column's width: the first is no further if it closes the globe
STRAY_CELL = 10  # times the size that nine cells in ten are within


@dataclass(frozen=True)
class _Slice:
    """The one or two axes of a grid that are in view."""

    grid: Grid
    axes: list[Axis]
    first: int  # its first point among the grid's
    where: str  # the others are cut, for the title

    def points(self, *taken: Array) -> Array:
        """Return the grid's points at these indices along each axis, in an array of that shape."""
        space = self.grid.space
        strides = [prod(a.length for a in space if a.number > axis.number) for axis in self.axes]
        return np.asarray(self.first + sum(map(np.multiply, np.ix_(*taken), strides)))


def _middle_slice(grid: Grid) -> _Slice:
    """Cut a grid in the middle of its shortest axes, until two are left."""
    axes, first, cuts = list(grid.space) or [Axis(0, 1)], 0, []
    while len(axes) > 2:
        cut = min(axes, key=lambda axis: axis.length)
        axes.remove(cut)
        first += cut.length // 2 * prod(a.length for a in grid.space if a.number > cut.number)
        middle, units = cut.positions()[cut.length // 2], cut.about.units
        if cut.name:
            cuts.append(f"{cut.name} = {middle:.4g} {'' if units == '1' else units}".strip())
        else:
            cuts.append(f"{cut.about.name or f'axis {cut.number}'} at {middle:.0f}")
    return _Slice(grid, axes, first, ", ".join(cuts))


def view_of_grid(grid: Grid, read: ReadCoordinate, n_pixels: int) -> View:
    """Return a grid's line or map: of three axes, the middle slice across the shortest."""
    return _view_of_map(grid, read, n_pixels) if is_drawn_curved(grid) else view_along_axes(grid)


def is_drawn_curved(grid: Grid) -> bool:
    """Tell whether a curvilinear x and y run over just those axes that are in view."""
    pair = grid.curvilinear()
    return bool(pair) and grid.under(pair[X]) == _middle_slice(grid).axes


def view_along_axes(grid: Grid) -> Line | Plane:
    """Return the view at the axes' own coordinates or indices. A large field is thinned."""
    shown = _middle_slice(grid)
    axes, where = shown.axes, shown.where
    taken = [thinning(a.length, MAX_IMAGE_SIDE if axes[1:] else MAX_LINE_POINTS) for a in axes]
    along = [t if a.values is None else a.values[t] for t, a in zip(taken, axes, strict=True)]
    points, labels = shown.points(*taken), tuple(map(_axis_label, axes))
    if len(axes) == 1:
        return Line(points=points, labels=labels, cut=where, x=along[0])
    if axes[0].direction == X:
        points, (x, y) = points.T, along
    else:
        labels, (y, x) = labels[::-1], along
    units = {axis.about.units.partition("_")[0].removesuffix("s") for axis in axes}
    is_to_scale = len(units) == 1 and all(axis.values is not None for axis in axes)
    return Plane(points=points, labels=labels, cut=where, x=x, y=y, is_to_scale=is_to_scale)


def _view_of_map(grid: Grid, read: ReadCoordinate, n_pixels: int) -> View:
    """Return the view at a curvilinear x and y, such as a 2-D longitude and latitude."""
    shown, pair = _middle_slice(grid), grid.curvilinear()
    names = tuple(label_of(s.about.standard_name or s.about.name, s.about) for s in pair)
    xy = np.stack([grid.read_over_axes(source, read) for source in pair], axis=-1)
    is_globe, is_known = is_longitude(pair[X].about), np.isfinite(xy).all(axis=-1)
    if not is_known.any() or not np.ptp(xy[is_known], axis=0).all():
        raise SdmdError(f"{' and '.join(names)} span no area")
    if is_globe:  # in the range in which the longitudes lie closest together
        choices = [xy[..., 0], xy[..., 0] % 360, (xy[..., 0] + 180) % 360 - 180]
        spans = [np.ptp(each[is_known]) for each in choices]
        xy[..., 0] = choices[
            int(np.argmin(spans)) if min(spans) < spans[0] - RECENTRING_GAIN else 0
        ]
    if len(shown.axes) == 1:
        view = view_of_points(pad_to_3d(xy[is_known]), n_pixels, (*names, ""))
        return replace(view, points=np.flatnonzero(is_known)[view.points])
    taken = [thinning(axis.length, MAX_IMAGE_SIDE) for axis in shown.axes]
    raster, points = raster_around(xy[is_known], n_pixels), shown.points(*taken).ravel()
    xy = xy[np.ix_(*taken)]
    cells, corners = _map_cells(xy, is_globe), pad_to_3d(xy.reshape(-1, 2))
    for start in range(0, len(cells), CELLS_AT_ONCE):
        batch = cells[start : start + CELLS_AT_ONCE]
        for outlines, chosen in _outlines(corners[batch], is_globe):
            raster.paint(Edges.around(outlines, points[batch[chosen]]))
    return replace(picture_of(raster, names, shown.where), has_outline=not is_globe)


def _map_cells(xy: Array, is_globe: bool) -> Array:
    """Return a row of four points for each cell of a map, whose positions are (rows, columns, 2).

    On a globe the last column may join the first, and cells with a corner far away are left out, as
    models put any number in the coordinates of land that they do not compute.
    """
    at: Array = np.arange(xy[..., 0].size).reshape(xy.shape[:2])
    places = xy.reshape(-1, 2)
    if is_globe:
        lon, lat = np.radians(places).T
        places = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
        steps = (np.abs(places[at[:, i]] - places[at[:, -1]]).sum(axis=1) for i in (0, -2))
        seam, last = (np.median(each[np.isfinite(each)].tolist() or [0]) for each in steps)
        at = np.hstack([at, at[:, :1]]) if seam < CLOSED_SEAM * last and at.shape[1] > 3 else at
    cells = at.ravel()[grid_cells(at.shape)]
    sizes = np.max([np.ptp(column[cells], axis=1) for column in places.T], axis=0)
    is_known = np.isfinite(sizes)
    if is_globe and is_known.any():
        is_known &= sizes <= STRAY_CELL * np.quantile(sizes[is_known], 0.9)
    return np.asarray(cells[is_known])


def _outlines(corners: Array, is_globe: bool) -> list[tuple[Array, Array]]:
    """Return sets of outlines to paint, each with a mask of the cells that they are of.

    A cell across the end of the longitudes shows at both ends; one around a pole, at neither.
    """
    lon = corners[..., 0]
    is_split = is_globe & (np.ptp(lon, axis=1) > 180)
    lon += 360 * (is_split[:, None] & (lon < lon.max(axis=1, keepdims=True) - 180))
    is_whole = ~is_split | (np.ptp(lon, axis=1) < 180)
    again = is_split & is_whole
    return [(corners[is_whole], is_whole), (corners[again] - [360, 0, 0], again)]


def _axis_label(axis: Axis) -> str:
    if axis.values is None:
        return f"{axis.about.name} (index)" if axis.about.name else f"axis {axis.number}"
    return label_of(axis.name or f"axis {axis.number}", axis.about)
