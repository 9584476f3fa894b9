"""A mesh's cells as polygons: flat ones as they are, and solids where a plane cuts them."""

from collections.abc import Iterator

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.output.plotting.raster import Edges, Raster
from sdmd_cli.space.cells import POLYHEDRON
from sdmd_cli.space.clouds import SAME
from sdmd_cli.space.geometry import Mesh

CELLS_AT_ONCE = 1 << 14  # keeps the temporary arrays small beside the mesh
_ODD_SLOPE = 0.7549  # any direction that no mesh favours sorts the crossings of a concave face
Faces = list[list[int]]


def _faces_of_prism(sides: int) -> Faces:
    around = [[i, (i + 1) % sides, (i + 1) % sides + sides, i + sides] for i in range(sides)]
    return [[*range(sides)], [*range(sides, 2 * sides)], *around]


# All by VTK's codes. A quadratic surface cell is split at the nodes on its edges.
_POLYGON, _STRIP = 7, 6
_SURFACES: dict[int, Faces] = {
    **{code: [[0, 1, 2]] for code in (5, 69, 76)},
    **{code: [[0, 1, 2, 3]] for code in (9, 30, 70, 77)},
    8: [[0, 1, 3, 2]],
    22: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    34: [[0, 3, 6, 5], [1, 4, 6, 3], [2, 5, 6, 4]],
    23: [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6, 7]],
    28: [[0, 4, 8, 7], [1, 5, 8, 4], [2, 6, 8, 5], [3, 7, 8, 6]],
}
_SOLIDS: dict[int, Faces] = {
    **{code: [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]] for code in (10, 24, 71, 78)},
    **{code: _faces_of_prism(4) for code in (12, 25, 29, 33, 72, 79)},
    **{code: _faces_of_prism(3) for code in (13, 26, 31, 32, 73, 80)},
    **{code: [[0, 1, 2, 3], *([i, (i + 1) % 4, 4] for i in range(4))] for code in (14, 27, 37)},
    11: [[(0, 1, 3, 2, 4, 5, 7, 6)[corner] for corner in face] for face in _faces_of_prism(4)],
    15: _faces_of_prism(5),
    16: _faces_of_prism(6),
}
OF_DIMENSION = {3: [*_SOLIDS, POLYHEDRON], 2: [*_SURFACES, _POLYGON, _STRIP]}
DRAWN_BY_CORNERS = [24, 25, 26, 27, 29, 30, 31, 32, 33, 37, 69, 70, 71, 72, 73, 76, 77, 78, 79, 80]


def paint_surface(raster: Raster, mesh: Mesh, points: Array) -> None:
    """Paint a mesh's flat cells. `points` are its own, as across, up and towards the viewer."""
    for cell_type, cells, nodes in _batches(raster, mesh, points, 2):
        count = nodes.shape[1]
        strip = [[i, i + 1, i + 2] for i in range(count - 2)]
        for face in _SURFACES.get(cell_type, strip if cell_type == _STRIP else [[*range(count)]]):
            corners = nodes[:, face]
            own = corners if mesh.center == "Node" else np.repeat(cells[:, None], len(face), axis=1)
            raster.paint(Edges.around(points[corners], own))


def paint_slice(raster: Raster, mesh: Mesh, points: Array, level: float) -> None:
    """Paint the cut through a mesh's solid cells where the third column of `points` is `level`."""
    # Just off a layer of nodes, where rounding would choose between the cells on either side.
    nudge = SAME * float(np.ptp(points[:, 2]))
    level += nudge
    is_above = points[:, 2] > level
    for cell_type, cells, nodes in _batches(raster, mesh, points, 3, is_above):
        if cell_type == POLYHEDRON:
            faces = list(_faces_of_polyhedra(mesh, cells))
        else:
            faces = [(cells, nodes[:, face]) for face in _SOLIDS[cell_type]]
        parts = [_cut_faces(points, level, nudge, *face, mesh.center) for face in faces]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        raster.paint(Edges(*map(np.concatenate, columns)))


def _batches(
    raster: Raster, mesh: Mesh, points: Array, dimension: int, is_above: Array | None = None
) -> Iterator[tuple[int, Array, Array]]:
    """Yield (type, cells, nodes) for like cells that may cover a pixel's centre.

    With `is_above`, only cells that have nodes on both sides of the plane count.
    """
    sides = [] if is_above is None else [is_above]
    sides += [raster.pixel_after(points[:, axis], axis) for axis in (0, 1)]
    for start in range(0, len(mesh.cell_types), CELLS_AT_ONCE):
        counts = np.diff(mesh.offsets[start : start + CELLS_AT_ONCE + 1])
        kinds = counts * 256 + mesh.cell_types[start : start + CELLS_AT_ONCE]
        for kind in np.unique(kinds).tolist():
            count, cell_type = divmod(kind, 256)
            if cell_type not in OF_DIMENSION[dimension] or count < 3:
                continue
            cells = start + np.flatnonzero(kinds == kind)
            nodes = mesh.connectivity[mesh.offsets[cells, None] + np.arange(count)]
            for side in sides:
                straddles = (side[nodes[:, 1:]] != side[nodes[:, :1]]).any(axis=1)
                cells, nodes = cells[straddles], nodes[straddles]
            if len(cells):
                yield cell_type, cells, nodes


def _faces_of_polyhedra(mesh: Mesh, cells: Array) -> Iterator[tuple[Array, Array]]:
    """Yield (cells, nodes) for sets of faces that have equally many nodes."""
    assert mesh.faces is not None and mesh.face_offsets is not None
    at, ends = mesh.face_offsets[cells] + 1, mesh.face_offsets[cells + 1]
    while (left := at < ends).any():
        cells, at, ends = cells[left], at[left], ends[left]
        counts = mesh.faces[at]
        for count in np.unique(counts):
            alike = counts == count
            yield cells[alike], mesh.faces[at[alike, None] + 1 + np.arange(count)]
        at = at + 1 + counts


def _cut_faces(
    points: Array, level: float, nudge: float, cells: Array, faces: Array, center: str
) -> Edges:
    """Return the edges along which a plane cuts faces: one for each two crossings of a rim."""
    following, is_above = np.roll(faces, -1, axis=1), points[faces, 2] > level
    face, corner = np.nonzero(is_above != np.roll(is_above, -1, axis=1))
    # In one order, so that the faces that share an edge find the same point to the bit.
    nodes = np.sort(np.stack([faces[face, corner], following[face, corner]], axis=1), axis=1)
    start, end = points[nodes[:, 0]], points[nodes[:, 1]]
    share = ((level - start[:, 2]) / (end[:, 2] - start[:, 2]))[:, None]
    crossings = start + share * (end - start)
    pairs = np.lexsort((crossings[:, 0] + _ODD_SLOPE * crossings[:, 1], face)).reshape(-1, 2)
    # A node that is in the plane gives its own value, and the next layer is not read.
    nearest = np.where(share < 0.5, nodes[:, :1], nodes[:, 1:])
    sources = np.where(np.abs(points[nearest, 2] - level) <= 2 * nudge, nearest, nodes)
    weights = np.hstack([1 - share, share])
    if center != "Node":
        sources, weights = cells[face, None], np.ones_like(share)
    return Edges(cells[face[pairs[:, 0]]], crossings[pairs], sources[pairs], weights[pairs])
