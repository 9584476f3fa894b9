"""Modes for ParaView: an XDMF file, and beside it the HDF5 file with its values."""

import errno
import os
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
from sdmd_cli.errors import ReadError, SdmdError, UsageError
from sdmd_cli.quoting import NOT_XML, for_display, quoted
from sdmd_cli.space.geometry import Mesh, XdmfMesh
from sdmd_cli.space.grid_positions import PlacedGrid
from sdmd_cli.storage.atomic import replacing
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

Space = XdmfMesh | PlacedGrid | Mesh


@dataclass(frozen=True)
class _Attribute:
    """A field, or one of its components if they lie one after another."""

    name: str
    dimensions: tuple[int, ...]
    kind: str
    center: str
    mesh: str | PlacedGrid | Mesh  # the input's XML, a grid, or --points


def data_file_for(path: Path) -> Path:
    """Return the HDF5 file's path: not FILE.h5, which may well be the archive or modes.h5."""
    # Readers end the name at a colon, and take a backslash for a slash.
    if NOT_XML.search(path.name) or re.search(r"[:\\]", path.name):
        raise UsageError(
            f"{quoted(path)}: XDMF cannot refer to a file whose name has a colon, a backslash, "
            "a control character or bytes that are not UTF-8; choose another -o"
        )
    return path.with_name(f"{path.name}.h5")


def write_xdmf(
    path: Path,
    fields: Sequence[tuple[str, tuple[int, ...], Space]],
    modes: Sequence[int],
    pieces: Iterable[tuple[range, Array]],
) -> None:
    """`fields` are (name, shape, geometry); `pieces` the modes' values over ranges of points."""
    data_path = data_file_for(path)
    attributes = [each for field in fields for each in _attributes(*field)]
    sizes = [prod(each.dimensions) for each in attributes]
    # VTK strips the start of a name up to the first character in this range.
    data_name = data_path.name if "!" <= data_path.name[0] <= "}" else f"./{data_path.name}"
    root = Element("Xdmf", Version="2.0")
    with replacing(path) as xml_temporary, replacing(data_path) as data_temporary:
        with new_hdf5(data_temporary) as (file, _):
            places = _lay_out(SubElement(root, "Domain"), file, data_name, attributes, modes)
        with data_temporary.open("r+b", buffering=0) as raw:
            for points, values in pieces:
                for at, first, columns in split_by_field(sizes, points):
                    for mode, row in zip(modes, values[:, columns], strict=True):
                        for part, take in PARTS.items():
                            place = places[at, mode, part]
                            write_columns(raw.fileno(), place, sizes[at], first, take(row)[None])
            os.fsync(raw.fileno())  # a full disk shows while the earlier export is still whole
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(xml_temporary, "utf-8", xml_declaration=True)
        # The values take their place first, and a kill must not leave the old index with them.
        path.unlink(missing_ok=True)


def _attributes(name: str, shape: tuple[int, ...], geometry: Space) -> list[_Attribute]:
    name = for_display(name)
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
    # VTK's reader puts its 2-D grids in the y-z plane, so every grid is given as 3-D.
    dimensions = geometry.shape
    if geometry.components is None:
        return [_Attribute(name, dimensions, "Scalar", "Node", geometry)]
    count = geometry.components.length
    if geometry.components.stride == 1:
        return [_Attribute(name, (*dimensions, count), _kind(count), "Node", geometry)]
    return [_Attribute(f"{name}{i}", dimensions, "Scalar", "Node", geometry) for i in range(count)]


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
    grids: dict[object, Element] = {}
    places = {}
    for at, each in enumerate(attributes):
        mesh = each.mesh
        key: object = mesh
        if isinstance(mesh, PlacedGrid):
            key = tuple((along.shape, along.tobytes()) for along in mesh.xyz)
        if key not in grids:
            grids[key] = SubElement(domain, "Grid", Name=each.name, GridType="Uniform")
            SubElement(grids[key], "Time", Value="0")  # pyvista reads no grid without one
            if isinstance(mesh, Mesh):
                _add_points(grids[key], mesh, file, file_name, f"/grid{len(grids)}")
            elif isinstance(mesh, str):
                _copy_mesh(grids[key], mesh, file, file_name, f"/grid{len(grids)}")
            else:
                _add_grid(grids[key], mesh, file, file_name, f"/grid{len(grids)}")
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


def _add_grid(grid: Element, placed: PlacedGrid, file: File, file_name: str, group: str) -> None:
    """Dimensions go in z, y, x order. A rectilinear grid's x has to be the array's last axis."""
    dimensions, lengths = _words(placed.shape), placed.shape[::-1]
    if any(not a.size == a.shape[2 - at] == lengths[at] for at, a in enumerate(placed.xyz)):
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=dimensions)
        points = file.create_dataset(f"{group}/points", (prod(lengths), 3), np.float64)
        for start in range(0, len(points), POINTS_AT_ONCE):
            stop = start + POINTS_AT_ONCE
            points[start:stop] = placed.points(range(start, stop))
        geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
        _add_item(geometry, points.shape, "HDF", f"{file_name}:{points.name}")
    elif len(placed.unplaced) == sum(n > 1 for n in lengths) and not placed.points(range(1)).any():
        SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=dimensions)
        geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        _add_item(geometry, [3], "XML", "0 0 0")
        _add_item(geometry, [3], "XML", "1 1 1")
    else:
        SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=dimensions)
        geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
        for name, along in zip("xyz", placed.xyz, strict=True):
            file[f"{group}/{name}"] = along.ravel()
            _add_item(geometry, [along.size], "HDF", f"{file_name}:{group}/{name}")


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
        except (OSError, KeyError, ValueError, TypeError) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT):
                raise ReadError.of(Path(path), error.errno) from None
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
