"""What plot and export make of meshes, --points, --show, units and names."""

import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import pyvista
import xarray
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from sdmd_cli import SdmdError
from sdmd_cli.commands.group import cli
from sdmd_cli.output.plotting import drawing as figure_module
from sdmd_cli.sources.formats.vtk import worker
from tests.cli import drawn, modes, save_h5, titled

XY = np.stack(np.meshgrid(np.arange(-3.0, 9), np.arange(-3.0, 4)), -1).reshape(-1, 2)
XY = XY[XY.any(axis=1)]
ALONE = "--no-summary", "--modes", 0


def here(*arguments):
    cli.main(list(map(str, arguments)), standalone_mode=False)


def wave(shape, frequency=0.1):
    """Its first mode is `shape`, but for a factor."""
    return np.multiply.outer(np.exp(2j * np.pi * frequency * np.arange(12)), shape)


def linear(xy):
    return xy[..., 0] + 20 + 3j * xy[..., 1]


def run_on_points(*options):
    u = linear(XY)[:, None] * [1, -2, 1e-17]
    np.save("xyz.npy", np.insert(XY, 1, 0.5, axis=1))
    here("run", save_h5("a.h5", u=wave(u)), "-q", *options)
    return np.linalg.norm(u)


def run_on_a_mesh():
    """A square of two triangles, with p on its nodes and q on its cells."""
    xy = np.array([[0, 0], [2, 0], [2, 1], [0, 1.0]])
    save_h5("mesh.h5", xy=xy, cells=[[0, 1, 2], [0, 2, 3]])
    save_h5("a.h5", p=wave(linear(xy)), q=wave([1, -1]))
    item = '<DataItem Format="HDF">{}</DataItem>'.format
    steps = "".join(
        f'<Grid><Time Value="{t}"/><Attribute Name="p">{item(f"a.h5:/p|{t} 0:1 1:1 4")}</Attribute>'
        f'<Attribute Name="q" Center="Cell">{item(f"a.h5:/q|{t} 0:1 1:1 2")}</Attribute></Grid>'
        for t in range(12)
    )
    Path("a.xdmf").write_text(
        f'<Xdmf><Domain><Topology Type="Triangle">{item("mesh.h5:/cells")}</Topology>'
        f'<Geometry Type="XY">{item("mesh.h5:/xy")}</Geometry>'
        f'<Grid CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
    )
    here("run", "a.xdmf", "-d", "p", "-d", "q", "-q")
    return np.linalg.norm([*linear(xy), 1, 1])


def picture(axes):
    """The pixels, and their positions."""
    image, (left, right, low, high) = axes.images[0].get_array(), axes.images[0].get_extent()
    y, x = (np.indices(image.shape) + 0.5) / np.reshape(image.shape, (2, 1, 1))
    return image.filled(np.nan), np.stack([left + x * (right - left), low + y * (high - low)], -1)


def title_of(axes):
    return " ".join(axes.get_title("left").split())


@matplotlib.rc_context(figure_module.STYLE)  # the ticks depend on the font's size
def assert_tidy(figure):
    """Nothing is cut off or overlaps, and maps without a remark have their true shape."""
    boxes = [each.get_tightbbox() for each in figure.axes + figure.texts + figure.legends]
    for at, box in enumerate(boxes):
        assert figure.bbox.padded(1).contains(*box.p0) and figure.bbox.padded(1).contains(*box.p1)
        assert not any(box.padded(-1).overlaps(other) for other in boxes[:at])
    for axes in (each for each in figure.axes if each.images and not figure.texts):
        scale = np.diag(axes.transData.get_matrix())
        assert scale[0] == pytest.approx(scale[1], rel=0.02)


def test_points_give_a_map_with_a_hole_and_without_the_rounding(capsys):
    norm = run_on_points()
    figure = drawn(*ALONE, "--points", "xyz.npy", "--show", "imag,phase", "--show", "magnitude")
    assert "u[2] is left out" in capsys.readouterr().err and len(figure.axes) == 6
    parts = [(np.imag, "Im φ (‖φ‖ = 1)"), (np.angle, "arg φ (rad)"), (abs, "|φ| (‖φ‖ = 1)")]
    for axes, (take, label) in zip(figure.axes[3:], parts, strict=True):
        image, xy = picture(axes)
        distance = abs(xy).sum(axis=-1)
        assert np.isnan(image[distance < 0.99]).all()
        found, expected = image[distance > 1.01], take(-2 * linear(xy) / norm)[distance > 1.01]
        np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * expected), atol=1e-9)
        assert axes.child_axes[0].get_ylabel() == label and title_of(axes).endswith("u[1]")
    assert (figure.axes[3].get_xlabel(), figure.axes[3].get_ylabel()) == ("x", "z")
    assert_tidy(figure)


def test_points_follow_a_selection_and_masked_ones_are_grey():
    np.save("mask.npy", (XY != [5, 1]).any(axis=1))
    run_on_points("--select", "::-1,::2", "--mask", "mask.npy")
    (axes,) = drawn(*ALONE, "--points", "xyz.npy").axes
    image, xy = picture(axes)
    assert np.nanmean(image[:, -5:]) > np.nanmean(image[:, :5])
    np.testing.assert_allclose(xy[axes.images[1].get_array() == 1].mean(axis=0), [5, 1], atol=0.05)


def test_weak_fields_stay_and_leading_components_are_found(capsys):
    u = np.outer([1, 1e-6], linear(XY))
    save_h5("a.h5", u=wave(u), n=wave(1e-13 * linear(XY)), points=XY.T)
    here("run", "a.h5", "-d", "u", "-d", "n", "-q")
    first, second, _ = (picture(axes)[0] for axes in drawn(*ALONE, "--points", "a.h5").axes)
    np.testing.assert_allclose(second, 1e-6 * first)
    assert "left out" not in capsys.readouterr().err


def test_an_xdmf_mesh_needs_no_vtk_and_its_loss_is_told(monkeypatch, capsys):
    monkeypatch.setattr(worker, "call", None)
    norm = run_on_a_mesh()
    (nodes, xy), (cells, _) = map(picture, drawn(*ALONE).axes)
    np.testing.assert_allclose(nodes, linear(xy).real / norm, atol=0.02)
    side = xy @ [1, -2]
    np.testing.assert_allclose(
        cells[abs(side) > 1e-9], np.sign(side[abs(side) > 1e-9]) / norm, 0.01
    )
    here("export", "-o", "m.nc")
    with xarray.open_dataset("m.nc") as file:
        assert file["p_real"].x.values.tolist() == [0, 2, 2, 0]
        np.testing.assert_allclose(file["q_real"].y_, [1 / 3, 2 / 3])
    Path("mesh.h5").unlink()
    capsys.readouterr()
    assert drawn(*ALONE).axes[0].get_lines()
    said = capsys.readouterr().err
    assert "--points" in said and "mesh.h5, which is gone" in said


@pytest.mark.parametrize("suffix", ["xdmf", "vtu"])
def test_export_on_points_opens_in_pyvista(suffix, capsys):
    run_on_points()
    here("export", "-o", f"line.{suffix}")
    assert "as a line of points" in capsys.readouterr().err
    assert pyvista.read(f"line.{suffix}").n_points == len(XY)
    np.save("space.npy", np.random.default_rng(0).random((len(XY), 3)))
    for name, area in ("xyz", 11 * 6 - 2), ("space", 0):
        here("export", "-o", f"{name}.{suffix}", "--points", f"{name}.npy")
        grid = pyvista.read(f"{name}.{suffix}")
        np.testing.assert_array_equal(grid.points, np.load(f"{name}.npy"))
        np.testing.assert_allclose(
            grid["u_mode0_imag"], modes("a.sdmd")["modes/u"][0].imag, 0, 1e-15
        )
        assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx(area)
    assert "line of points" not in capsys.readouterr().err


def test_netcdf_has_the_points_and_bad_ones_are_refused():
    run_on_points()
    here("export", "-o", "m.nc", "--points", "xyz.npy")
    with xarray.open_dataset("m.nc") as file:
        found = np.transpose([file["u_real"][name] for name in "xyz"])
    np.testing.assert_array_equal(found, np.load("xyz.npy"))
    for points, says in (XY[1:], "has 82 points"), (XY * np.nan, "NaN"), (np.eye(83), "a row of x"):
        np.save("bad.npy", points)
        with pytest.raises(SdmdError, match=says):
            here("plot", "--points", "bad.npy")
    with pytest.raises(SdmdError, match="would replace the input"):
        here("export", "-o", "m.nc", "--overwrite", "--points", save_h5("m.nc", points=XY))


@pytest.mark.parametrize("frequency", [0.1, -0.1])
def test_a_gif_follows_the_record_on_one_colour_scale(frequency, monkeypatch):
    monkeypatch.setattr(figure_module, "FRAMES", 4)
    shape = np.exp(0.7j * np.arange(60)).reshape(6, 10)
    here("run", save_h5("a.h5", u=5 + wave(shape, frequency)), "-q")
    frames, draw = [], FigureCanvasAgg.draw

    def record(canvas):
        (mesh,) = canvas.figure.axes[0].collections
        frames.append((mesh.get_array().copy(), mesh.get_clim()))
        draw(canvas)

    monkeypatch.setattr(FigureCanvasAgg, "draw", record)
    here("plot", "-o", "a.gif", "--dpi", 30)
    with Image.open("a.gif") as gif:
        assert gif.n_frames == len(frames) == 4
    for number, (values, limits) in enumerate(frames):
        later = shape * np.exp(2j * np.pi * frequency * number / 4 / abs(frequency))
        np.testing.assert_allclose(values, later.real / 60**0.5, atol=1e-9)
        np.testing.assert_allclose(limits, np.array([-1, 1]) / 60**0.5)
    for chosen, says in ("0", "does not oscillate"), ("0,1", "one mode"):
        with pytest.raises(SdmdError, match=says):
            here("plot", "-o", "b.gif", "--modes", chosen)


def test_the_default_name_replaces_only_sdmds_own_figure():
    here("run", save_h5("a.h5", u=wave([1, 2, 3])), "-o", "run.2.sdmd", "-q")
    quick = "--no-summary", "--dpi", 20
    for result in [], ["run.2.sdmd/modes.h5"]:
        here("plot", *result, *quick)
    with pytest.raises(SdmdError, match="--overwrite"):
        here("plot", "-o", "run.2.png", *quick)
    shutil.copytree("run.2.sdmd", "copy")
    shutil.copy("run.2.png", "copy.png")
    with Image.open("copy.png") as image:
        image.save("run.2.png")
    for result in "run.2.sdmd", "copy":
        with pytest.raises(SdmdError, match="--overwrite"):
            here("plot", result, *quick)


def test_axes_and_titles_carry_units_and_names_stay_text(capsys):
    coordinates = {
        "time": ("time", 876.6 * np.arange(12), {"units": "hours since 2000-01-01"}),
        "z$_$": ("z$_$", np.arange(4.0), {"units": "m"}),
        "x": ("x", np.arange(9.0), {"units": "$\\k{m$"}),
    }
    data = wave(np.exp(1j * np.arange(36)).reshape(4, 9)).real
    xarray.Dataset({"温度": (list(coordinates), data)}, coordinates).to_netcdf("a.nc")
    here("run", "a.nc", "-q")
    figure = drawn()
    axes, spectrum = figure.axes[-1], titled(figure, "Spectrum")
    assert title_of(axes) == "Mode 0, f = 1 cycles per year, period 1 years, neutral: 温度"
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x ($\\k{m$)", "z$_$ (m)")
    assert spectrum.get_xlabel() == "frequency f (cycles per year)"
    assert spectrum.collections[1].get_offsets()[0, 0] == pytest.approx(1)
    assert "Glyph" not in capsys.readouterr().err


def run_on_netcdf(values, dimensions, **coordinates):
    field = ("time", *dimensions), wave(values).real
    xarray.Dataset({"u": field}, {"time": np.arange(12.0), **coordinates}).to_netcdf("a.nc")
    here("run", "a.nc", "-q")
    here("export", "-o", "m.vtu", "--modes", 0)
    return pyvista.read("m.vtu")


@pytest.mark.parametrize("extra", [(), ("level",)], ids=["plane", "one level"])
def test_a_curvilinear_grid_with_index_coordinates_is_drawn_where_it_is_exported(extra):
    j, i = np.indices((9, 14))
    xy = np.stack([100 + 2 * i + j, 30 + j + 0.05 * i**2], axis=-1)
    added = (None,) * len(extra)
    on_map = {n: ((*extra, "j", "i"), xy[..., at][added]) for at, n in enumerate(["lon", "lat"])}
    grid = run_on_netcdf(linear(xy)[added], (*extra, "j", "i"), j=range(9), i=range(14), **on_map)
    np.testing.assert_allclose(grid.points[:, :2], xy.reshape(-1, 2))
    (axes,) = drawn(*ALONE).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("lon", "lat")
    image, pixels = picture(axes)
    factor = (grid["u_mode0_real"][0] + 1j * grid["u_mode0_imag"][0]) / linear(xy)[0, 0]
    inside = np.isfinite(image)
    assert inside.mean() == pytest.approx(0.25, abs=0.01)  # its area, over that of its box
    np.testing.assert_allclose(image[inside], (factor * linear(pixels)).real[inside], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "stored", "expected"),
    [
        ("x", np.arange(20_001) / 8, np.arange(20_001) / 8),
        ("lon", [340, 350, 0, 10, 20], [340, 350, 360, 370, 380]),
    ],
    ids=["long", "wrapped"],
)
def test_a_line_is_drawn_at_a_coordinate_that_the_run_did_not_keep(name, stored, expected, capsys):
    grid = run_on_netcdf(np.exp(1j * np.array(expected) / 300), [name], **{name: stored})
    np.testing.assert_array_equal(grid.points[:, 0], expected)
    (axes,) = drawn(*ALONE).axes
    x, y = axes.get_lines()[0].get_data()
    assert axes.get_xlabel() == name and (x[0], x[-1]) == (expected[0], expected[-1])
    np.testing.assert_allclose(y, np.interp(x, expected, grid["u_mode0_real"]), atol=1e-12)
    assert "index" not in capsys.readouterr().err
    Path("a.nc").unlink()
    assert drawn(*ALONE).axes[0].get_xlabel() == f"{name} (index)"
    assert "drawn against its indices" in capsys.readouterr().err


def test_real_cylinder(real_data):
    here("run", real_data / "cylinder_re100/U.npy", "--dt", 0.1, "--rank", 7, "-q")
    figure = drawn(
        "--points", real_data / "cylinder_re100/points.npy", "--no-summary", "--modes", 1
    )
    image, xy = picture(figure.axes[1])
    radius = np.hypot(*xy.T).T
    assert np.isnan(image[radius < 0.3]).all() and np.isfinite(image[radius > 1.1]).all()
    assert title_of(figure.axes[1]) == "Mode 1, f = 0.1638, neutral: field[1]"


@pytest.mark.parametrize(
    ("path", "fields", "ending", "filled"),
    [
        ("dolfinx/diffusion.xdmf", ["uh"], "uh", (1, 1)),
        ("openfoam/case.foam", ["U", "p"], "p", (1, 1)),
        ("exodus/mug.e", ["convected"], "convected, y = 0", (0.1, 0.2)),
        ("nemo", ["tos"], "tos", (0.6, 0.7)),
    ],
)
def test_real_meshes(real_data, path, fields, ending, filled, capsys):
    here("run", real_data / path, *(f"--dataset={name}" for name in fields), "-q")
    figure = drawn(*ALONE, "-v")
    assert title_of(figure.axes[-1]).endswith(f": {ending}")
    assert filled[0] <= np.isfinite(picture(figure.axes[-1])[0]).mean() <= filled[1]
    assert "While drawing" not in capsys.readouterr().err
    assert_tidy(figure)


def test_real_sea_temperature(real_data):
    here("run", real_data / "sea_temperature/ostia_monthly.nc", "--rank", 25, "-q")
    figure = drawn("--modes", 1, "--no-summary")
    assert "cycles per year, period 1.00" in title_of(figure.axes[-1])
    assert [text.get_text() for text in figure.texts] == ["Vertical scale ×4.3."]
    assert_tidy(figure)


def test_real_opengeosys_mesh_is_exported(real_data):
    here("run", *(real_data / "opengeosys").glob("*.xdmf"), "-d", "temperature", "-q")
    for name in "m.vtu", "m.xdmf":
        here("export", "-o", name)
        assert pyvista.read(name).compute_cell_sizes()["Area"].sum() == pytest.approx(200)
