"""The points and cells of an XDMF mesh, read without VTK."""

import contextlib
from array import array
from collections.abc import Iterator
from math import prod
from xml.etree.ElementTree import Element

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.sources.formats.xdmf.document import Document
from sdmd_cli.sources.formats.xdmf.items import Items
from sdmd_cli.sources.formats.xdmf.vocabulary import keyword
from sdmd_cli.space.cells import POLYHEDRON, pad_to_3d, structured_mesh, uniform_mesh
from sdmd_cli.space.geometry import Mesh, XdmfMesh

_NAME = "the XDMF's mesh"
# By XDMF's code for a cell: its names, its nodes (0 if it states them), and VTK's code.
CELL_TYPES = {
    1: ("polyvertex", 0, 2),
    2: ("polyline", 0, 4),
    3: ("polygon", 0, 7),
    4: ("triangle", 3, 5),
    5: ("quadrilateral", 4, 9),
    6: ("tetrahedron", 4, 10),
    7: ("pyramid", 5, 14),
    8: ("wedge", 6, 13),
    9: ("hexahedron", 8, 12),
    34: ("edge_3", 3, 21),
    35: ("quadrilateral_9 quad_9", 9, 28),
    36: ("triangle_6 tri_6", 6, 22),
    37: ("quadrilateral_8 quad_8", 8, 23),
    38: ("tetrahedron_10 tet_10", 10, 24),
    39: ("pyramid_13", 13, 27),
    40: ("wedge_15", 15, 26),
    41: ("wedge_18", 18, 32),
    48: ("hexahedron_20 hex_20", 20, 25),
    49: ("hexahedron_24 hex_24", 24, 33),
    50: ("hexahedron_27 hex_27", 27, 29),
}
_BY_NAME = {name: cell[1:] for cell in CELL_TYPES.values() for name in cell[0].split()}
_XDMF_POLYHEDRON = 16


def attribute_type(n_components: int) -> str:
    return "Scalar" if n_components == 1 else "Vector" if n_components <= 3 else "Matrix"


def read_mesh(source: XdmfMesh) -> Mesh:
    with _as_read_error():
        grid, center = _Grid(source.xml), source.center.title()
        if grid.kind.endswith("rectmesh"):
            along = np.meshgrid(*grid.axes(), indexing="ij", copy=False)
            return structured_mesh(pad_to_3d(np.stack(along[::-1], axis=-1)), center)
        points = grid.points()
        if grid.kind.endswith("smesh"):
            return structured_mesh(points.reshape(*grid.shape, 3), center)
        mesh = grid.unstructured_mesh(points, center)
        used = mesh.connectivity
        if len(used) and not 0 <= used.min() <= used.max() < len(points):
            raise ValueError(f"its cells name points outside 0 to {len(points) - 1}")
        return mesh


def regular_axes(source: XdmfMesh) -> list[Array] | None:
    """Return where the values lie along z, y and x, or y and x; None unless it is rectilinear."""
    with _as_read_error():
        grid = _Grid(source.xml)
        if not grid.kind.endswith("rectmesh"):
            return None
        on_cells = source.center.title() == "Cell"
        return [(a[1:] + a[:-1]) / 2 if on_cells and len(a) > 1 else a for a in grid.axes()]


@contextlib.contextmanager
def _as_read_error() -> Iterator[None]:
    try:
        yield
    except SdmdError:
        raise
    except (ValueError, IndexError, KeyError, TypeError, OSError) as error:
        otherwise = f"{_NAME} cannot be read ({error}); correct it, or give --points"
        raise read_error(getattr(error, "filename", None) or _NAME, error, otherwise) from None


class _Grid:
    """A Topology and a Geometry, from the XML that a run kept."""

    def __init__(self, xml: str) -> None:
        self._document = document = Document(_NAME, xml)
        self._items = Items(document)
        self._topology = document.find(document.root, "Topology")[0]
        self._geometry = document.find(document.root, "Geometry")[0]
        self.kind = keyword(self._topology, "TopologyType", "Type")
        self.shape = tuple(
            map(int, keyword(self._topology, "Dimensions", "NumberOfElements").split())
        )
        self._layout = keyword(self._geometry, "GeometryType", "Type", default="xyz")

    def axes(self) -> list[Array]:
        """Return the nodes' positions along each axis of a rectilinear mesh, slowest first."""
        arrays = [each.astype(float) for each in self._read_data_items(self._geometry)]
        if self._layout.startswith("origin_"):
            origin, spacing = arrays
            steps = zip(origin, spacing, self.shape, strict=True)
            return [start + step * np.arange(count) for start, step, count in steps]
        axes = arrays[: len(self.shape)][::-1]
        if not self._layout.startswith("vx") or tuple(map(len, axes)) != self.shape:
            raise ValueError(f"its Geometry does not fit the Dimensions {self.shape}")
        return axes

    def points(self) -> Array:
        """Return the nodes' positions as (n, 3)."""
        arrays = self._read_data_items(self._geometry)
        if self._layout in ("xy", "xyz"):
            return pad_to_3d(arrays[0].reshape(-1, len(self._layout)))
        if self._layout in ("x_y", "x_y_z"):
            return pad_to_3d(np.stack(arrays, axis=1))
        raise ValueError(f"sdmd does not know the GeometryType {self._layout!r}")

    def unstructured_mesh(self, points: Array, center: str) -> Mesh:
        if self.kind not in (*_BY_NAME, "mixed") or self._topology.get("Order"):
            raise ValueError(f"sdmd does not know the TopologyType {self.kind!r}, or its Order")
        base = int(keyword(self._topology, "BaseOffset", default="0"))
        arrays = self._read_data_items(self._topology)
        if self.kind == "mixed":
            return _mixed_mesh(points, np.asarray(arrays[0], np.int64), base, center)
        # Without a DataItem, the cells take the points in turn.
        nodes = np.asarray(arrays[0], np.int64) - base if arrays else np.arange(len(points))
        count, cell_type = _BY_NAME[self.kind]
        count = count or int(keyword(self._topology, "NodesPerElement", default="0"))
        count = count or (len(nodes) // max(prod(self.shape), 1) if self.shape else 1)
        return uniform_mesh(points, nodes.reshape(-1, count), cell_type, center)

    def _read_data_items(self, parent: Element) -> list[Array]:
        return [self._items.values(each) for each in self._document.find(parent, "DataItem")]


def _mixed_mesh(points: Array, stream: Array, base: int, center: str) -> Mesh:
    """Build a mesh from a Mixed topology: for each cell its code, perhaps a count, and its nodes.

    OpenGeoSys miscounts the cells, so the stream is read to its end.
    """
    words, at = np.ascontiguousarray(stream).data, 0
    nodes, offsets, types = array("q"), array("q", [0]), array("B")
    faces, face_offsets = array("q"), array("q", [0])
    while at < len(words):
        code, at = words[at], at + 1
        if code == _XDMF_POLYHEDRON:
            own: set[int] = set()
            faces.append(words[at])
            at += 1
            for _ in range(faces[-1]):
                face, at = _take_nodes(words, at + 1, words[at])
                faces.extend([len(face), *(node - base for node in face)])
                own.update(face)
            nodes.extend(sorted(own))
            types.append(POLYHEDRON)
        elif code in CELL_TYPES:
            _, count, cell_type = CELL_TYPES[code]
            if not count:
                count, at = words[at], at + 1
            cell, at = _take_nodes(words, at, count)
            nodes.frombytes(cell.tobytes())
            types.append(cell_type)
        else:
            raise ValueError(f"sdmd does not know the cell type {code}")
        offsets.append(len(nodes))
        face_offsets.append(len(faces))
    polyhedra = (np.asarray(faces), np.asarray(face_offsets)) if faces else (None, None)
    connectivity = np.asarray(nodes) - base
    return Mesh(points, connectivity, np.asarray(offsets), np.asarray(types), center, *polyhedra)


def _take_nodes(words: memoryview, start: int, count: int) -> tuple[memoryview, int]:
    """Return `count` numbers of the stream from `start`, and the place after them."""
    if not 0 < count <= len(words) - start:
        raise ValueError("its Topology ends within a cell")
    return words[start : start + count], start + count
