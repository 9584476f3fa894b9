"""A regular grid as points and cells, for a format that holds only those."""

from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.geometry import Geometry, Mesh
from sdmd_cli.storage.grids import Axis, Grid
from sdmd_cli.storage.vtu_export import MeshArray
from sdmd_cli.storage.xdmf_export import cartesian_places

_CELL_TYPES = (1, 3, 9, 12)  # VTK's vertex, line, quadrilateral and hexahedron
# The corners of those, as steps along the last axis, the one before it and the first.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])


def on_grid(name: str, shape: tuple[int, ...], geometry: Geometry) -> tuple[Mesh, list[MeshArray]]:
    """A field's grid, and its arrays: one for each component if they lie one after another."""
    grid = Grid.of(shape, geometry)
    if len(grid.space) > 3:
        raise SdmdError(f"{name} has shape {shape}, more axes than a grid; run with --select")
    mesh, components = _mesh(grid.space), grid.components
    if components is None or components.stride == 1:
        return mesh, [MeshArray(name, "Node", mesh.size, prod(shape) // mesh.size)]
    return mesh, [MeshArray(f"{name}{i}", "Node", mesh.size, 1) for i in range(components.length)]


def _mesh(space: tuple[Axis, ...]) -> Mesh:
    axes = (Axis("", 1, 0),) * (3 - len(space)) + space
    shape = [axis.length for axis in axes]
    points = np.empty((*shape, 3))
    along = np.ix_(*(axis.positions() for axis in axes))
    for place, positions in zip(cartesian_places(axes), along, strict=True):
        points[..., place] = positions
    firsts = np.arange(prod(shape)).reshape(shape)[tuple(slice(max(n - 1, 1)) for n in shape)]
    steps = _CORNERS[: 2 ** len(space)] @ [1, shape[2], shape[2] * shape[1]]
    cells = firsts.reshape(-1, 1) + steps
    if len(space) == 3 and np.linalg.det(_edges(points.reshape(-1, 3)[cells[0]])) < 0:
        cells = np.roll(cells, 4, axis=1)  # they would be inside out
    offsets = np.arange(len(cells) + 1) * len(steps)
    types = np.full(len(cells), _CELL_TYPES[len(space)], np.uint8)
    return Mesh(points.reshape(-1, 3), cells.ravel(), offsets, types, "Node")


def _edges(corners: Array) -> Array:
    return np.asarray(corners[[1, 3, 4]] - corners[0])
