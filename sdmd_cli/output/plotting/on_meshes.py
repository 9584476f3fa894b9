"""The view of a field on a mesh, or on bare points."""

from dataclasses import replace

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.output.plotting import sections
from sdmd_cli.output.plotting.raster import Edges
from sdmd_cli.output.plotting.views import (
    MAX_LINE_POINTS,
    Dots,
    Line,
    Picture,
    View,
    picture_of,
    raster_around,
    thinning,
)
from sdmd_cli.space.cells import pad_to_3d, positions_of
from sdmd_cli.space.clouds import SAME, cover, on_lattice, varying_axes
from sdmd_cli.space.geometry import Mesh

XYZ = ("x", "y", "z")
MAX_CLOUD = 200_000  # points to triangulate; a panel has about as many pixels
EQUAL_EXTENTS = 1.05  # as a ratio, so that a rough cube is still cut across z
# Points at one level are a layer only if they are this share of a slab's, and enough for a cell.
LAYER_SHARE, LAYER_POINTS = 1 / 8, 4


def view_of_mesh(mesh: Mesh, n_pixels: int) -> View:
    """Return a mesh's view: a slice if it has solids, else its surface, else its points."""
    if not np.isfinite(mesh.points).all():
        raise SdmdError("its mesh has points at NaN or infinity")
    held = {d: np.isin(mesh.cell_types, codes) for d, codes in sections.OF_DIMENSION.items()}
    dimension = next((d for d in (3, 2) if held[d].any()), 0)
    if not dimension or len(varying_axes(mesh.points)) < 2:
        return view_of_points(positions_of(mesh), n_pixels)
    order = _viewing_order(mesh.points)
    points, labels = mesh.points[:, order], tuple(XYZ[axis] for axis in order)
    view = (_view_of_slice if dimension == 3 else _view_of_surface)(mesh, points, labels, n_pixels)
    if not view.pixels.inside.any():
        raise SdmdError("the cells of its mesh cover no area")
    notes = []
    if mesh.center == "Cell" and (others := np.count_nonzero(~held[dimension])):
        notes.append(f"the figure leaves out {others:,} cells that are not {dimension}-D")
    if mesh.center == "Node" and np.isin(mesh.cell_types, sections.DRAWN_BY_CORNERS).any():
        notes.append("cells of higher order are drawn from the values at their corners")
    return replace(view, notes=tuple(notes))


def view_of_points(points: Array, n_pixels: int, names: tuple[str, ...] = XYZ) -> View:
    """Return the view of bare points: a line, a map of guessed cells, or else dots."""
    axes, taken, where, seen = varying_axes(points), np.arange(len(points)), "", ""
    if len(axes) < 2 or _spanned_dimension(points) < 2:
        axis = int(np.argmax(np.ptp(points, axis=0)))
        taken = np.argsort(points[:, axis], kind="stable")[thinning(len(points), MAX_LINE_POINTS)]
        return Line(points=taken, labels=(names[axis],), x=points[taken, axis])
    *shown, cut = _viewing_order(points)
    if len(axes) == 3 and _spanned_dimension(points) == 2:
        seen = f"seen along {names[cut]}"
    elif len(axes) == 3:
        taken, where = _middle_slab(points[:, cut], names[cut])
    xy, labels = points[taken][:, shown], tuple(names[axis] for axis in shown)
    if not (cells := cover(xy, MAX_CLOUD) if np.ptp(xy, axis=0).all() else []):
        few = thinning(len(xy), MAX_LINE_POINTS)
        return Dots(points=taken[few], labels=labels, cut=where, seen=seen, xy=xy[few])
    raster = raster_around(xy, n_pixels)
    corners = pad_to_3d(xy)
    for alike in cells:
        for start in range(0, len(alike), sections.CELLS_AT_ONCE):
            batch = alike[start : start + sections.CELLS_AT_ONCE]
            raster.paint(Edges.around(corners[batch], taken[batch]))
    return replace(picture_of(raster, labels, where), seen=seen)


def is_triangulated(points: Array) -> bool:
    """Tell whether these points fill a plane without lying on a lattice."""
    axes = varying_axes(points)
    if len(axes) == 2:
        return not on_lattice(points[:, axes])
    return len(axes) == 3 and _spanned_dimension(points) == 2


def _viewing_order(points: Array) -> list[int]:
    """Return the axes to draw across and up, and then the shortest, which is looked along."""
    extents = np.array([np.ptp(column) for column in points.T])
    cut = int(np.flatnonzero(extents <= EQUAL_EXTENTS * extents.min())[-1])
    return [*(axis for axis in range(3) if axis != cut), cut]


def _spanned_dimension(points: Array) -> int:
    """Return 1, 2 or 3 for points that span a line, a plane or space."""
    scaled = points[:, varying_axes(points)]
    scaled = (scaled - scaled.mean(axis=0)) / np.ptp(scaled, axis=0)
    spreads = np.linalg.eigvalsh(scaled.T @ scaled)
    return int(np.count_nonzero(spreads > SAME**2 * spreads.max()))


def _view_of_surface(mesh: Mesh, points: Array, labels: tuple[str, ...], n_pixels: int) -> Picture:
    """Paint a mesh's flat cells as seen along the last column of `points`."""
    raster = raster_around(points[:, :2], n_pixels)
    is_behind = labels[2] == "y"  # with x across and z up, y points away from the viewer
    sections.paint_surface(raster, mesh, points * [1, 1, -1] if is_behind else points)
    seen = f"seen from {'−' if is_behind else '+'}{labels[2]}" if 2 in varying_axes(points) else ""
    return replace(picture_of(raster, labels[:2]), seen=seen)


def _view_of_slice(mesh: Mesh, points: Array, labels: tuple[str, ...], n_pixels: int) -> Picture:
    """Paint a cut through the middle, or through the nearest cell if that lies between bodies."""
    heights = points[:, 2]
    low, extent = heights.min(), np.ptp(heights)
    level = low + extent / 2
    for is_last in False, True:
        raster = raster_around(points[:, :2], n_pixels)
        sections.paint_slice(raster, mesh, points, level)
        view = picture_of(raster, labels[:2], f"{labels[2]} = {_level_text(level, extent)}")
        if view.pixels.inside.any() or is_last:
            break
        centres = positions_of(replace(mesh, points=points, center="Cell"))[:, 2]
        centres = centres[np.isin(mesh.cell_types, sections.OF_DIMENSION[3])]
        level = centres[np.nanargmin(np.abs(centres - level))]
    is_one_layer = (np.abs(np.abs(heights - low - extent / 2) - extent / 2) <= SAME * extent).all()
    return replace(view, cut="") if is_one_layer and mesh.center == "Cell" else view


def _middle_slab(heights: Array, name: str) -> tuple[Array, str]:
    """Return the points in the middle layer, or in a slab with as many, and a text for where."""
    extent, count = np.ptp(heights), min(int(2 * len(heights) ** (2 / 3)), len(heights) - 1)
    level = heights[np.argmin(np.abs(heights - heights.min() - extent / 2))]
    distances, text = np.abs(heights - level), f"{name} = {_level_text(level, extent)}"
    if len(layer := np.flatnonzero(distances <= SAME * extent)) >= max(
        count * LAYER_SHARE, LAYER_POINTS
    ):
        return layer, text
    reach = np.partition(distances, count)[count]
    return np.flatnonzero(distances <= reach), f"{text} ± {reach:.2g}"


def _level_text(level: float, extent: float) -> str:
    """Format a position to a thousandth of the mesh's extent."""
    return f"{round(float(level), 3 - int(np.floor(np.log10(extent or 1)))) + 0.0:.12g}"
