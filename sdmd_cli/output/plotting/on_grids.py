"""The view of a field on a regular grid, at its coordinates or at 2-D ones such as a latitude."""

from collections.abc import Sequence
from dataclasses import replace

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
    raster_for,
    thinning,
)
from sdmd_cli.space.fields import CoordinateSource, Dimension, Labels
from sdmd_cli.space.grids import Axis, Grid, direction_of

MAX_IMAGE_SIDE = 1000


def view_of_grid(grid: Grid, labels: Labels) -> Line | Plane:
    """Of three axes, the middle slice across the shortest. A large field is thinned."""
    shown, first, where = _shown(grid, labels)
    if direction_of(replace(_about(shown[0], labels), name=shown[0].name)) != 0:
        shown.reverse()
    taken = [thinning(a.length, MAX_IMAGE_SIDE if shown[1:] else MAX_LINE_POINTS) for a in shown]
    x, *y = (t if a.values is None else a.positions()[t] for t, a in zip(taken, shown, strict=True))
    names = tuple(_label(axis, labels) for axis in shown)
    points = first + taken[0] * shown[0].stride
    if not y:
        return Line(points=points, labels=names, where=where, x=x)
    units = {_about(axis, labels).units.partition("_")[0].removesuffix("s") for axis in shown}
    is_to_scale = len(units) == 1 and all(axis.values is not None for axis in shown)
    points = points + taken[1][:, None] * shown[1].stride
    return Plane(points=points, labels=names, where=where, x=x, y=y[0], is_to_scale=is_to_scale)


def map_coordinates(grid: Grid, labels: Labels) -> list[CoordinateSource]:
    """An x and a y that run over the axes in view, if these have no coordinates of their own."""
    shown = _shown(grid, labels)[0]
    if all(axis.values is not None for axis in shown):
        return []
    numbers = [axis.number for axis in shown]
    fitting = [each for each in labels.coordinates if sorted(each.axes) == numbers]
    found = [[each for each in fitting if direction_of(each.about) == way] for way in (0, 1)]
    return [each[0] for each in found] if all(found) else []


def view_at_coordinates(
    grid: Grid, labels: Labels, coordinates: Sequence[tuple[CoordinateSource, Array]], n_pixels: int
) -> View:
    """`coordinates` are those of `map_coordinates`, with their values."""
    shown, first, where = _shown(grid, labels)
    names = tuple(label_of(s.about.standard_name or s.about.name, s.about) for s, _ in coordinates)
    xy = np.stack([v.transpose(np.argsort(s.axes)) for s, v in coordinates], axis=-1, dtype=float)
    about = coordinates[0][0].about
    is_globe = about.units.startswith("degree") or about.standard_name == "longitude"
    is_known = np.isfinite(xy).all(axis=-1)
    if not is_known.any() or not np.ptp(xy[is_known], axis=0).all():
        raise SdmdError(f"{' and '.join(names)} span no area")
    if is_globe:  # in the range in which the longitudes lie closest together
        choices = [xy[..., 0], xy[..., 0] % 360, (xy[..., 0] + 180) % 360 - 180]
        spans = [np.ptp(each[is_known]) for each in choices]
        xy[..., 0] = choices[int(np.argmin(spans)) if min(spans) < spans[0] - 10 else 0]
    if len(shown) == 1:
        view = view_of_points(np.pad(xy[is_known], [(0, 0), (0, 1)]), n_pixels, (*names, ""))
        return replace(view, points=first + np.flatnonzero(is_known)[view.points] * shown[0].stride)
    rows, columns = (thinning(axis.length, MAX_IMAGE_SIDE) for axis in shown)
    raster = raster_for(xy[is_known].min(axis=0), xy[is_known].max(axis=0), n_pixels)
    points = (first + rows[:, None] * shown[0].stride + columns * shown[1].stride).ravel()
    xy = xy[np.ix_(rows, columns)]
    cells, corners = _cells(xy, is_globe), np.pad(xy.reshape(-1, 2), [(0, 0), (0, 1)])
    for start in range(0, len(cells), CELLS_AT_ONCE):
        batch = cells[start : start + CELLS_AT_ONCE]
        for outlines, chosen in _unwrapped(corners[batch], is_globe):
            raster.paint(Edges.around(outlines, points[batch[chosen]]))
    return replace(picture_of(raster, names, where), has_outline=not is_globe)


def _cells(xy: Array, is_globe: bool) -> Array:
    """On a globe the last column may join the first. Cells with a corner far away are left out,
    as models put any number in the coordinates of land that they do not compute."""
    at: Array = np.arange(xy[..., 0].size).reshape(xy.shape[:2])
    places = xy.reshape(-1, 2)
    if is_globe:
        lon, lat = np.radians(places).T
        places = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
        steps = (np.abs(places[at[:, i]] - places[at[:, -1]]).sum(axis=1) for i in (0, -2))
        seam, last = (np.median(each[np.isfinite(each)].tolist() or [0]) for each in steps)
        at = np.hstack([at, at[:, :1]]) if seam < 1.5 * last and at.shape[1] > 3 else at
    cells = np.stack([at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1]], axis=-1).reshape(-1, 4)
    sizes = np.max([np.ptp(column[cells], axis=1) for column in places.T], axis=0)
    is_known = np.isfinite(sizes)
    if is_globe and is_known.any():
        is_known &= sizes <= 10 * np.quantile(sizes[is_known], 0.9)
    return np.asarray(cells[is_known])


def _unwrapped(corners: Array, is_globe: bool) -> list[tuple[Array, Array]]:
    """A cell across the end of the longitudes shows at both ends; one around a pole, at neither."""
    lon = corners[..., 0]
    is_split = is_globe & (np.ptp(lon, axis=1) > 180)
    lon += 360 * (is_split[:, None] & (lon < lon.max(axis=1, keepdims=True) - 180))
    is_whole = ~is_split | (np.ptp(lon, axis=1) < 180)
    again = is_split & is_whole
    return [(corners[is_whole], is_whole), (corners[again] - [360, 0, 0], again)]


def _shown(grid: Grid, labels: Labels) -> tuple[list[Axis], int, str]:
    """The one or two axes in view, their first point, and where the others are cut."""
    shown, first, cuts = list(grid.space) or [Axis("", 1, 1)], 0, []
    while len(shown) > 2:
        cut = min(shown, key=lambda axis: axis.length)
        shown.remove(cut)
        first += cut.length // 2 * cut.stride
        middle, units = cut.positions()[cut.length // 2], _about(cut, labels).units
        if cut.name:
            cuts.append(
                f"{cut.name} = {middle:.4g} {units}".removesuffix(" 1" * bool(units)).strip()
            )
        else:
            cuts.append(f"{_about(cut, labels).name or f'axis {cut.number}'} at {middle:.0f}")
    return shown, first, ", ".join(cuts)


def _about(axis: Axis, labels: Labels) -> Dimension:
    return labels.dimensions[axis.number] if axis.number < len(labels.dimensions) else Dimension()


def _label(axis: Axis, labels: Labels) -> str:
    about = _about(axis, labels)
    if axis.values is None:
        return f"{about.name} (index)" if about.name else f"axis {axis.number}"
    return label_of(axis.name or f"axis {axis.number}", about)
