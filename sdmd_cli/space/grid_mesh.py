"""A grid as points and cells, for a format that holds only those."""

from sdmd_cli.output.vtu import MeshArray
from sdmd_cli.space.cells import structured_mesh
from sdmd_cli.space.clouds import with_cells
from sdmd_cli.space.geometry import Mesh
from sdmd_cli.space.grid_positions import PlacedGrid


def on_grid(name: str, grid: PlacedGrid) -> tuple[Mesh, list[MeshArray]]:
    """A field's grid, and its arrays: one for each component if they lie one after another."""
    if grid.is_scattered:
        mesh = with_cells(grid.points())
    else:
        mesh = structured_mesh(grid.points().reshape(*grid.shape, 3), "Node")
    if (components := grid.components) is None or components.stride == 1:
        return mesh, [MeshArray(name, "Node", mesh.size, components.length if components else 1)]
    return mesh, [MeshArray(f"{name}{i}", "Node", mesh.size, 1) for i in range(components.length)]
