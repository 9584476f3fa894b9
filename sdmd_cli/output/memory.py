"""The memory that `plot` and `export` take, estimated before a mesh or a mode is read.

The modes go through in pieces, so what counts is the mesh, and for a figure its panels. The
figures below are measured peaks, in bytes.
"""

import contextlib
from collections.abc import Iterator
from math import ceil, prod
from xml.etree import ElementTree

from sdmd_cli.console import Console, bytes_text
from sdmd_cli.errors import SdmdError
from sdmd_cli.output.plotting.fields import MAX_PANELS, MAX_READ, is_too_large
from sdmd_cli.output.plotting.layout import WIDTH
from sdmd_cli.output.plotting.on_grids import is_drawn_curved, view_along_axes
from sdmd_cli.output.plotting.on_meshes import MAX_CLOUD, is_triangulated
from sdmd_cli.output.selection import VALUE_BYTES, Selection
from sdmd_cli.run.resources.machine import default_memory, resident_bytes
from sdmd_cli.run.resources.plan import UNCOUNTED_BYTES, USABLE_FRACTION
from sdmd_cli.sources.placing import MAX_COMPONENTS, Locator, count_points, mesh_source
from sdmd_cli.space.clouds import MAX_TRIANGULATED
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import VtkMesh, XdmfMesh, cells_in
from sdmd_cli.space.grids import Grid

MATPLOTLIB, SCIPY, VTK_PROCESS = 45 << 20, 30 << 20, 120 << 20
PER_POINT = 170  # of --points, with cells if they lie on a lattice
PER_TRIANGULATED = 700  # for each point that Qhull holds
PER_GRID_POINT = {1: 70, 2: 85, 3: 120}  # with its cells, by the number of axes
# A mesh that VTK reads is in its process and in ours. A node may have six tetrahedra.
PER_VTK_SITE = {"Node": 1100, "Cell": 550}
PER_XDMF_NUMBER, PER_COORDINATE, PER_AXIS_POINT = 20, 28, 16
# For each value in view: of the panel that is being drawn, and of every panel.
PER_DRAWN, PER_SHOWN = 105, 31
PER_INDEXED = 32  # for each point in view: its index, in the copies that sort it
# A map of cells: what paints them, each pixel then, and each pixel in every panel.
BATCH_OF_CELLS, PER_MAP_PIXEL, PER_MAP_PIXEL_SHOWN = 40 << 20, 150, 10
PER_AXES, PER_FIGURE_PIXEL, PER_GIF_PIXEL, ROW_INCHES = 1 << 20, 5, 50, 2.8
# The estimate is up to this many times the peak. A limit that the user did not give refuses only
# what surely cannot fit.
MARGIN = 1.6
HEADROOM = 1.01  # on the amount that is asked for, as the process varies a little in size


def require_export_memory(modes: Selection, kind: str, console: Console) -> None:
    """Refuse an export that does not fit. `kind` is xdmf, vtu or nc."""
    meshes: dict[object, int] = {}
    cloud = n_points = count_points(modes.options.points) if modes.options.points else 0
    for field in () if modes.options.points else modes.fields:
        source = mesh_source(field)
        if kind == "nc" and (regular := _as_grid_if_regular(field)).shape == field.shape:
            source = mesh_source(regular)
        elif kind == "vtu":
            source = source or cells_in(field.geometry)
        if source and kind != "xdmf":
            meshes |= _mesh_bytes(field, source)
            continue
        lengths = [axis.length for axis in Grid.of(field).space]
        meshes |= _coordinate_bytes(field)
        if kind != "nc" and not isinstance(source, XdmfMesh):
            per_point = PER_GRID_POINT.get(len(lengths), 0) if kind == "vtu" else 0
            meshes[field.name] = per_point * prod(lengths) + PER_AXIS_POINT * sum(lengths)
            if len(lengths) == 1 and len(field.labels.coordinates) > 1:  # a list of points
                cloud = max(cloud, lengths[0])
    if kind == "nc":
        needed, cloud = n_points * PER_POINT // 2, 0
    else:
        needed = cloud * PER_POINT
    needed += sum(meshes.values()) + _vtk_process(meshes)
    way_out = "" if kind == "xdmf" else ", or export to .xdmf, which takes less"
    _require(modes, needed, cloud if cloud <= MAX_TRIANGULATED else 0, way_out, console)


def require_plot_memory(
    modes: Selection, n_parts: int, n_pixels: int, dpi: int, is_animated: bool, console: Console
) -> None:
    """Refuse a figure that does not fit. A map of cells has `n_pixels`."""
    meshes: dict[object, int] = {}
    cloud = count_points(modes.options.points) if modes.options.points else 0
    sizes = list(_values_in_view(modes, cloud, n_pixels, meshes))[:MAX_READ]
    shown, n_modes = sorted(sizes)[-MAX_PANELS:], len(modes.numbers)
    n_axes = n_modes * n_parts * len(shown)
    needed = MATPLOTLIB + PER_POINT * cloud + sum(meshes.values()) + _vtk_process(meshes)
    needed += (VALUE_BYTES * n_modes + PER_INDEXED) * sum(sizes) + PER_AXES * n_axes
    lengths = (f.shape[c.axes[0]] for f in modes.fields for c in f.labels.coordinates if c.axes)
    needed += PER_COORDINATE * max(lengths, default=0)  # an axis that was too long to keep
    per_pixel = PER_GIF_PIXEL if is_animated else PER_FIGURE_PIXEL
    drawing = int(per_pixel * WIDTH * ROW_INCHES * (1 + ceil(n_axes / 2)) * dpi**2)
    drawing += PER_DRAWN * max(shown) + PER_SHOWN * n_modes * n_parts * sum(shown)
    if meshes or cloud:  # the cells become pixels before anything is drawn
        drawing = max(drawing, BATCH_OF_CELLS + PER_MAP_PIXEL * n_pixels)
        needed += PER_MAP_PIXEL_SHOWN * n_axes * n_pixels
    way_out = ", or draw fewer modes, or lower --dpi"
    _require(modes, needed + drawing, min(cloud, MAX_CLOUD), way_out, console)


def _values_in_view(
    modes: Selection, cloud: int, n_pixels: int, meshes: dict[object, int]
) -> Iterator[int]:
    """Yield how many values each component shows, and add what places them to `meshes`."""
    for field in map(_as_grid_if_regular, modes.fields):
        source = mesh_source(field)
        if cloud and field.size % cloud == 0:
            yield from [min(cloud, n_pixels)] * min(field.size // cloud, MAX_READ)
        elif source and not is_too_large(field):
            meshes |= _mesh_bytes(field, source)
            sites = _count_sites(field, source)
            yield from [min(sites, n_pixels)] * min(field.size // sites, MAX_READ)
        else:
            grid = Grid.of(field)
            count = view_along_axes(grid).points.size
            if is_drawn_curved(grid):
                meshes |= _coordinate_bytes(field) | {field.shape: PER_GRID_POINT[2] * count}
                count = min(count, n_pixels)
            yield from [count] * min(grid.components.count, MAX_READ)


def _as_grid_if_regular(field: Field) -> Field:
    with contextlib.suppress(SdmdError):
        return Locator().on_regular_grid(field) or field
    return field


def _count_sites(field: Field, source: VtkMesh | XdmfMesh) -> int:
    """Return the number of nodes or cells that the field lies on."""
    if isinstance(source, VtkMesh):
        return prod(field.shape[: source.n_axes])
    has_components = len(field.shape) > 1 and field.shape[-1] <= MAX_COMPONENTS
    return prod(field.shape[:-1]) if has_components else field.size


def _mesh_bytes(field: Field, source: VtkMesh | XdmfMesh) -> dict[object, int]:
    """Return the bytes by a key that the fields on one mesh share."""
    sites = _count_sites(field, source)
    if isinstance(source, VtkMesh):
        return {} if source.is_cut else {source: PER_VTK_SITE[source.center] * sites}
    items = ElementTree.fromstring(source.xml).iter("DataItem")
    shapes = (each.get("Dimensions", "").split() for each in items)
    numbers = sum(prod(int(n) for n in shape if n.isdecimal()) for shape in shapes)
    return {source: max(PER_XDMF_NUMBER * numbers, PER_GRID_POINT[3] * sites)}


def _coordinate_bytes(field: Field) -> dict[object, int]:
    """Return the bytes of each coordinate that is read from the input again."""
    return {
        each: PER_COORDINATE * prod(field.shape[axis] for axis in each.axes)
        for each in field.labels.coordinates
    }


def _vtk_process(meshes: dict[object, int]) -> int:
    """Return the bytes of VTK's process, if any of the meshes needs it."""
    return VTK_PROCESS if any(isinstance(key, VtkMesh) for key in meshes) else 0


def _require(modes: Selection, extra: int, cloud: int, way_out: str, console: Console) -> None:
    """Refuse unless `extra` bytes fit, and the triangulation of a `cloud` of so many points."""
    budget, origin = (
        (modes.options.memory, "--memory") if modes.options.memory else default_memory(1)
    )
    allowed = budget if modes.options.memory else MARGIN * budget
    needed = (resident_bytes() + UNCOUNTED_BYTES + modes.piece_bytes + extra) / USABLE_FRACTION
    given = modes.locator.given.values() if modes.options.points and needed <= allowed else None
    if cloud and (given is None or any(is_triangulated(each.mesh.points) for each in given)):
        needed += SCIPY + PER_TRIANGULATED * cloud
    console.detail(f"This takes up to {bytes_text(needed)} of memory.")
    lack = f"{bytes_text(HEADROOM * needed)} of memory, and {origin} allows {bytes_text(budget)}"
    if needed > allowed:
        raise SdmdError(f"this needs {lack}; use more --memory{way_out}")
    if needed > budget:
        console.warn(f"this may need up to {lack}")
