"""The one place that locates a field: on --points, on its input's mesh, or on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.array_files import read_part
from sdmd_cli.sources.formats.lookup import find_array, split_location
from sdmd_cli.sources.formats.vtk.meshes import components_on, mesh_of
from sdmd_cli.sources.formats.xdmf.cells import regular_axes
from sdmd_cli.sources.selection import as_numpy_index, resolve_selection
from sdmd_cli.space.cells import bare_points, pad_to_3d
from sdmd_cli.space.fields import CoordinateSource, Field
from sdmd_cli.space.geometry import Coordinate, Mesh, RectilinearGrid, VtkMesh, XdmfMesh
from sdmd_cli.space.grids import Components, Grid

USUAL_NAMES = ("points", "coordinates", "coords", "xyz", "xy", "nodes", "geometry")
MAX_COMPONENTS = 9  # a tensor's; with more, the points are those of another array


@dataclass(frozen=True)
class MeshField:
    """A field on a mesh. Its other axes count components."""

    mesh: Mesh
    axes: range  # of the field, that run over the nodes or cells
    components: Components

    @property
    def size(self) -> int:
        return self.mesh.size


@dataclass
class Locator:
    """Locates fields, and reads a mesh that several share once."""

    given: dict[str, MeshField] = field(default_factory=dict)  # the fields that --points fit
    files: list[str] = field(default_factory=list)  # that of --points
    _meshes: dict[VtkMesh | XdmfMesh, Mesh] = field(default_factory=dict)

    @classmethod
    def with_points(cls, text: str, fields: Sequence[Field], select: str | None) -> Self:
        """Read --points, and lay the fields on them that they fit; raise if they fit none."""
        mesh = bare_points(_read_points(text))
        found = {each.name: _on_points(mesh, each, select) for each in fields}
        if not any(found.values()):
            shapes = " and ".join(f"{each.name} has shape {each.shape}" for each in fields)
            raise SdmdError(
                f"--points {text} has {mesh.size:,} points, but {shapes}; give one position for "
                "each value, which for values on cells is the cell's centre"
            )
        given = {name: sites for name, sites in found.items() if sites}
        return cls(given, [split_location(text)[0]])

    def locate(self, each: Field) -> MeshField | Grid:
        """Return the mesh or grid that a field lies on; raise if that cannot be read."""
        each = self.on_regular_grid(each) or each
        return self.on_mesh(each) or grid_of(each)

    def on_mesh(self, each: Field) -> MeshField | None:
        """Lay a field on --points or its mesh; None if it has neither. Raise if that fails."""
        if each.name in self.given or not (source := mesh_source(each)):
            return self.given.get(each.name)
        if isinstance(source, VtkMesh) and source.is_cut:
            raise SdmdError("--select left it on only a part of its mesh")
        if source not in self._meshes:
            self._meshes[source] = mesh_of(source)
        mesh = self._meshes[source]
        components = Components(components_on(mesh.size, each.name, each.shape))
        return MeshField(mesh, _axes_over(mesh.size, each.shape) or range(0), components)

    def on_regular_grid(self, each: Field) -> Field | None:
        """Return the field as a grid if its XDMF mesh is rectilinear, and so needs no cells."""
        source = each.geometry
        if each.name in self.given or not isinstance(source, XdmfMesh):
            return None
        if source.center.title() not in ("Node", "Cell") or not (along := regular_axes(source)):
            return None
        shape = tuple(map(len, along))
        if (axes := _axes_over(prod(shape), each.shape)) is None or axes.start:
            return None
        named = zip("zyx"[-len(shape) :], along, strict=False)
        coordinates = [Coordinate(name, tuple(values.tolist())) for name, values in named]
        rest = (count,) if (count := each.size // prod(shape)) > 1 else ()
        geometry = RectilinearGrid((*coordinates, *[None] * len(rest)))
        return replace(each, shape=shape + rest, geometry=geometry)


def mesh_source(each: Field) -> VtkMesh | XdmfMesh | None:
    """Return where a field's mesh is stored, alike for all fields on it; None if it is a grid."""
    if isinstance(each.geometry, XdmfMesh):
        return replace(each.geometry, attribute_type="", dimensions="")
    return each.geometry if isinstance(each.geometry, VtkMesh) else None


def grid_of(each: Field) -> Grid:
    """Return a field's grid, reading those coordinates of its axes that the run did not keep."""
    return Grid.of(each).with_axes_read(read_coordinate)


def read_coordinate(source: CoordinateSource) -> Array:
    """Read what --select takes of a coordinate that the run did not keep."""
    index = tuple(p if isinstance(p, int) else range(*p) for p in source.taken)
    return read_part(source.path, source.variable, index)


def count_points(text: str) -> int:
    """Return the number of points in the array of --points, without reading it."""
    shape = find_array(text, USUAL_NAMES).shape
    columns = 1 if len(shape) < 2 else shape[-1] if shape[-1] <= 3 else shape[0]
    return prod(shape) // max(columns, 1)


def _read_points(text: str) -> Array:
    """Read the array of --points as (n, 3), and raise unless it is positions."""
    ref = find_array(text, USUAL_NAMES)
    shape = ref.shape if len(ref.shape) > 1 else (*ref.shape, 1)
    if ref.dtype.kind == "c" or min(shape[0], shape[-1]) > 3 or not prod(shape):
        raise SdmdError(
            f"--points {ref.label} has shape {ref.shape} and type {ref.dtype}; give real numbers, "
            "with a row of x and y, or x, y and z, for each point"
        )
    name = ref.name if ref.reader.has_names else ""
    values = read_part(ref.path, name, tuple(map(range, ref.shape))).reshape(shape)
    # MATLAB and Fortran store the coordinates on the first axis.
    values = values.reshape(-1, shape[-1]) if shape[-1] <= 3 else values.reshape(shape[0], -1).T
    if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
        raise SdmdError(f"--points {ref.label} has NaN or infinity at point {bad[0]}; fill it in")
    return pad_to_3d(values)


def _on_points(mesh: Mesh, each: Field, select: str | None) -> MeshField | None:
    """Lay a field on points that fit it before or after --select, as a mask does; else None."""
    if select and (axes := _axes_over(mesh.size, each.stored_shape)) is not None:
        taken = resolve_selection(select, each.stored_shape)[axes.start : axes.stop]
        points = mesh.points.reshape(*each.stored_shape[axes.start : axes.stop], 3)
        points = points[as_numpy_index(taken)]
        mesh = bare_points(points.reshape(-1, 3))
    axes = _axes_over(mesh.size, each.shape)
    if axes is None or each.size > MAX_COMPONENTS * mesh.size:
        return None
    count = each.size // mesh.size
    return MeshField(mesh, axes, Components(count, lead=axes.start > 0 and count > 1))


def _axes_over(size: int, shape: tuple[int, ...]) -> range | None:
    """Return the first axes that hold so many values, or else the last; None if neither do."""
    count = len(shape)
    options = [range(n) for n in range(1, count + 1)] + [range(n, count) for n in range(count)]
    return next((axes for axes in options if prod(shape[axes.start : axes.stop]) == size), None)
