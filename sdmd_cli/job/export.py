"""sdmd export: the modes as files for ParaView or xarray."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from sdmd_cli.analysis.outputs import is_netcdf, names_another_format
from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.output.memory import require_export_memory
from sdmd_cli.output.netcdf_modes import export_netcdf
from sdmd_cli.output.selection import Selection
from sdmd_cli.output.vtu import MeshArray, on_grid, write_vtu
from sdmd_cli.output.xdmf import Space, data_file_for, write_xdmf
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.formats.vtk.meshes import components_on, mesh_of
from sdmd_cli.sources.placing import read_coordinate
from sdmd_cli.space.cells import joined
from sdmd_cli.space.clouds import with_cells
from sdmd_cli.space.fields import Field, Labels
from sdmd_cli.space.geometry import Mesh, RectilinearGrid, VtkMesh, XdmfMesh, vtk_mesh_in
from sdmd_cli.space.grid_positions import PlacedGrid, place_grid

SUFFIXES = (".xdmf", ".vtu", ".nc")
Placed = tuple[Mesh, list[MeshArray]]


def export(modes: Selection, output: Path, overwrite: bool, console: Console) -> list[Path]:
    """Returns the files that it wrote."""
    if names_another_format(output, SUFFIXES):
        hint = "" if names_another_format(output, [".h5"]) else "; modes.h5 has them in HDF5"
        raise UsageError(
            f"{output}: export does not write {output.suffix} files; end the name in "
            f"{' or '.join(SUFFIXES)}{hint}"
        )
    kind = "nc" if is_netcdf(output) else "vtu" if output.suffix.lower() == ".vtu" else "xdmf"
    require_export_memory(modes, kind, console)
    if kind == "nc":
        with modes.claiming([output], overwrite):
            export_netcdf(modes, output, console)
        return [output]
    if kind == "vtu":
        with modes.claiming([output], overwrite):
            given = _given_meshes(modes)
            write_vtu(output, *_on_one_mesh(modes, given, console), modes.numbers, modes.pieces())
        return [output]
    written, given = [output, data_file_for(output)], _given_meshes(modes)
    fields: list[tuple[str, tuple[int, ...], Space]] = []
    for field in modes.fields:
        place = given.get(field.name) or _in_xdmf(field, output, console)
        if isinstance(place, tuple):
            mesh, arrays = place
            fields += [(each.name, (each.size, each.components), mesh) for each in arrays]
        else:
            fields.append((field.name, field.shape, place))
    with modes.claiming(written, overwrite):
        write_xdmf(output, fields, modes.numbers, modes.pieces())
    return written


def _in_xdmf(field: Field, output: Path, console: Console) -> XdmfMesh | PlacedGrid | Placed:
    if isinstance(mesh := field.geometry, XdmfMesh):
        return mesh
    if isinstance(mesh, VtkMesh) and not mesh.is_cut:
        advice = f"export to {quoted(output.with_suffix('.vtu'))}"
        if mesh.kind != "vtkhdf":
            raise UsageError(f"XDMF would lose the mesh of {mesh.path}; {advice}")
        console.note(f"{field.name} is written without its mesh; to have that, {advice}")
        return place_grid(field.name, field.shape, mesh, Labels(), read_coordinate)
    grid = _grid_of(field, console)
    return on_grid(field.name, grid) if grid.is_scattered else grid


def _grid_of(field: Field, console: Console) -> PlacedGrid:
    """Says where it has to make do with indices."""
    placing = partial(place_grid, field.name, field.shape, field.geometry, read=read_coordinate)
    try:
        grid = placing(field.labels)
    except SdmdError as error:
        grid = placing(replace(field.labels, coordinates=()))
        console.warn(f"the coordinates of {field.name} are left out: {error}")
    n_axes = sum(length > 1 for length in grid.shape)
    if len(grid.unplaced) == n_axes == 1:
        console.warn(
            f"{field.name} has no coordinates, and is written as a line of points at their "
            "indices; give their positions with --points FILE, or the grid with --shape"
        )
    elif grid.unplaced:
        names = dict(enumerate(each.name for each in field.labels.dimensions))
        axes = " and ".join(names.get(a.number) or f"axis {a.number}" for a in grid.unplaced)
        along = f" along {axes}" * (len(grid.unplaced) < n_axes)
        console.note(
            f"the grid of {field.name} lies at its indices{along}; --points FILE gives positions"
        )
    return grid


def _given_meshes(modes: Selection) -> dict[str, Placed]:
    """Of the fields that lie on --points."""
    given = modes.locator.given
    meshes = {mesh: with_cells(mesh.points) for mesh in {each.mesh for each in given.values()}}
    found = {}
    for name, sites in given.items():
        size, count = sites.mesh.size, sites.components
        arrays = [MeshArray(name, "Node", size, count)]
        if sites.components_lead:
            arrays = [MeshArray(f"{name}{i}", "Node", size, 1) for i in range(count)]
        found[name] = meshes[sites.mesh], arrays
    return found


def _on_one_mesh(modes: Selection, given: dict[str, Placed], console: Console) -> Placed:
    """A file has one mesh, so those of the fields are set side by side."""
    meshes: list[Mesh] = []
    arrays: list[MeshArray] = []
    for field in modes.fields:
        mesh, own = given.get(field.name) or _placed(field, console)
        at = next((at for at, other in enumerate(meshes) if _same(mesh, other)), len(meshes))
        meshes[at : at + 1] = [mesh]
        first = sum(replace(other, center=mesh.center).size for other in meshes[:at])
        arrays += [replace(each, first=first) for each in own]
    return joined(meshes), arrays


def _placed(field: Field, console: Console) -> Placed:
    geometry = field.geometry
    source = geometry if isinstance(geometry, XdmfMesh) else vtk_mesh_in(geometry)
    if isinstance(geometry, RectilinearGrid) and geometry.mesh:
        if geometry.mesh.is_cut or not Path(geometry.mesh.path).exists():
            source = None  # the coordinates will do
    if source is None:
        return on_grid(field.name, _grid_of(field, console))
    if isinstance(source, VtkMesh) and source.is_cut:
        raise SdmdError(
            f"--select left {field.name} on only a part of its mesh; run with --mask in its "
            "place, give --points, or export the bare values to .xdmf"
        )
    mesh = mesh_of(source)
    count = components_on(mesh.size, field.name, field.shape)
    return mesh, [MeshArray(field.name, mesh.center, mesh.size, count)]


def _same(one: Mesh, other: Mesh) -> bool:
    return all(
        a.shape == b.shape and bool((a == b).all())
        for a, b in [
            (one.points, other.points),
            (one.connectivity, other.connectivity),
            (one.offsets, other.offsets),
        ]
    )
