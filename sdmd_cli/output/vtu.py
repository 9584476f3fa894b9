"""Modes on a mesh, as one VTU file. Its arrays are raw, so that they are filled piece by piece."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.output.xdmf import PARTS, POINTS_AT_ONCE
from sdmd_cli.quoting import for_display
from sdmd_cli.space.cells import structured_mesh
from sdmd_cli.space.clouds import with_cells
from sdmd_cli.space.geometry import Mesh
from sdmd_cli.space.grid_positions import PlacedGrid
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import split_by_field, write_at

_TYPES = {"<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}
_LENGTH_BYTES = 8  # before each array
# From 2.1 on, Lagrange cells are numbered as VTK has them now; up to 2.2, faces are one stream.
_VERSION = "2.2"


@dataclass(frozen=True)
class MeshArray:
    """Consecutive values of a mode, on `size` nodes or cells from `first` on; NaN on the others."""

    name: str
    center: str
    size: int
    components: int
    first: int = 0


class _Appended:
    """Declares arrays, and keeps count of where each lies in the appended data."""

    def __init__(self) -> None:
        self.lengths: dict[int, int] = {}
        self.end = 0

    def declare(self, parent: Element, name: str, dtype: str, shape: tuple[int, int]) -> int:
        about = {"type": _TYPES[dtype], "Name": name, "NumberOfComponents": str(shape[1])}
        SubElement(parent, "DataArray", about, format="appended", offset=str(self.end))
        start, length = self.end + _LENGTH_BYTES, shape[0] * shape[1] * np.dtype(dtype).itemsize
        self.lengths[self.end], self.end = length, start + length
        return start


def write_vtu(
    path: Path,
    mesh: Mesh,
    arrays: Sequence[MeshArray],
    modes: Sequence[int],
    pieces: Iterable[tuple[range, Array]],
) -> None:
    """`pieces` are the modes' values over ranges of points, through all arrays in turn."""
    root = Element("VTKFile", type="UnstructuredGrid", version=_VERSION)
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    counts = {"Node": len(mesh.points), "Cell": len(mesh.cell_types)}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece")
    piece.attrib |= {"NumberOfPoints": str(counts["Node"]), "NumberOfCells": str(counts["Cell"])}
    data = {"Node": SubElement(piece, "PointData"), "Cell": SubElement(piece, "CellData")}
    appended = _Appended()
    places = {
        (at, mode, part): appended.declare(
            data[each.center],
            f"{for_display(each.name)}_mode{mode}_{part}",
            "<f8",
            (counts[each.center], each.components),
        )
        for at, each in enumerate(arrays)
        for mode in modes
        for part in PARTS
    }
    fixed = _declare_mesh(piece, mesh, appended)
    ElementTree.indent(root)
    head = ElementTree.tostring(root, "utf-8", xml_declaration=True).removesuffix(b"</VTKFile>")
    head += b'  <AppendedData encoding="raw">\n   _'
    with replacing(path) as temporary, temporary.open("wb", buffering=0) as file:

        def put(place: int, values: Any, dtype: str = "<f8") -> None:
            raw = np.ascontiguousarray(values, dtype).reshape(-1).view(np.uint8)
            write_at(file.fileno(), len(head) + place, raw.data)

        write_at(file.fileno(), 0, memoryview(head))
        put(appended.end, list(b"\n  </AppendedData>\n</VTKFile>\n"), "u1")
        for place, length in appended.lengths.items():
            put(place, length, "<u8")
        for entry in fixed:
            put(*entry)
        for (at, _, _), place in places.items():
            each = arrays[at]
            total = counts[each.center] * each.components
            for start in range(0, total * (each.size < counts[each.center]), POINTS_AT_ONCE):
                put(place + 8 * start, np.full(min(POINTS_AT_ONCE, total - start), np.nan))
        sizes = [each.size * each.components for each in arrays]
        for points, values in pieces:
            for at, first, columns in split_by_field(sizes, points):
                skipped = arrays[at].first * arrays[at].components + first
                for mode, row in zip(modes, values[:, columns], strict=True):
                    for part, take in PARTS.items():
                        put(places[at, mode, part] + 8 * skipped, take(row))


def _declare_mesh(piece: Element, mesh: Mesh, appended: _Appended) -> list[tuple[int, Array, str]]:
    """Each array of the mesh, with its place and its type."""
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


def on_grid(name: str, grid: PlacedGrid) -> tuple[Mesh, list[MeshArray]]:
    """Return a grid as a mesh, and the field's arrays: one a component unless those interleave."""
    if grid.is_scattered:
        mesh = with_cells(grid.points())
    else:
        mesh = structured_mesh(grid.points().reshape(*grid.shape, 3), "Node")
    if (components := grid.components) is None or components.stride == 1:
        return mesh, [MeshArray(name, "Node", mesh.size, components.length if components else 1)]
    return mesh, [MeshArray(f"{name}{i}", "Node", mesh.size, 1) for i in range(components.length)]
