"""Modes for ParaView: an XDMF file, and beside it the HDF5 file with its values."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.geometry import Geometry, Mesh, XdmfMesh
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.grids import CARTESIAN_NAMES, Axis, Grid
from sdmd_cli.storage.hdf5_output import File, new_hdf5, reserve, split_by_field, write_columns

# XDMF has no complex type.
PARTS: dict[str, Callable[[Array], Array]] = {"real": np.real, "imag": np.imag, "magnitude": np.abs}
POINTS_AT_ONCE = 1 << 18
# By XDMF's code for the type of a cell: the linear ones, then those of higher order.
_NODES_OF_CELL = {4: 3, 5: 4, 6: 4, 7: 5, 8: 6, 9: 8}
_NODES_OF_CELL |= {
    34: 3,
    35: 9,
    36: 6,
    37: 8,
    38: 10,
    39: 13,
    40: 15,
    41: 18,
    48: 20,
    49: 24,
    50: 27,
}
_SLAB = re.compile(r"(.*)\|([\d\s]*:[\d\s:]*)")
NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class _Attribute:
    """A field, or one of its components if they lie one after another."""

    name: str
    dimensions: tuple[int, ...]
    kind: str
    center: str
    mesh: str | tuple[Axis, ...] | Mesh  # the input's XML, a regular grid's axes, or --points


def data_file_for(path: Path) -> Path:
    """Not FILE.h5, which may well be the archive or modes.h5."""
    return path.with_name(f"{path.name}.h5")


def write_xdmf(
    path: Path,
    fields: Sequence[tuple[str, tuple[int, ...], Geometry | Mesh]],
    modes: Sequence[int],
    pieces: Iterable[tuple[range, Array]],
) -> None:
    """`fields` are (name, shape, geometry); `pieces` the modes' values over ranges of points."""
    data_path = data_file_for(path)
    if ":" in data_path.name:
        raise UsageError(f"{path}: XDMF cannot refer to a file with a colon in its name")
    attributes = [each for field in fields for each in _attributes(*field)]
    sizes = [prod(each.dimensions) for each in attributes]
    root = Element("Xdmf", Version="2.0")
    with replacing(path) as xml_temporary, replacing(data_path) as data_temporary:
        with new_hdf5(data_temporary) as (file, _):
            places = _lay_out(SubElement(root, "Domain"), file, data_path.name, attributes, modes)
        with data_temporary.open("r+b", buffering=0) as raw:
            for points, values in pieces:
                for at, first, columns in split_by_field(sizes, points):
                    for mode, row in zip(modes, values[:, columns], strict=True):
                        for part, take in PARTS.items():
                            place = places[at, mode, part]
                            write_columns(raw.fileno(), place, sizes[at], first, take(row)[None])
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(xml_temporary, "utf-8", xml_declaration=True)


def _attributes(name: str, shape: tuple[int, ...], geometry: Geometry | Mesh) -> list[_Attribute]:
    name = NOT_XML.sub("_", name)
    if isinstance(geometry, Mesh):
        count = prod(shape) // geometry.size
        return [_Attribute(name, (geometry.size, count), _kind(count), "Node", geometry)]
    if isinstance(geometry, XdmfMesh):
        declared = tuple(int(word) for word in geometry.dimensions.split() if word.isdecimal())
        dimensions = declared if prod(declared) == prod(shape) else shape
        if (kind := geometry.attribute_type).lower() == "matrix":
            sites = _sites(geometry, dimensions)
            dimensions = (*sites, prod(shape) // prod(sites))
            kind = _kind(dimensions[-1])
        return [_Attribute(name, dimensions, kind, geometry.center, geometry.xml)]
    grid = Grid.of(shape, geometry)
    if len(grid.space) > 3:
        raise SdmdError(f"{name} has shape {shape}, more axes than a grid; run with --select")
    # VTK's reader puts its 2-D grids in the y-z plane, so every grid is given as 3-D.
    space = (Axis("", 1, 0),) * (3 - len(grid.space)) + grid.space
    dimensions = tuple(axis.length for axis in space)
    if grid.components is None:
        return [_Attribute(name, dimensions, "Scalar", "Node", space)]
    count = grid.components.length
    if grid.components.stride == 1:
        return [_Attribute(name, (*dimensions, count), _kind(count), "Node", space)]
    return [_Attribute(f"{name}{i}", dimensions, "Scalar", "Node", space) for i in range(count)]


def _kind(n_components: int) -> str:
    return "Scalar" if n_components == 1 else "Vector" if n_components <= 3 else "Matrix"


def _sites(mesh: XdmfMesh, dimensions: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of an attribute that run over the nodes or cells."""
    topology = next(ElementTree.fromstring(mesh.xml).iter("Topology"))
    if topology.get("TopologyType", topology.get("Type", "")).lower().endswith("mesh"):
        lengths = topology.get("Dimensions", topology.get("NumberOfElements", "")).split()
        sites = tuple(max(int(n) - (mesh.center.title() == "Cell"), 1) for n in lengths)
        if prod(dimensions) % prod(sites) == 0:
            return sites
    return (next((length for length in dimensions if length > 1), 1),)


def _lay_out(
    domain: Element, file: File, file_name: str, attributes: list[_Attribute], modes: Sequence[int]
) -> dict[tuple[int, int, str], int]:
    """One grid for each distinct mesh. Users' names go into XML attributes only, never paths."""
    grids: dict[str | Mesh, Element] = {}
    places = {}
    for at, each in enumerate(attributes):
        mesh = each.mesh
        key = repr([(a.length, a.values) for a in mesh]) if isinstance(mesh, tuple) else mesh
        if key not in grids:
            grids[key] = SubElement(domain, "Grid", Name=each.name, GridType="Uniform")
            SubElement(grids[key], "Time", Value="0")  # pyvista reads no grid without one
            if isinstance(mesh, Mesh):
                _add_points(grids[key], mesh, file, file_name, f"/grid{len(grids)}")
            elif isinstance(mesh, str):
                _copy_mesh(grids[key], mesh, file, file_name, f"/grid{len(grids)}")
            else:
                _add_regular_grid(grids[key], mesh, file, file_name, f"/grid{len(grids)}")
        for mode in modes:
            for part in PARTS:
                dataset = f"/field{at}/mode{mode}/{part}"
                places[at, mode, part] = reserve(file, dataset, each.dimensions, np.float64)
                _add_attribute(grids[key], each, f"_mode{mode}_{part}", f"{file_name}:{dataset}")
    return places


def _add_attribute(grid: Element, each: _Attribute, ending: str, location: str) -> None:
    """VTK takes a Matrix's components for further points, so each is a slab and a scalar."""
    if each.kind != "Matrix":
        about = {"AttributeType": each.kind, "Center": each.center, "Name": each.name + ending}
        _add_item(SubElement(grid, "Attribute", about), each.dimensions, "HDF", location)
        return
    *sites, count = each.dimensions
    for i in range(count):
        about = {"AttributeType": "Scalar", "Center": each.center}
        element = SubElement(grid, "Attribute", about, Name=f"{each.name}{i}{ending}")
        about = {"Dimensions": _words(sites), "NumberType": "Float", "Precision": "8"}
        slab = SubElement(element, "DataItem", about, ItemType="HyperSlab")
        selection = SubElement(slab, "DataItem", Dimensions=f"3 {len(sites) + 1}", Format="XML")
        selection.text = _words([*[0] * len(sites), i, *[1] * len(each.dimensions), *sites, 1])
        _add_item(slab, each.dimensions, "HDF", location)


def _add_item(parent: Element, dimensions: Sequence[int], form: str, text: str) -> None:
    about = {"Dimensions": _words(dimensions), "NumberType": "Float", "Precision": "8"}
    SubElement(parent, "DataItem", about, Format=form).text = text


def _words(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))


def _add_points(grid: Element, mesh: Mesh, file: File, file_name: str, group: str) -> None:
    """Its cells are all triangles, or all single points."""
    cells = mesh.connectivity.reshape(len(mesh.cell_types), -1).astype(np.int64)
    file[f"{group}/cells"], file[f"{group}/points"] = cells, mesh.points
    about = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(cells.shape[1])}
    kind = "Triangle" if cells.shape[1] == 3 else "Polyvertex"
    topology = SubElement(grid, "Topology", about, TopologyType=kind)
    _add_item(topology, cells.shape, "HDF", f"{file_name}:{group}/cells")
    topology[0].set("NumberType", "Int")
    geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
    _add_item(geometry, mesh.points.shape, "HDF", f"{file_name}:{group}/points")


def _add_regular_grid(
    grid: Element, axes: tuple[Axis, ...], file: File, file_name: str, group: str
) -> None:
    """Dimensions go in z, y, x order."""
    dimensions = _words(axis.length for axis in axes)
    if all(axis.values is None for axis in axes):
        SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=dimensions)
        geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        _add_item(geometry, [3], "XML", "0 0 0")
        _add_item(geometry, [3], "XML", "1 1 1")
        return
    places = cartesian_places(axes)
    if places != [2, 1, 0]:
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=dimensions)
        points = _write_points(file, f"{group}/points", axes, places)
        geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
        _add_item(geometry, points.shape, "HDF", f"{file_name}:{points.name}")
        return
    SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=dimensions)
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for name, axis in zip("xyz", reversed(axes), strict=True):
        file[f"{group}/{name}"] = axis.positions()
        _add_item(geometry, [axis.length], "HDF", f"{file_name}:{group}/{name}")


def cartesian_places(axes: tuple[Axis, ...]) -> list[int]:
    """Which of x, y and z each axis is: by its name, else from the last axis on."""
    places = [CARTESIAN_NAMES.get(axis.name.lower()) for axis in axes]
    places = [place if places.count(place) == 1 else None for place in places]
    free = iter(sorted({0, 1, 2} - set(places)))
    return [next(free) if place is None else place for place in places[::-1]][::-1]


def _write_points(file: File, name: str, axes: tuple[Axis, ...], places: list[int]) -> Any:
    """Every point's position. A rectilinear grid's x has to be the array's last axis."""
    shape = [axis.length for axis in axes]
    dataset = file.create_dataset(name, (prod(shape), 3), np.float64)
    for start in range(0, len(dataset), POINTS_AT_ONCE):
        indices = np.unravel_index(
            np.arange(start, min(start + POINTS_AT_ONCE, len(dataset))), shape
        )
        columns = [axis.positions()[index] for axis, index in zip(axes, indices, strict=True)]
        dataset[start : start + POINTS_AT_ONCE] = np.stack(columns, axis=1)[:, np.argsort(places)]
    return dataset


def _copy_mesh(grid: Element, xml: str, file: File, file_name: str, group: str) -> None:
    """Copied, so that the export can leave the cluster alone; and uncompressed, for any reader."""
    grid.extend(ElementTree.fromstring(xml))
    for number, item in enumerate(grid.iter("DataItem")):
        if item.get("Reference"):
            raise SdmdError(
                "the result holds its mesh only as a Reference into the input's XDMF file; "
                "run it again to export it"
            )
        if item.get("Format", "").upper() != "HDF" or len(item):
            continue
        path, _, name = (item.text or "").rpartition(":/")
        name, slab = barred.groups() if (barred := _SLAB.fullmatch(name)) else (name, "")
        try:
            with h5py.File(path, "r", locking=False) as source:
                target = _copy_array(source[name], slab, file, f"{group}/{number}")
        except (OSError, KeyError, ValueError, TypeError):
            raise SdmdError(
                f"the mesh in {path}:/{name} cannot be read; restore that file to export"
            ) from None
        # Left out, the precision would be taken as 4 bytes.
        item.set("Precision", str(target.dtype.itemsize))
        item.text = f"{file_name}:{target.name}"
        if (topology := grid.find("Topology")) is not None and item in list(topology):
            _correct_cell_count(topology, target)


def _correct_cell_count(topology: Element, cells: Any) -> None:
    """OpenGeoSys declares the length of a mixed topology's array, where VTK wants its cells."""
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() != "mixed" or cells.ndim != 1 or topology.get("Dimensions") != str(len(cells)):
        return
    at = count = 0
    while at < len(cells):
        start, words = at, cells[at : at + POINTS_AT_ONCE + 1].tolist()
        while at - start < min(len(words), POINTS_AT_ONCE):
            code, *following = words[at - start : at - start + 2]
            if code in (1, 2, 3) and following and following[0] > 0:  # these state their length
                at += 2 + following[0]
            elif code in _NODES_OF_CELL:
                at += 1 + _NODES_OF_CELL[code]
            else:
                return
            count += 1
    topology.set("Dimensions", str(count))


def _copy_array(original: Any, slab: str, file: File, name: str) -> Any:
    """All of it, or the slab `starts:strides:counts` without its leading axes of length 1."""
    axes = [range(length) for length in original.shape]
    if slab:
        columns = zip(*(map(int, part.split()) for part in slab.split(":")[:3]), strict=True)
        axes = [range(start, start + stride * count, stride) for start, stride, count in columns]
    step: list[int] = []
    while slab and len(axes) > 1 and len(axes[0]) == 1:
        step.append(axes.pop(0)[0])
    target = file.create_dataset(name, tuple(map(len, axes)), original.dtype)
    rows = max((1 << 20) // prod(target.shape[1:]), 1)
    for start in range(0, len(target), rows):
        box = (slice(a.start, a.stop, a.step) for a in (axes[0][start : start + rows], *axes[1:]))
        target[start : start + rows] = original[(*step, *box)]
    return target
