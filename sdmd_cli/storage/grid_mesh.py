"""A regular grid as points and cells, for a format that holds only those."""

from math import prod

import numpy as np

from sdmd_cli.cells import structured_mesh
from sdmd_cli.errors import SdmdError
from sdmd_cli.geometry import Geometry, Mesh
from sdmd_cli.storage.grids import Axis, Grid
from sdmd_cli.storage.vtu_export import MeshArray
from sdmd_cli.storage.xdmf_export import cartesian_places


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
    return structured_mesh(points, "Node")
