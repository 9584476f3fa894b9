"""Cells for points that come without any, such that holes and concave outlines stay empty."""

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.space.cells import TRIANGLE, VERTEX, uniform_mesh
from sdmd_cli.space.geometry import Mesh

# Coordinates closer than this share of the extent are equal: text and single precision round so.
SAME = 1e-5
# A triangle is in a hole if its longest side is HOLE times that of the cells around; and so is
# one that borders on a hole or on the outside, if its circumcircle is RIM times as large as theirs.
HOLE, RIM = 2.5, 1.6
GAP = 5  # a lattice's step that is so many times both its neighbours parts two blocks
MAX_TRIANGULATED = 1_000_000  # Qhull holds them all at once
FLAT = 1e-7  # of the largest extent: a smaller one is single precision's rounding
# A lattice has at most so many places for each point, and they lie this near to their places.
SPARSEST_LATTICE, ON_LATTICE = 8, 10 * SAME
OTHER_UNITS = 100  # axes whose extents differ more are most likely in different units
# Points lie along a curve if this share of them is on a rim; fewer than so many are, anyway.
CURVE_SHARE, FEW_POINTS = 0.9, 30


def varying_axes(points: Array) -> list[int]:
    """Return those of x, y and z, by number, along which the points are spread out."""
    extents = np.array([np.ptp(column) for column in points.T])
    return np.flatnonzero(extents > FLAT * extents.max()).tolist()


def with_cells(points: Array) -> Mesh:
    """Return a mesh of the points: triangles if they fill a plane of two axes, else vertices."""
    axes = varying_axes(points)
    if len(axes) == 2 and len(points) <= MAX_TRIANGULATED and (cells := cover(points[:, axes])):
        fans = [each[:, [0, i, i + 1]] for each in cells for i in range(1, each.shape[1] - 1)]
        return uniform_mesh(points, np.concatenate(fans), TRIANGLE, "Node")
    return uniform_mesh(points, np.arange(len(points))[:, None], VERTEX, "Node")


def cover(xy: Array, most: int = MAX_TRIANGULATED) -> list[Array]:
    """Guess triangles and quadrilaterals, a row of points for each; [] if the points fill no area.

    Unless they lie on a lattice, about `most` points are used, and dense parts are thinned.
    """
    if cells := on_lattice(xy):
        return cells
    kept = _thinned(xy, most)
    triangles = _triangulate(xy[kept])
    return [kept[triangles]] if len(triangles) else []


def on_lattice(xy: Array) -> list[Array]:
    """Return the cells of points on a lattice, even or not, with holes where any lack; or []."""
    (column, x), (row, y) = _distinct_levels(xy[:, 0]), _distinct_levels(xy[:, 1])
    # Among very many points, each coordinate is close to the next without being on a lattice.
    nearest = x[column], y[row]
    strays = [(v - near).max() / np.ptp(v) for v, near in zip(xy.T, nearest, strict=True)]
    if len(x) * len(y) > SPARSEST_LATTICE * len(xy) or max(strays) > ON_LATTICE:
        return []
    at = np.full((len(y), len(x)), -1, np.int32)
    at[row, column] = np.arange(len(xy))
    corners = np.stack([at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1]], axis=-1)
    corners = corners[np.outer(_are_cell_widths(y), _are_cell_widths(x))]
    counts = (corners >= 0).sum(axis=1)
    quadrilaterals, partial = corners[counts == 4], corners[counts == 3]
    triangles = partial[partial >= 0].reshape(-1, 3)
    is_used = np.zeros(len(xy), bool)
    is_used[quadrilaterals] = is_used[triangles] = True
    # Points in no cell mean a coarser part, as in an adaptive mesh.
    return [quadrilaterals, triangles] if is_used[at[at >= 0]].all() else []


def _distinct_levels(values: Array) -> tuple[Array, Array]:
    """Return each value's number among those that differ by more than rounding, and those."""
    ordered = np.unique(values)
    firsts = ordered[np.append(True, np.diff(ordered) > SAME * np.ptp(ordered))]
    return np.searchsorted(firsts, values, side="right") - 1, firsts


def _are_cell_widths(levels: Array) -> Array:
    """Tell for each step between levels whether it is a cell's width, and no gap between blocks."""
    steps = np.diff(levels)
    around = np.pad(steps, 1, constant_values=np.inf)
    return np.asarray(steps <= GAP * np.maximum(around[:-2], around[2:]))


def _thinned(xy: Array, most: int) -> Array:
    """Return the indices of up to about `most` points: one in each occupied box of a raster."""
    if len(xy) <= most:
        return np.arange(len(xy))
    low, extent = xy.min(axis=0), np.ptp(xy, axis=0)
    wide = np.sqrt(np.clip(extent[0] / extent[1], 0.1, 10))
    counts = np.ceil(np.sqrt(most) * np.array([wide, 1 / wide]))
    box = ((xy - low) * (counts / extent)).astype(np.int64)
    return np.unique(box[:, 0] * int(counts[1] + 1) + box[:, 1], return_index=True)[1]


def _triangulate(xy: Array) -> Array:
    """Return Delaunay's triangles, but for those in holes and outside concave outlines.

    Those are much larger than the cells at all three of their corners, whereas a coarse cell of a
    graded mesh has a corner among cells of its own size.
    """
    from scipy.spatial import Delaunay, QhullError

    none, extent = np.zeros((0, 3), int), np.ptp(xy, axis=0)
    has_one_unit = extent.max() <= OTHER_UNITS * extent.min()
    xy = (xy - xy.mean(axis=0)) / (extent.max() if has_one_unit else extent)
    try:
        mesh = Delaunay(xy)
    except QhullError:
        return none
    triangles, n_points = mesh.simplices, len(xy) - len(mesh.coplanar)
    sides = xy[triangles] - xy[np.roll(triangles, 1, axis=1)]
    lengths = np.hypot(sides[..., 0], sides[..., 1])
    areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    radii = lengths.prod(axis=1) / np.maximum(4 * areas, 1e-100)
    too_long = _relative_sizes(triangles, lengths.max(axis=1))
    # Points that are strewn at random leave larger gaps by chance.
    usual, large = np.quantile(too_long, [0.5, 0.9])
    is_hole = too_long > HOLE * max(1, 3 * (large / usual - 1))
    is_loose = is_hole | (_relative_sizes(triangles, radii) > RIM)
    is_seed = is_hole | (is_loose & (mesh.neighbors < 0).any(axis=1))
    is_empty = _connected_to_seeds(mesh.neighbors, is_loose, is_seed)
    rim = np.union1d(mesh.convex_hull, triangles[is_empty])
    is_curve = n_points > FEW_POINTS and len(rim) > CURVE_SHARE * n_points
    return none if is_curve else np.asarray(triangles[~is_empty])


def _relative_sizes(triangles: Array, sizes: Array) -> Array:
    """Return each triangle's size over the largest scale among its corners and their neighbours.

    A point's scale is the size of its smallest triangle.
    """
    scale, corners = np.full(triangles.max() + 1, np.inf), triangles.ravel()
    np.minimum.at(scale, corners, sizes.repeat(3))
    largest = scale[triangles].max(axis=1)
    # Across a hole, a far coarser point is no neighbour.
    near = sizes <= HOLE * scale[triangles].min(axis=1)
    np.maximum.at(scale, triangles[near].ravel(), largest[near].repeat(3))
    return np.asarray(sizes / scale[triangles].max(axis=1))


def _connected_to_seeds(neighbours: Array, is_open: Array, is_seed: Array) -> Array:
    """Tell for each triangle whether a path through open ones joins it to a seed."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    one, side = np.nonzero(is_open[:, None] & is_open[neighbours] & (neighbours >= 0))
    links = coo_array((np.ones(len(one)), (one, neighbours[one, side])), (len(is_open),) * 2)
    parts = connected_components(links, directed=False)[1]
    return np.isin(parts, parts[is_seed])
