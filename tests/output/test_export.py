"""The export as VTK's own reader sees it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from tests.cli import modes, save_h5, sdmd
from tests.reference import waves
from tests.sources.vtk_files import STEPS, add, read_vtu, wave, write


def exported(*arguments, options=()):
    sdmd("run", *arguments, "-o", "out")
    sdmd("export", "out", "-o", "view/modes.xdmf", *options)
    Path("view").rename("moved")
    reader = vtkXdmfReader()
    reader.SetFileName("moved/modes.xdmf")
    reader.Update()
    return reader.GetOutputDataObject(0)


def points_of(grid):
    return np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])


def complex_mode(data, name):
    real, imag, magnitude = (
        vtk_to_numpy(data.GetArray(f"{name}_mode1_{part}"))
        for part in ("real", "imag", "magnitude")
    )
    np.testing.assert_allclose(magnitude, np.hypot(real, imag), rtol=1e-15)
    return real + 1j * imag


def snapshots(*shape):
    return waves(int(np.prod(shape)), 30).reshape(30, *shape)


@pytest.mark.parametrize("shape", [(17,), (9, 14), (3, 4, 5), (190, 1, 200)], ids=str)
def test_values_lie_at_their_indices(shape):
    grid = exported(save_h5("a.h5", **{"a<b&c": snapshots(*shape)}))
    expected = modes("out")["modes/a<b&c"][1].squeeze()
    index = tuple(points_of(grid).astype(int).T[: expected.ndim][::-1])
    assert len(index[0]) == expected.size
    np.testing.assert_allclose(
        complex_mode(grid.GetPointData(), "a<b&c"), expected[index], atol=1e-15
    )


def test_stretched_grid_with_vector_components():
    x, y = np.arange(14.0) ** 2, -np.sqrt(np.arange(9.0))
    save_h5("a.h5", u=snapshots(9, 14, 2), v=snapshots(3, 9, 14), x=x, y=y)
    grid = exported("a.h5", "-d", "u", "-d", "v")
    result = modes("out")
    np.testing.assert_array_equal(
        points_of(grid)[:, :2], np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    )
    found = complex_mode(grid.GetPointData(), "u")[:, :2]
    np.testing.assert_allclose(found, result["modes/u"][1].reshape(-1, 2), atol=1e-15)
    found = complex_mode(grid.GetPointData(), "v2")
    np.testing.assert_allclose(found, result["modes/v"][1, 2].ravel(), atol=1e-15)


def test_input_mesh_with_node_and_cell_fields():
    points = np.random.default_rng(0).random((12, 2))
    cells = np.arange(10)[:, None] + np.arange(3)
    steps = {
        f"{n}{t}": v for n, size in [("n", 12), ("c", 10)] for t, v in enumerate(snapshots(size))
    }
    save_h5("a.h5", points=points, cells=cells, **steps)
    grids = "".join(
        f'<Grid><Time Value="{t}"/>'
        f'<Attribute Name="p">'
        f'<DataItem Dimensions="12" Format="HDF">a.h5:/n{t}</DataItem></Attribute>'
        '<Attribute Name="q" Center="Cell">'
        f'<DataItem Dimensions="10" Format="HDF">a.h5:/c{t}</DataItem></Attribute></Grid>'
        for t in range(30)
    )
    Path("a.xdmf").write_text(
        '<Xdmf><Domain><Grid Name="mesh"><Topology TopologyType="Triangle" NumberOfElements="10">'
        '<DataItem Dimensions="10 3" NumberType="Int" Format="HDF">a.h5:/cells</DataItem>'
        '</Topology><Geometry GeometryType="XY">'
        '<DataItem Dimensions="12 2" Format="HDF">a.h5:/points</DataItem>'
        f'</Geometry></Grid><Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'
        "</Domain></Xdmf>"
    )
    grid = exported("a.xdmf", "-d", "p", "-d", "q")
    np.testing.assert_array_equal(points_of(grid)[:, :2], points)
    np.testing.assert_array_equal(
        vtk_to_numpy(grid.GetCells().GetConnectivityArray()), cells.ravel()
    )
    for data, name in (grid.GetPointData(), "p"), (grid.GetCellData(), "q"):
        np.testing.assert_allclose(
            complex_mode(data, name), modes("out")[f"modes/{name}"][1], atol=1e-15
        )


def test_dolfinx_mesh(real_data):
    grid = exported(real_data / "dolfinx/diffusion.xdmf")
    assert (grid.GetNumberOfPoints(), grid.GetNumberOfCells()) == (2601, 5000)
    found = vtk_to_numpy(grid.GetPointData().GetArray("uh_mode0_real"))
    np.testing.assert_allclose(found, modes("out")["modes/uh"][0, :, 0].real, atol=1e-15)


def test_named_axes_run_their_own_way():
    x, y = np.arange(9.0) ** 2, np.arange(14.0) - 3
    grid = exported(save_h5("a.h5", u=snapshots(9, 14), x=x, y=y))
    expected = np.stack(np.meshgrid(x, y, [0], indexing="ij"), -1).reshape(-1, 3)
    np.testing.assert_array_equal(points_of(grid), expected)
    found = complex_mode(grid.GetPointData(), "u")
    np.testing.assert_allclose(found, modes("out")["modes/u"][1].ravel(), atol=1e-15)


@pytest.mark.parametrize(
    "item",
    [
        '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="points"]</DataItem>',
        '<DataItem Dimensions="12 3" Format="HDF5">a.h5:/moving|1 0 0:1 1 1:1 12 3:2 12 3'
        "</DataItem>",
    ],
    ids=["reference", "slab"],
)
def test_mesh_that_is_given_indirectly(item):
    points = np.random.default_rng(0).random((12, 3))
    save_h5("a.h5", points=points, moving=[0 * points, points], u=snapshots(12))
    grids = "".join(
        f'<Grid><Time Value="{t}"/><Topology TopologyType="3DSMesh" Dimensions="1 3 4"/>'
        f'<Geometry GeometryType="XYZ">{item}</Geometry><Attribute Name="u">'
        f'<DataItem Dimensions="1 3 4" Format="HDF">a.h5:/u|{t} 0:1 1:1 12:30 12</DataItem>'
        "</Attribute></Grid>"
        for t in range(30)
    )
    Path("a.xdmf").write_text(
        '<Xdmf><Domain><DataItem Name="points" Dimensions="12 3" Format="HDF">a.h5:/points'
        f'</DataItem><Grid CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>'
    )
    np.testing.assert_array_equal(points_of(exported("a.xdmf")), points)


def test_mixed_cells_and_vectors_as_opengeosys_declares_them():
    cells = [2, 2, 0, 1, 4, 0, 1, 2, 5, 0, 1, 2, 3]
    save_h5("a.h5", points=np.eye(12, 3), cells=cells, u=snapshots(12, 2))
    grids = "".join(
        f'<Grid><Time Value="{t}"/><Attribute Name="u" Type="None">'
        f'<DataItem Dimensions="12 2" Format="HDF">a.h5:/u|{t} 0 0:1 1 1:1 12 2:30 12 2'
        "</DataItem></Attribute></Grid>"
        for t in range(30)
    )
    Path("a.xdmf").write_text(
        '<Xdmf><Domain><Topology Type="Mixed" Dimensions="13">'
        '<DataItem Dimensions="13" DataType="Int" Format="HDF">a.h5:/cells</DataItem></Topology>'
        '<Geometry><DataItem Dimensions="12 3" Format="HDF">a.h5:/points</DataItem></Geometry>'
        f'<Grid CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>'
    )
    grid = exported("a.xdmf")
    assert grid.GetNumberOfCells() == 3
    found = vtk_to_numpy(grid.GetPointData().GetArray("u_mode1_real"))
    np.testing.assert_allclose(found[:, :2], modes("out")["modes/u"][1].real, atol=1e-15)


def assert_a_scalar_for_each(data, count):
    expected = modes("out")["modes/s"][1].reshape(-1, count)
    found = np.stack([complex_mode(data, f"s{i}") for i in range(count)], axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-15)
    with h5py.File("moved/modes.xdmf.h5") as file:
        assert file["field0/mode1/real"].shape[-1] == count


@pytest.mark.parametrize(("count", "on_points"), [(4, False), (6, True), (9, False)])
def test_many_components_stay_on_their_points(count, on_points):
    np.save("p.npy", np.random.default_rng(0).random((330, 2)))
    path = save_h5("a.h5", s=snapshots(*[330] if on_points else [11, 3, 10], count))
    grid = exported(path, options=["--points", "p.npy"] * on_points)
    assert_a_scalar_for_each(grid.GetPointData(), count)


@pytest.mark.parametrize(
    ("topology", "center", "shape"),
    [
        ('Type="Polyvertex" NumberOfElements="24" NodesPerElement="1"', "Node", (24, 4)),
        ('Type="3DSMesh" Dimensions="2 3 4"', "Node", (2, 3, 4, 2, 2)),
        ('Type="3DSMesh" Dimensions="2 3 4"', "Cell", (6, 4)),
    ],
)
def test_a_matrix_of_the_input_stays_on_its_mesh(topology, center, shape):
    steps = {f"s{t}": values for t, values in enumerate(snapshots(*shape))}
    save_h5("a.h5", points=np.random.default_rng(0).random((24, 3)), **steps)
    grids = "".join(
        f'<Grid><Time Value="{t}"/><Topology {topology}/><Geometry>'
        '<DataItem Dimensions="24 3" Format="HDF">a.h5:/points</DataItem></Geometry>'
        f'<Attribute Name="s" AttributeType="Matrix" Center="{center}"><DataItem Format="HDF" '
        f'Dimensions="{" ".join(map(str, shape))}">a.h5:/s{t}</DataItem></Attribute></Grid>'
        for t in range(30)
    )
    Path("a.xdmf").write_text(
        f'<Xdmf><Domain><Grid CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>'
    )
    grid = exported("a.xdmf")
    assert_a_scalar_for_each(grid.GetPointData() if center == "Node" else grid.GetCellData(), 4)


def in_both_formats(*arguments):
    """The points of u in XDMF, which are those in VTU too, and what the export said."""
    grid, said = exported(*arguments), sdmd("export", "out", "-o", "m.vtu").stderr
    for each in grid, read_vtu("m.vtu")[0]:
        found = complex_mode(each.GetPointData(), "u")
        np.testing.assert_allclose(found, modes("out")["modes/u"][1].ravel(), atol=1e-15)
        np.testing.assert_allclose(points_of(each), points_of(grid))
    assert sdmd("export", "out", "-o", "m.xdmf").stderr.splitlines()[:-1] == said.splitlines()[:-1]
    return points_of(grid), said


def save_nc(sizes, **coordinates):
    field = ("time", *sizes), snapshots(*sizes.values())
    xarray.Dataset({"u": field}, {"time": np.arange(30.0), **coordinates}).to_netcdf("a.nc")
    return "a.nc"


def table(*columns):
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 3)


J, I = np.indices((5, 7))  # noqa: E741
LON, LAT, DEPTH = 170 + 3 * I + 4.0 * J, 40 + J + 0.1 * I, np.array([1.0, 5, 20, 50, 90, 200])
ON_MAP = {"lon": (("j", "i"), (LON + 180) % 360 - 180), "lat": (("i", "j"), LAT.T)}


@pytest.mark.parametrize(
    ("sizes", "coordinates", "expected"),
    [
        ({"j": 5, "i": 7}, ON_MAP, table(LON, LAT, 0)),
        ({"j": 5, "i": 7}, ON_MAP | {"j": range(5), "i": range(7)}, table(LON, LAT, 0)),
        ({"d": 6, "j": 5, "i": 7}, ON_MAP | {"d": DEPTH}, table(LON, LAT, DEPTH[:, None, None])),
        ({"n": 35}, {"lon": ("n", LON.ravel()), "lat": ("n", LAT.ravel())}, table(LON, LAT, 0)),
        (
            {"lat": 5, "lon": 7},
            {"lat": range(5), "lon": [330, 340, 350, 0, 10, 20, 30]},
            table(330 + 10 * I, J, 0),
        ),
        ({"x": 20_001}, {"x": np.arange(20_001) / 8}, table(np.arange(20_001) / 8, 0, 0)),
    ],
    ids=["curved", "counted", "deep", "scattered", "wrapped", "long"],
)
def test_coordinates_that_the_run_did_not_keep_are_read(sizes, coordinates, expected):
    points, said = in_both_formats(save_nc(sizes, **coordinates))
    np.testing.assert_allclose(points, expected)
    assert said == "Wrote m.vtu.\n"


def test_a_selection_keeps_its_positions_until_their_file_is_gone():
    points, _ = in_both_formats(save_nc({"j": 5, "i": 7}, **ON_MAP), "--select", "::2,1:")
    np.testing.assert_allclose(points, table(LON[::2, 1:], LAT[::2, 1:], 0))
    Path("a.nc").unlink()
    said = sdmd("export", "out", "-o", "gone.vtu").stderr
    assert "coordinates of u are left out" in said and "lies at its indices" in said


@pytest.mark.parametrize(
    ("coordinates", "says"),
    [({}, "indices; --points"), ({"j": range(5), "i": [3, 1, 4, 15, 9, 2, 6]}, "indices along i;")],
)
def test_a_grid_at_its_indices_gets_a_note(coordinates, says):
    points, said = in_both_formats(save_nc({"j": 5, "i": 7}, **coordinates))
    np.testing.assert_array_equal(points, table(I, J, 0))
    assert f"Note: the grid of u lies at its {says}" in said


@pytest.mark.parametrize("dimensions", [(7, 1, 5), (7, 5, 1), (1, 1, 35)], ids=str)
def test_a_plane_keeps_its_place(dimensions):
    for number in range(STEPS):
        image = vtkImageData(dimensions=dimensions, origin=(0.1, 0.2, 0.3))
        add(image.GetPointData(), u=wave(35)[number])
        write(f"steps/s{number}.vti", image)
    np.testing.assert_allclose(points_of(exported("steps")), points_of(image))
