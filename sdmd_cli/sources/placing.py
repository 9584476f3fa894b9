"""Where a field's values lie, if not on a regular grid: on the input's mesh, or on --points."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.array_files import read_part
from sdmd_cli.sources.formats.lookup import find_array, split_location
from sdmd_cli.sources.formats.vtk.meshes import mesh_of
from sdmd_cli.sources.formats.xdmf.cells import regular_axes
from sdmd_cli.sources.selection import as_slice, resolve_selection
from sdmd_cli.space.cells import bare_points
from sdmd_cli.space.fields import CoordinateSource, Field
from sdmd_cli.space.geometry import Coordinate, Mesh, RectilinearGrid, VtkMesh, XdmfMesh
from sdmd_cli.space.grids import Grid

USUAL_NAMES = ("points", "coordinates", "coords", "xyz", "xy", "nodes", "geometry")
MAX_COMPONENTS = 9  # a tensor's; with more, the points are those of another array


@dataclass(frozen=True)
class MeshField:
    """A field on a mesh. Its other axes count components."""

    mesh: Mesh
    axes: range  # of the field, that run over the nodes or cells
    components: int

    @property
    def components_lead(self) -> bool:
        return self.axes.start > 0 and self.components > 1


@dataclass
class MeshLoader:
    """Finds the fields' sites, and reads a mesh that several share once."""

    given: dict[str, MeshField] = field(
        default_factory=dict
    )  # by --points, for the fields they fit
    files: list[str] = field(default_factory=list)
    _meshes: dict[VtkMesh | XdmfMesh, Mesh] = field(default_factory=dict)

    @classmethod
    def with_points(cls, text: str, fields: Sequence[Field], select: str | None) -> Self:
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

    def sites(self, each: Field) -> MeshField | None:
        """None if it has no mesh. An SdmdError says why one that it has cannot be had."""
        if each.name in self.given or not (source := mesh_source(each)):
            return self.given.get(each.name)
        if isinstance(source, VtkMesh) and source.is_cut:
            raise SdmdError("--select left it on only a part of its mesh")
        if isinstance(source, XdmfMesh):
            source = replace(source, attribute_type="", dimensions="")
        if source not in self._meshes:
            self._meshes[source] = mesh_of(source)
        mesh = self._meshes[source]
        if (axes := _axes_over(mesh.size, each.shape)) is None or axes.start:
            what = "nodes" if mesh.center == "Node" else "cells"
            raise SdmdError(f"its shape {each.shape} does not fit its mesh's {mesh.size:,} {what}")
        return MeshField(mesh, axes, each.size // mesh.size)

    def on_regular_grid(self, each: Field) -> Field | None:
        """The field in the shape of its XDMF mesh, if that is rectilinear and so needs no cells."""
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
    return each.geometry if isinstance(each.geometry, VtkMesh | XdmfMesh) else None


def is_bare_line(each: Field) -> bool:
    """Whether, as a grid, it is one row of points without coordinates."""
    space = Grid.of(each.shape, each.geometry).space
    return len(space) == 1 and space[0].values is None


def read_coordinate(source: CoordinateSource) -> Array:
    index = tuple(p if isinstance(p, int) else range(*p) for p in source.taken)
    return read_part(source.path, source.variable, index)


def count_points(text: str) -> int:
    """Return the number of points in the array of --points, without reading it."""
    shape = find_array(text, USUAL_NAMES).shape
    columns = 1 if len(shape) < 2 else shape[-1] if shape[-1] <= 3 else shape[0]
    return prod(shape) // max(columns, 1)


def _read_points(text: str) -> Array:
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
    return np.pad(values.astype(float), [(0, 0), (0, 3 - values.shape[1])])


def _on_points(mesh: Mesh, each: Field, select: str | None) -> MeshField | None:
    """Like a mask, the points fit the snapshot before or after --select."""
    if select and (axes := _axes_over(mesh.size, each.stored_shape)) is not None:
        taken = resolve_selection(select, each.stored_shape)[axes.start : axes.stop]
        points = mesh.points.reshape(*each.stored_shape[axes.start : axes.stop], 3)
        points = points[tuple(as_slice(a) if isinstance(a, range) else a for a in taken)]
        mesh = bare_points(points.reshape(-1, 3))
    axes = _axes_over(mesh.size, each.shape)
    if axes is None or each.size > MAX_COMPONENTS * mesh.size:
        return None
    return MeshField(mesh, axes, each.size // mesh.size)


def _axes_over(size: int, shape: tuple[int, ...]) -> range | None:
    """The first axes that hold so many values, or else the last."""
    count = len(shape)
    options = [range(n) for n in range(1, count + 1)] + [range(n, count) for n in range(count)]
    return next((axes for axes in options if prod(shape[axes.start : axes.stop]) == size), None)
