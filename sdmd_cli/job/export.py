"""sdmd export: the modes as files for ParaView."""

from dataclasses import replace
from pathlib import Path

from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.geometry import Mesh, RectilinearGrid, VtkMesh, XdmfMesh, vtk_mesh_in
from sdmd_cli.job.export_netcdf import export_netcdf
from sdmd_cli.job.mode_sets import ModeSet
from sdmd_cli.job.saved.outputs import is_netcdf, refuse_other_formats
from sdmd_cli.sources.formats.vtk.joining import joined
from sdmd_cli.sources.formats.vtk.meshes import components_on, mesh_of
from sdmd_cli.sources.protocol import Field
from sdmd_cli.storage.grid_mesh import on_grid
from sdmd_cli.storage.vtu_export import MeshArray, write_vtu
from sdmd_cli.storage.xdmf_export import data_file_for, write_xdmf


def export(modes: ModeSet, output: Path, overwrite: bool, console: Console) -> list[Path]:
    """Returns the files that it wrote."""
    pieces = ((points, modes.values(points)) for points in modes.ranges())
    refuse_other_formats(output, "export", [".xdmf", ".vtu", ".nc"])
    if is_netcdf(output):
        with modes.claiming([output], overwrite):
            export_netcdf(modes, output, console)
        return [output]
    if output.suffix.lower() == ".vtu":
        with modes.claiming([output], overwrite):
            write_vtu(output, *_on_one_mesh(modes.fields), modes.numbers, pieces)
        return [output]
    for field in modes.fields:
        if isinstance(mesh := field.geometry, VtkMesh) and not mesh.is_cut:
            advice = f"export to {output.with_suffix('.vtu')}"
            if mesh.kind != "vtkhdf":
                raise UsageError(f"XDMF would lose the mesh of {mesh.path}; {advice}")
            console.note(f"{field.name} is written without its mesh; to have that, {advice}")
    fields = [(field.name, field.shape, field.geometry) for field in modes.fields]
    with modes.claiming([output, data_file_for(output)], overwrite):
        write_xdmf(output, fields, modes.numbers, pieces)
    return [output, data_file_for(output)]


def _on_one_mesh(fields: tuple[Field, ...]) -> tuple[Mesh, list[MeshArray]]:
    """A file has one mesh, so those of the fields are set side by side."""
    meshes: list[Mesh] = []
    arrays: list[MeshArray] = []
    for field in fields:
        mesh, own = _placed(field)
        at = next((at for at, other in enumerate(meshes) if _same(mesh, other)), len(meshes))
        meshes[at : at + 1] = [mesh]
        first = sum(replace(other, center=mesh.center).size for other in meshes[:at])
        arrays += [replace(each, first=first) for each in own]
    return joined(meshes), arrays


def _placed(field: Field) -> tuple[Mesh, list[MeshArray]]:
    geometry = field.geometry
    source = geometry if isinstance(geometry, XdmfMesh) else vtk_mesh_in(geometry)
    if isinstance(geometry, RectilinearGrid) and geometry.mesh:
        if geometry.mesh.is_cut or not Path(geometry.mesh.path).exists():
            source = None  # the coordinates will do
    if source is None:
        return on_grid(field.name, field.shape, geometry)
    if isinstance(source, VtkMesh) and source.is_cut:
        raise SdmdError(
            f"--select left {field.name} on only a part of its mesh; run with --mask in its "
            "place, or export the bare values to .xdmf"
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
