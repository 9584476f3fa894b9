"""What needs the mesh: --weights volume, and export to VTU."""

from pathlib import Path

import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFWriter

from sdmd_cli import SdmdError
from sdmd_cli.commands.group import cli
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.run.weights import read_multiplier
from sdmd_cli.sources.protocol import ReadOptions
from tests.cli import modes, save_h5
from tests.sources import solver_cases as cases
from tests.sources.netcdf import opened
from tests.sources.vtk_files import (
    STEPS,
    VOLUMES,
    X,
    Y,
    add,
    pvd,
    read_vtu,
    series,
    step,
    through,
    wave,
    write,
)


def here(*arguments):
    """In this process, whose worker has VTK loaded already."""
    cli.main([*map(str, arguments), "-q", "--overwrite"], standalone_mode=False)


def exported(*arguments):
    here("run", *arguments, "-o", "result")
    here("export", "result", "-o", "modes.vtu")
    return read_vtu("modes.vtu")


def mode_of(name):
    return modes("result")[f"modes/{name}"][0]


def weights(path, *names, given=("volume",), select=None):
    contents = opened(path, datasets=names, select=select).contents
    settings = StreamOptions(ReadOptions((path,), select=select), None, weights=given)
    return read_multiplier(settings, contents.fields, range(contents.n_points)) ** 2


def volumes(grid):
    return vtk_to_numpy(through(vtkCellSizeFilter(), grid).GetCellData().GetArray("Volume"))


def vtkhdf():
    Path("out").mkdir()
    for number in range(STEPS):
        writer = vtkHDFWriter(file_name=f"out/s{number}.vtkhdf")
        writer.SetInputData(step(number))
        writer.Write()
    return "out"


def xdmf():
    arrays = {f"p{number}": values for number, values in enumerate(cases.P)}
    save_h5("data.h5", points=cases.POINTS, cells=cases.BOXES, **arrays)
    item = '<DataItem Format="HDF" Dimensions="{}" NumberType="{}">data.h5:/{}</DataItem>'.format
    steps = "".join(
        f'<Grid><Time Value="{at}"/><Topology TopologyType="Hexahedron" NumberOfElements="4">'
        f"{item('4 8', 'Int', 'cells')}</Topology><Geometry>{item('20 3', 'Float', 'points')}"
        f'</Geometry><Attribute Name="p" Center="Cell">{item(4, "Float", name)}</Attribute></Grid>'
        for at, name in enumerate(arrays)
    )
    collection = f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
    Path("data.xdmf").write_text(f"<Xdmf><Domain>{collection}</Domain></Xdmf>")
    return "data.xdmf"


@pytest.mark.parametrize("ending", ["vtu", "vtr", "vts", "vtp", "vti"])
def test_weights_are_the_cells_sizes_and_the_points_shares(ending):
    path = pvd(series(ending))
    dx, dy = (np.full(3, 2), np.ones(2)) if ending == "vti" else (np.diff(X), np.diff(Y))
    depth, layers = (1, 1) if ending == "vtp" else (0.5, 2)
    shares = np.outer(np.convolve(dy, [0.5, 0.5]), np.convolve(dx, [0.5, 0.5])) * depth / layers
    expected = [*(depth * np.outer(dy, dx)).ravel(), *np.tile(shares.ravel(), layers).repeat(3)]
    assert np.allclose(weights(path, "p", "u"), expected)


@pytest.mark.parametrize(
    ("ending", "layers", "mirror"), [("vti", 2, 1), ("vti", 2, -1), ("vti", 1, 1), ("vtu", 2, 1)]
)
def test_a_rotated_image_keeps_the_sizes_of_its_cells(ending, layers, mirror):
    cos, sin = np.cos(0.5), np.sin(0.5)
    for number in range(STEPS):
        data = model.vtkImageData(dimensions=(4, 3, layers), spacing=(2, 3, 0.5))
        data.SetDirectionMatrix(cos, -sin, 0, sin, cos, 0, 0, 0, mirror)
        add(data.GetCellData(), p=wave(6)[number])
        data = through(vtkAppendFilter(), data) if ending == "vtu" else data
        write(f"out/s{number}.{ending}", data)
    measure, size = ("Volume", 3) if layers == 2 else ("Area", 6)
    assert np.allclose(weights("out", "p"), size)
    sizes = through(vtkCellSizeFilter(), exported("out")[0]).GetCellData().GetArray(measure)
    assert np.allclose(vtk_to_numpy(sizes), size)


def test_weights_follow_a_selection_and_give_way_to_a_file():
    path = pvd(series())
    assert np.allclose(weights(path, "p", select="::-2"), VOLUMES[::-2])
    np.save("w.npy", np.full(24, 3.0))
    assert np.allclose(weights(path, "p", "u", given=("volume", "w.npy")), [*VOLUMES, *[3] * 72])
    Path("w.npy").rename("volume")
    assert np.allclose(weights(path, "u"), 3)


def test_weights_need_a_mesh():
    np.save("a.npy", wave(5))
    with pytest.raises(SdmdError, match="--weights volume needs the cells of"):
        weights("a.npy")


@pytest.mark.parametrize(("make", "sizes"), [(vtkhdf, VOLUMES), (xdmf, cases.WIDTHS)])
def test_vtkhdf_and_xdmf_have_meshes_too(make, sizes):
    path = make()
    assert np.allclose(weights(path, "p"), sizes)
    grid, arrays = exported(path, "-d", "p")
    assert np.allclose(volumes(grid), sizes)
    assert np.allclose(arrays["p_mode0_imag"], mode_of("p").imag)


@pytest.mark.parametrize("ending", ["vtu", "vtr", "vts"])
def test_modes_lie_on_the_points_and_cells_of_one_mesh(ending):
    grid, arrays = exported(pvd(series(ending)), "-d", "u", "-d", "p", "--weights", "volume")
    assert np.allclose(volumes(grid), VOLUMES) and grid.GetCellData().HasArray("p_mode0_real")
    assert np.allclose(arrays["u_mode0_real"], mode_of("u").real.reshape(24, 3))
    assert np.allclose(arrays["p_mode0_magnitude"], abs(mode_of("p")).ravel())


def test_fields_on_other_blocks_are_set_side_by_side():
    grid, arrays = exported(cases.exodus(), "-d", "p", "-d", "q")
    assert np.allclose(volumes(grid), [*cases.WIDTHS, *cases.WIDTHS[2:]])
    assert np.allclose(arrays["q_mode0_real"], [*[np.nan] * 4, *mode_of("q").real], equal_nan=True)


def test_a_vector_on_a_second_grid_starts_after_the_first_grids_points():
    u, v = wave(20).reshape(-1, 4, 5), wave(144).reshape(-1, 8, 9, 2)
    _, arrays = exported(save_h5("a.h5", u=u, v=v), "-d", "u", "-d", "v")
    found = arrays["v_mode0_real"]
    assert np.isnan(found[:20]).all()
    np.testing.assert_allclose(found[20:], mode_of("v").real.reshape(72, 2), atol=1e-15)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_grids_cells_are_not_inside_out_if_an_axis_falls(sense):
    axes = {"x": np.arange(6.0), "y": sense * np.arange(5.0), "z": np.arange(4.0)}
    grid, _ = exported(save_h5("a.h5", u=wave(120).reshape(-1, 4, 5, 6), **axes), "--time-axis", 0)
    np.testing.assert_allclose(volumes(grid), 1)


def test_concave_polyhedra_keep_their_faces_and_volumes():
    outline = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    faces = [[5, 4, 3, 2, 1, 0], [*range(6, 12)]]
    faces += [[a, (a + 1) % 6, (a + 1) % 6 + 6, a + 6] for a in range(6)]
    stream = [len(faces), *(n for face in faces for n in (len(face), *face))]

    def part(number, height):
        corners = np.array([(x, y, z) for z in (0, height) for x, y in outline], float)
        grid = model.vtkUnstructuredGrid()
        grid.SetPoints(vtkPoints(data=numpy_to_vtk(corners, deep=True)))
        grid.InsertNextCell(model.VTK_TETRA, 4, [0, 1, 5, 6])
        ids = vtkIdList()
        for value in stream:
            ids.InsertNextId(value)
        grid.InsertNextCell(model.VTK_POLYHEDRON, ids)
        add(grid.GetCellData(), p=wave(2)[number])
        return write(f"out/s{number}_{height}.vtu", grid)

    path = pvd([[part(number, 1), part(number, 2)] for number in range(STEPS)])
    assert np.allclose(weights(path, "p"), [2 / 3, 3, 4 / 3, 6])
    grid, _ = exported(path)
    grid.GetFaceStream(3, ids := vtkIdList())
    shifted = [len(faces), *(n for face in faces for n in (len(face), *(12 + np.array(face))))]
    assert [ids.GetId(at) for at in range(ids.GetNumberOfIds())] == shifted


def test_a_regular_grid_needs_no_mesh_and_names_stay_text():
    name = 'a<b>&"c'
    save_h5("data.h5", **{name: wave(2, 3, 4)}, z=[0, 0.5], y=Y, x=X)
    grid, arrays = exported("data.h5", "-d", name)
    assert np.allclose(volumes(grid), VOLUMES)
    assert np.allclose(arrays[f"{name}_mode0_real"], mode_of(name).real.ravel())


def test_a_selection_of_components_keeps_the_mesh_and_one_of_points_does_not():
    path = pvd(series())
    assert exported(path, "-d", "u", "--select", ":,:2")[1]["u_mode0_real"].shape == (24, 2)
    with pytest.raises(SdmdError, match="--select left u on only a part of its mesh"):
        exported(path, "-d", "u", "--select", "::-1")


def test_export_says_what_became_of_the_mesh():
    files = series()
    exported("out", "-d", "p")
    with pytest.raises(SdmdError, match=r"XDMF would lose the mesh .* export to m.vtu"):
        here("export", "result", "-o", "m.xdmf")
    with pytest.raises(SdmdError, match="would replace the input"):
        here("export", "result", "-o", files[1])
    write(files[0], step(0, x=2 * X))
    with pytest.raises(SdmdError, match=r"step8.vtu no longer has the mesh"):
        here("export", "result", "-o", "m.vtu")
    Path(files[0]).unlink()
    with pytest.raises(SdmdError, match=r"step8.vtu, which is gone"):
        here("export", "result", "-o", "m.vtu")
    assert not list(Path().glob("*m.vtu*"))


def test_vtk_opens_the_modes_of_the_real_cavity(real_data):
    grid, arrays = exported(real_data / "openfoam", "-d", "U", "--weights", "volume")
    assert grid.GetNumberOfCells() == 400 and np.allclose(volumes(grid), 2.5e-7, 1e-4, 0)
    assert np.allclose(arrays["U_mode0_real"], mode_of("U").real)
