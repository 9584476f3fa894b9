"""Building a `Mesh`, and finding where its values lie."""

from collections.abc import Sequence

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.space.geometry import Mesh

VERTEX, LINE, TRIANGLE, QUADRILATERAL, HEXAHEDRON, POLYHEDRON = 1, 3, 5, 9, 12, 42  # VTK's codes
# A hexahedron's corners, as steps along the last axis, the one before it and the first.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])


def uniform_mesh(points: Array, cells: Array, cell_type: int, center: str) -> Mesh:
    """Return a mesh of one type of cell. `cells` has a row of points for each."""
    offsets = np.arange(len(cells) + 1) * cells.shape[1]
    return Mesh(points, cells.ravel(), offsets, np.full(len(cells), cell_type, np.uint8), center)


def bare_points(points: Array) -> Mesh:
    """Return a mesh that has these points and no cells."""
    return uniform_mesh(points, np.zeros((0, 1), int), VERTEX, "Node")


def grid_cells(shape: tuple[int, ...]) -> Array:
    """Return a row of points for each cell of a grid with at most three axes longer than 1."""
    lengths = [n for n in shape if n > 1]
    nz, ny, nx = full = [1] * (3 - len(lengths)) + lengths
    firsts = np.arange(nz * ny * nx).reshape(full)[tuple(slice(max(n - 1, 1)) for n in full)]
    return np.asarray(firsts.reshape(-1, 1) + _CORNERS[: 2 ** len(lengths)] @ [1, nx, nx * ny])


def structured_mesh(points: Array, center: str) -> Mesh:
    """Return the mesh of a grid's points, shaped (..., 3) with at most three other long axes."""
    lengths = [n for n in points.shape[:-1] if n > 1]
    cells, points = grid_cells(points.shape[:-1]), points.reshape(-1, 3)
    if len(lengths) == 3 and np.linalg.det(points[cells[0, [1, 3, 4]]] - points[cells[0, 0]]) < 0:
        cells = np.roll(cells, 4, axis=1)  # they would be inside out
    cell_type = (VERTEX, LINE, QUADRILATERAL, HEXAHEDRON)[len(lengths)]
    return uniform_mesh(points, cells, cell_type, center)


def positions_of(mesh: Mesh) -> Array:
    """Return where each value of a scalar field lies: its node, or the mean of its cell's nodes."""
    if mesh.center == "Node":
        return mesh.points
    counts = np.diff(mesh.offsets)
    means, filled = np.full((len(counts), 3), np.nan), counts > 0
    for axis in range(3):
        sums = np.add.reduceat(mesh.points[mesh.connectivity, axis], mesh.offsets[:-1][filled])
        means[filled, axis] = sums / counts[filled]
    return means


def join_meshes(meshes: Sequence[Mesh], shares_points: bool = False) -> Mesh:
    """Return the meshes as one: their cells in turn, and their points too unless each has all."""
    if len(meshes) == 1:
        return meshes[0]
    counts = [0 if shares_points else len(each.points) for each in meshes]
    shifted = list(zip(meshes, np.cumsum([0, *counts[:-1]]).tolist(), strict=True))
    faces = face_offsets = None
    if any(each.faces is not None for each in meshes):
        faces = np.concatenate([_shifted_faces(each, shift) for each, shift in shifted])
        own = (0 * m.offsets if m.face_offsets is None else m.face_offsets for m in meshes)
        face_offsets = _concatenated_offsets(list(own))
    return Mesh(
        meshes[0].points if shares_points else np.concatenate([each.points for each in meshes]),
        np.concatenate([each.connectivity + shift for each, shift in shifted]),
        _concatenated_offsets([each.offsets for each in meshes]),
        np.concatenate([each.cell_types for each in meshes]),
        meshes[0].center,
        faces,
        face_offsets,
    )


def _concatenated_offsets(offsets: list[Array]) -> Array:
    return np.cumsum(np.concatenate([[0], *map(np.diff, offsets)]))


def _shifted_faces(mesh: Mesh, shift: int) -> Array:
    """Return the mesh's stream of polyhedron faces, with `shift` added to each point's index."""
    if mesh.faces is None or mesh.face_offsets is None:
        return np.zeros(0, np.int64)
    faces: Array = mesh.faces + shift
    # The counts stay as they are. All cells go from one face to the next together.
    at, ends = mesh.face_offsets[:-1], mesh.face_offsets[1:]
    is_first = True
    while (left := at < ends).any():
        at, ends = at[left], ends[left]
        faces[at] -= shift
        at, is_first = at + 1 + (0 if is_first else faces[at]), False
    return faces


def pad_to_3d(points: Array) -> Array:
    """Return positions in double precision with three coordinates, the missing ones 0."""
    full = np.zeros((*points.shape[:-1], 3))
    full[..., : points.shape[-1]] = points
    return full
