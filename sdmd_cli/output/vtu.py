"""Modes on a mesh, as one VTU file. Its arrays are raw, so that they are filled piece by piece."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import cut
from sdmd_cli.output.arrays import DOUBLE_BYTES, PARTS, POINTS_AT_ONCE, PlacedArray, write_parts
from sdmd_cli.output.selection import Selection
from sdmd_cli.space.cells import join_meshes
from sdmd_cli.space.geometry import Mesh
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import write_at

_TYPES = {"<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}
_LENGTH_BYTES = 8  # before each array
# From 2.1 on, Lagrange cells are numbered as VTK has them now; up to 2.2, faces are one stream.
_VERSION = "2.2"


class _Appended:
    """Declares arrays, and keeps count of where each lies in the appended data."""

    def __init__(self) -> None:
        self.lengths: dict[int, int] = {}
        self.end = 0

    def declare(self, parent: Element, name: str, dtype: str, shape: tuple[int, int]) -> int:
        """Add an array's element to the XML, and return where its values go in the data."""
        about = {"type": _TYPES[dtype], "Name": name, "NumberOfComponents": str(shape[1])}
        SubElement(parent, "DataArray", about, format="appended", offset=str(self.end))
        start, length = self.end + _LENGTH_BYTES, shape[0] * shape[1] * np.dtype(dtype).itemsize
        self.lengths[self.end], self.end = length, start + length
        return start


def write_vtu(path: Path, arrays: Sequence[PlacedArray[Mesh]], modes: Selection) -> None:
    """Write the modes. An array is NaN on the meshes of the others, if those are not its own."""
    mesh, firsts = _side_by_side([each.place for each in arrays])
    root = Element("VTKFile", type="UnstructuredGrid", version=_VERSION)
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    counts = {"Node": len(mesh.points), "Cell": len(mesh.cell_types)}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece")
    piece.attrib |= {"NumberOfPoints": str(counts["Node"]), "NumberOfCells": str(counts["Cell"])}
    data = {"Node": SubElement(piece, "PointData"), "Cell": SubElement(piece, "CellData")}
    appended, starts, with_gaps = _Appended(), {}, {}
    for (at, each), mode, part in product(enumerate(arrays), modes.numbers, PARTS):
        center, name = each.place.center, f"{each.name}_mode{mode}_{part}"
        count, components = counts[center], each.size // each.place.size
        start = appended.declare(data[center], name, "<f8", (count, components))
        starts[at, mode, part] = start + DOUBLE_BYTES * firsts[at] * components
        if each.place.size < count:
            with_gaps[start] = count * components
    fixed = _declare_mesh(piece, mesh, appended)
    ElementTree.indent(root)
    head = ElementTree.tostring(root, "utf-8", xml_declaration=True).removesuffix(b"</VTKFile>")
    head += b'  <AppendedData encoding="raw">\n   _'
    with replacing(path) as temporary, temporary.open("wb", buffering=0) as file:

        def put(start: int, values: Any, dtype: str = "<f8") -> None:
            raw = np.ascontiguousarray(values, dtype).reshape(-1).view(np.uint8)
            write_at(file.fileno(), len(head) + start, raw.data)

        write_at(file.fileno(), 0, memoryview(head))
        put(appended.end, list(b"\n  </AppendedData>\n</VTKFile>\n"), "u1")
        for start, length in appended.lengths.items():
            put(start, length, "<u8")
        for entry in fixed:
            put(*entry)
        for start, total in with_gaps.items():
            for span in cut(range(total), POINTS_AT_ONCE):
                put(start + DOUBLE_BYTES * span.start, np.full(len(span), np.nan))
        starts = {key: len(head) + start for key, start in starts.items()}
        write_parts(file.fileno(), modes, [each.size for each in arrays], starts, "<f8")


def _side_by_side(meshes: list[Mesh]) -> tuple[Mesh, list[int]]:
    """Join those meshes that differ. Return that, and the first node or cell of each in it."""
    distinct: list[Mesh] = []
    firsts = []
    for mesh in meshes:
        at = next((at for at, each in enumerate(distinct) if _are_equal(mesh, each)), len(distinct))
        firsts.append(sum(replace(each, center=mesh.center).size for each in distinct[:at]))
        if at == len(distinct):
            distinct.append(mesh)
    return join_meshes(distinct), firsts


def _are_equal(one: Mesh, other: Mesh) -> bool:
    names = "points", "connectivity", "offsets"
    return one is other or all(np.array_equal(getattr(one, n), getattr(other, n)) for n in names)


def _declare_mesh(piece: Element, mesh: Mesh, appended: _Appended) -> list[tuple[int, Array, str]]:
    """Declare the mesh's arrays, and return the start, the values and the type of each."""
    place = appended.declare(SubElement(piece, "Points"), "Points", "<f8", (len(mesh.points), 3))
    found, cells = [(place, mesh.points, "<f8")], SubElement(piece, "Cells")
    named = {"connectivity": mesh.connectivity, "offsets": mesh.offsets[1:]}
    named["types"] = mesh.cell_types
    if mesh.faces is not None and mesh.face_offsets is not None:
        ends = np.where(np.diff(mesh.face_offsets) > 0, mesh.face_offsets[1:], -1)
        named |= {"faces": mesh.faces, "faceoffsets": ends}
    for name, values in named.items():
        dtype = "u1" if name == "types" else "<i8"
        found.append((appended.declare(cells, name, dtype, (len(values), 1)), values, dtype))
    return found
