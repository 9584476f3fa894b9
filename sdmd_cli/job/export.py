"""sdmd export: the modes as files for ParaView or xarray."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from sdmd_cli.analysis.outputs import is_netcdf, names_another_format
from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.output.arrays import Place, PlacedArray, placed_arrays
from sdmd_cli.output.memory import require_export_memory
from sdmd_cli.output.netcdf import export_netcdf
from sdmd_cli.output.selection import Selection
from sdmd_cli.output.vtu import write_vtu
from sdmd_cli.output.xdmf import data_file_for, write_xdmf
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.placing import Locator, grid_of, read_coordinate
from sdmd_cli.space.clouds import with_cells
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import Mesh, RectilinearGrid, VtkMesh, XdmfMesh, cells_in
from sdmd_cli.space.grids import Components, Grid, PlacedGrid, place_in_space

SUFFIXES = (".xdmf", ".vtu", ".nc")


def export(modes: Selection, output: Path, overwrite: bool, console: Console) -> list[Path]:
    """Write the modes in the format that the output's name asks for, and return the files."""
    if names_another_format(output, SUFFIXES):
        hint = "" if names_another_format(output, [".h5"]) else "; modes.h5 has them in HDF5"
        raise UsageError(
            f"{output}: export does not write {output.suffix} files; end the name in "
            f"{' or '.join(SUFFIXES)}{hint}"
        )
    kind = "nc" if is_netcdf(output) else "vtu" if output.suffix.lower() == ".vtu" else "xdmf"
    require_export_memory(modes, kind, console)
    if kind == "xdmf":
        written = [output, data_file_for(output)]
        arrays = _arrays(modes, lambda field: _place_for_xdmf(field, output, console))
        with modes.claiming(written, overwrite):
            write_xdmf(output, arrays, modes)
        return written
    with modes.claiming([output], overwrite):
        if kind == "nc":
            export_netcdf(modes, output, console)
        else:
            on_meshes = _arrays(modes, lambda field: _place_for_vtu(field, modes.locator, console))
            write_vtu(output, on_meshes, modes)
    return [output]


def _arrays(
    modes: Selection, place: Callable[[Field], tuple[Place, Components]]
) -> list[PlacedArray[Place | Mesh]]:
    """Return the arrays of all fields: on --points if those fit, else where `place` puts them."""
    arrays: list[PlacedArray[Place | Mesh]] = []
    with_guessed_cells = functools.cache(lambda mesh: with_cells(mesh.points))
    for field in modes.fields:
        if given := modes.locator.given.get(field.name):
            arrays += placed_arrays(field, with_guessed_cells(given.mesh), given.components)
        else:
            where, components = place(field)
            arrays += placed_arrays(field, where, components)
    return arrays


def _place_for_xdmf(
    field: Field, output: Path, console: Console
) -> tuple[XdmfMesh | PlacedGrid | Mesh, Components]:
    """Return a field's XDMF mesh or its grid, and raise if it has a mesh that would be lost."""
    if isinstance(mesh := field.geometry, XdmfMesh):
        return mesh, Components()
    if isinstance(mesh, VtkMesh) and not mesh.is_cut:
        advice = f"export to {quoted(output.with_suffix('.vtu'))}"
        if mesh.kind != "vtkhdf":
            raise UsageError(f"XDMF would lose the mesh of {mesh.path}; {advice}")
        console.note(f"{field.name} is written without its mesh; to have that, {advice}")
        return _place_grid(field, console)
    grid, components = _place_grid(field, console)
    _note_unplaced_axes(field, grid, console)
    return grid.as_mesh() if grid.is_scattered else grid, components


def _place_for_vtu(field: Field, locator: Locator, console: Console) -> tuple[Mesh, Components]:
    """Return a field's mesh, which for a grid is made from its coordinates."""
    source = cells_in(field.geometry)
    if isinstance(source, VtkMesh):
        is_grid = isinstance(field.geometry, RectilinearGrid)
        if is_grid and (source.is_cut or not Path(source.path).exists()):
            source = None  # the coordinates will do
        elif source.is_cut:
            raise SdmdError(
                f"--select left {field.name} on only a part of its mesh; run with --mask in its "
                "place, give --points, or export the bare values to .xdmf"
            )
    if found := locator.on_mesh(replace(field, geometry=source)):
        return found.mesh, found.components
    grid, components = _place_grid(field, console)
    _note_unplaced_axes(field, grid, console)
    return grid.as_mesh(), components


def _place_grid(field: Field, console: Console) -> tuple[PlacedGrid, Components]:
    """Return a field's grid in x, y and z; with a warning, without coordinates that are gone."""
    kept = replace(Grid.of(field), sources=())
    if len(kept.space) > 3:
        raise SdmdError(
            f"{field.name} has shape {field.shape}, more axes than a grid; run with --select"
        )
    try:
        return place_in_space(grid_of(field), read_coordinate), kept.components
    except SdmdError as error:
        console.warn(f"the coordinates of {field.name} are left out: {error}")
        return place_in_space(kept, read_coordinate), kept.components


def _note_unplaced_axes(field: Field, grid: PlacedGrid, console: Console) -> None:
    """Tell the user of any axes that lie at their indices."""
    n_axes = sum(length > 1 for length in grid.shape)
    if len(grid.unplaced) == n_axes == 1:
        console.warn(
            f"{field.name} has no coordinates, and is written as a line of points at their "
            "indices; give their positions with --points FILE, or the grid with --shape"
        )
    elif grid.unplaced:
        axes = " and ".join(axis.about.name or f"axis {axis.number}" for axis in grid.unplaced)
        along = f" along {axes}" if len(grid.unplaced) < n_axes else ""
        console.note(
            f"the grid of {field.name} lies at its indices{along}; --points FILE gives positions"
        )
