"""Modes for ParaView: an XDMF file, and beside it the HDF5 file with its values."""

import errno
import os
import re
from collections.abc import Iterable, Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np

from sdmd_cli.errors import ReadError, SdmdError, UsageError
from sdmd_cli.output.arrays import PARTS, POINTS_AT_ONCE, PlacedArray, Starts, write_parts
from sdmd_cli.output.selection import Selection
from sdmd_cli.quoting import NOT_XML, quoted
from sdmd_cli.sources.formats.xdmf.cells import CELL_TYPES, attribute_type
from sdmd_cli.space.geometry import Mesh, XdmfMesh
from sdmd_cli.space.grids import PlacedGrid
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import File, new_hdf5, reserve

_VALUES_AT_ONCE = 1 << 20  # of a mesh that is copied
_SLAB = re.compile(r"(.*)\|([\d\s]*:[\d\s:]*)")

Place = XdmfMesh | PlacedGrid | Mesh


def data_file_for(path: Path) -> Path:
    """Return the HDF5 file's path: not FILE.h5, which may well be the archive or modes.h5."""
    # Readers end the name at a colon, and take a backslash for a slash.
    if NOT_XML.search(path.name) or re.search(r"[:\\]", path.name):
        raise UsageError(
            f"{quoted(path)}: XDMF cannot refer to a file whose name has a colon, a backslash, "
            "a control character or bytes that are not UTF-8; choose another -o"
        )
    return path.with_name(f"{path.name}.h5")


def write_xdmf(path: Path, arrays: Sequence[PlacedArray[Place]], modes: Selection) -> None:
    """Write the modes' values into the HDF5 file, and the XDMF file that describes them."""
    data_path = data_file_for(path)
    # VTK strips the start of a name up to the first character in this range.
    data_name = data_path.name if "!" <= data_path.name[0] <= "}" else f"./{data_path.name}"
    root = Element("Xdmf", Version="2.0")
    with replacing(path) as xml_temporary, replacing(data_path) as data_temporary:
        with new_hdf5(data_temporary) as (file, _):
            starts = _lay_out(SubElement(root, "Domain"), file, data_name, arrays, modes.numbers)
        with data_temporary.open("r+b", buffering=0) as raw:
            write_parts(raw.fileno(), modes, [each.size for each in arrays], starts)
            os.fsync(raw.fileno())  # a full disk shows while the earlier export is still whole
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(xml_temporary, "utf-8", xml_declaration=True)
        # The values take their place first, and a kill must not leave the old index with them.
        path.unlink(missing_ok=True)


def _dimensions_and_type(array: PlacedArray[Place]) -> tuple[tuple[int, ...], str]:
    """Return the Dimensions and the AttributeType with which to declare an array."""
    if isinstance(place := array.place, XdmfMesh):
        declared = tuple(int(word) for word in place.dimensions.split() if word.isdecimal())
        dimensions = declared if prod(declared) == array.size else array.shape
        if place.attribute_type.lower() != "matrix":
            return dimensions, place.attribute_type
        sites = _mesh_axes(place, dimensions)
    else:  # VTK's reader puts its 2-D grids in the y-z plane, so every grid is given as 3-D
        sites = place.shape if isinstance(place, PlacedGrid) else (place.size,)
    count = array.size // prod(sites)
    is_scalar_grid = count == 1 and isinstance(place, PlacedGrid)
    return sites if is_scalar_grid else (*sites, count), attribute_type(count)


def _mesh_axes(mesh: XdmfMesh, dimensions: tuple[int, ...]) -> tuple[int, ...]:
    """Return the lengths of those axes of an attribute that run over the nodes or cells."""
    topology = next(ElementTree.fromstring(mesh.xml).iter("Topology"))
    if topology.get("TopologyType", topology.get("Type", "")).lower().endswith("mesh"):
        lengths = topology.get("Dimensions", topology.get("NumberOfElements", "")).split()
        sites = tuple(max(int(n) - (mesh.center.title() == "Cell"), 1) for n in lengths)
        if prod(dimensions) % prod(sites) == 0:
            return sites
    return (next((length for length in dimensions if length > 1), 1),)


def _lay_out(
    domain: Element,
    file: File,
    file_name: str,
    arrays: Sequence[PlacedArray[Place]],
    modes: list[int],
) -> Starts:
    """Add a Grid for each distinct mesh and an Attribute for each array, and reserve its values."""
    grids: dict[object, Element] = {}
    starts = {}
    for at, each in enumerate(arrays):
        place = each.place
        key: object = place.xml if isinstance(place, XdmfMesh) else place
        if isinstance(place, PlacedGrid):
            key = tuple((along.shape, along.tobytes()) for along in place.xyz)
        if key not in grids:
            grids[key] = SubElement(domain, "Grid", Name=each.name, GridType="Uniform")
            SubElement(grids[key], "Time", Value="0")  # pyvista reads no grid without one
            if isinstance(place, Mesh):
                _add_points(grids[key], place, file, file_name, f"/grid{len(grids)}")
            elif isinstance(place, XdmfMesh):
                _copy_mesh(grids[key], place.xml, file, file_name, f"/grid{len(grids)}")
            else:
                _add_grid(grids[key], place, file, file_name, f"/grid{len(grids)}")
        dimensions, kind = _dimensions_and_type(each)
        center = place.center if isinstance(place, XdmfMesh) else "Node"
        about = {"AttributeType": kind, "Center": center, "Name": each.name}
        for mode, part in product(modes, PARTS):
            dataset = f"/field{at}/mode{mode}/{part}"  # users' names go into no path
            starts[at, mode, part] = reserve(file, dataset, dimensions, np.float64)
            ending, location = f"_mode{mode}_{part}", f"{file_name}:{dataset}"
            _add_attribute(grids[key], about, ending, dimensions, location)
    return starts


def _add_attribute(
    grid: Element, about: dict[str, str], ending: str, dimensions: Sequence[int], location: str
) -> None:
    """Add an Attribute with `ending` on its name; for a Matrix, which VTK misreads, scalars."""
    if about["AttributeType"] != "Matrix":
        element = SubElement(grid, "Attribute", about, Name=about["Name"] + ending)
        _add_item(element, dimensions, "HDF", location)
        return
    *sites, count = dimensions
    for i in range(count):
        name = f"{about['Name']}{i}{ending}"
        element = SubElement(grid, "Attribute", about, AttributeType="Scalar", Name=name)
        slab = SubElement(element, "DataItem", _doubles(sites), ItemType="HyperSlab")
        selection = SubElement(slab, "DataItem", Dimensions=f"3 {len(dimensions)}", Format="XML")
        selection.text = _spaced([*[0] * len(sites), i, *[1] * len(dimensions), *sites, 1])
        _add_item(slab, dimensions, "HDF", location)


def _add_item(parent: Element, dimensions: Sequence[int], form: str, text: str) -> None:
    """Add a DataItem of doubles, whose `text` is the values or says where they are."""
    SubElement(parent, "DataItem", _doubles(dimensions), Format=form).text = text


def _doubles(dimensions: Sequence[int]) -> dict[str, str]:
    """Return the XML attributes of a DataItem of doubles."""
    return {"Dimensions": _spaced(dimensions), "NumberType": "Float", "Precision": "8"}


def _spaced(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))


def _add_points(grid: Element, mesh: Mesh, file: File, file_name: str, group: str) -> None:
    """Add the Topology and Geometry of a mesh whose cells are all triangles, or all points."""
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
    """Add a grid's Topology and Geometry, in the most compact form that holds its positions.

    Dimensions go in z, y, x order, and a rectilinear grid's x has to be the array's last axis.
    """
    dimensions, lengths = _spaced(placed.shape), placed.shape[::-1]
    if any(not a.size == a.shape[2 - at] == lengths[at] for at, a in enumerate(placed.xyz)):
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=dimensions)
        points = file.create_dataset(f"{group}/points", (prod(lengths), 3), np.float64)
        for start in range(0, len(points), POINTS_AT_ONCE):
            stop = start + POINTS_AT_ONCE
            points[start:stop] = placed.points(slice(start, stop))
        geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
        _add_item(geometry, points.shape, "HDF", f"{file_name}:{points.name}")
    elif len(placed.unplaced) == sum(n > 1 for n in lengths) and not placed.points(slice(1)).any():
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
    """Add the input's mesh with uncompressed copies of its arrays, so the export stands alone."""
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
    """Declare the cells of a Mixed topology, where OpenGeoSys gives the length of its array."""
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() != "mixed" or cells.ndim != 1 or topology.get("Dimensions") != str(len(cells)):
        return
    at = count = 0
    while at < len(cells):
        start, words = at, cells[at : at + POINTS_AT_ONCE + 1].tolist()
        while at - start < min(len(words), POINTS_AT_ONCE):
            code, *following = words[at - start : at - start + 2]
            if code in CELL_TYPES and (n_nodes := CELL_TYPES[code][1]):
                at += 1 + n_nodes
            elif code in CELL_TYPES and following and following[0] > 0:  # it states its length
                at += 2 + following[0]
            else:
                return
            count += 1
    topology.set("Dimensions", str(count))


def _copy_array(original: Any, slab: str, file: File, name: str) -> Any:
    """Copy a dataset, or its slab `starts:strides:counts` without leading axes of length 1."""
    axes = [range(length) for length in original.shape]
    if slab:
        columns = zip(*(map(int, part.split()) for part in slab.split(":")[:3]), strict=True)
        axes = [range(start, start + stride * count, stride) for start, stride, count in columns]
    step: list[int] = []
    while slab and len(axes) > 1 and len(axes[0]) == 1:
        step.append(axes.pop(0)[0])
    target = file.create_dataset(name, tuple(map(len, axes)), original.dtype)
    rows = max(_VALUES_AT_ONCE // prod(target.shape[1:]), 1)
    for start in range(0, len(target), rows):
        box = (slice(a.start, a.stop, a.step) for a in (axes[0][start : start + rows], *axes[1:]))
        target[start : start + rows] = original[(*step, *box)]
    return target
