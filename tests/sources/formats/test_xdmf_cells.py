"""XDMF's meshes, read without VTK."""

import numpy as np
import pytest

from sdmd_cli import SdmdError
from sdmd_cli.sources.formats.xdmf.cells import read_mesh, regular_axes
from sdmd_cli.space.cells import positions_of
from sdmd_cli.space.geometry import XdmfMesh


def item(*values):
    return f"<DataItem>{' '.join(map(str, values))}</DataItem>"


SQUARE = f'<Geometry GeometryType="X_Y">{item(0, 1, 1, 0)}{item(0, 0, 2, 2)}</Geometry>'


def source(topology, cells="", geometry=SQUARE, center="Node"):
    return XdmfMesh(
        f"<Grid><Topology {topology}>{cells}</Topology>{geometry}</Grid>", center, "", ""
    )


def test_cells_counted_from_one_and_cells_without_a_list():
    mesh = read_mesh(source('Type="Triangle" BaseOffset="1"', item(1, 2, 3, 1, 3, 4)))
    assert mesh.connectivity.tolist() == [0, 1, 2, 0, 2, 3] and mesh.points[2].tolist() == [1, 2, 0]
    mesh = read_mesh(source('TopologyType="Quadrilateral"', center="cell"))
    assert positions_of(mesh).tolist() == [[0.5, 1, 0]]


def test_mixed_cells():
    faces = [2, 3, 0, 1, 2, 3, 0, 2, 3]
    mesh = read_mesh(source('Type="Mixed"', item(2, 2, 0, 1, 16, *faces, 5, 0, 1, 2, 3)))
    assert (mesh.cell_types.tolist(), mesh.offsets.tolist()) == ([4, 42, 9], [0, 2, 6, 10])
    assert (mesh.faces.tolist(), mesh.face_offsets.tolist()) == (faces, [0, 0, 9, 9])


@pytest.mark.parametrize(
    ("kind", "layout", "items"),
    [
        ("2DCoRectMesh", "ORIGIN_DXDY", item(10, 1) + item(4, 2)),
        ("2DRectMesh", "VXVY", item(1, 3, 5) + item(10, 14)),
        ("2DSMesh", "XY", item(1, 10, 3, 10, 5, 10, 1, 14, 3, 14, 5, 14)),
    ],
)
def test_structured_meshes_have_x_last(kind, layout, items):
    geometry = f'<Geometry GeometryType="{layout}">{items}</Geometry>'
    mesh = source(f'TopologyType="{kind}" Dimensions="2 3"', "", geometry, "Cell")
    assert positions_of(read_mesh(mesh)).tolist() == [[2, 12, 0], [4, 12, 0]]
    if kind != "2DSMesh":
        assert list(map(np.ndarray.tolist, regular_axes(mesh))) == [[12], [2, 4]]


@pytest.mark.parametrize(
    ("kind", "cells", "says"),
    [
        ("Triangle", (0, 1, 4), "outside 0 to 3"),
        ("Triangle", (0, 1, -1), "outside 0 to 3"),
        ("Mixed", (4, 0, 1), "ends within a cell"),
        ("Mixed", (99, 0, 1), "cell type 99"),
        ("Blob", (0, 1, 2), "'blob'"),
    ],
)
def test_refusals(kind, cells, says):
    with pytest.raises(SdmdError, match=says):
        read_mesh(source(f'Type="{kind}"', item(*cells)))
