from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import PathCollection

from sdmd_cli.output.plotting.on_grids import view_along_axes
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import Coordinate, RectilinearGrid
from sdmd_cli.space.grids import Grid
from tests.cli import drawn, modes, refused, save_h5, sdmd, table, titled, without_module
from tests.reference import distance, planted, waves


@pytest.mark.parametrize(
    ("shape", "suffix", "signature"),
    [
        ((40,), "png", b"\x89PNG"),
        ((10, 12, 2), "pdf", b"%PDF"),
        ((5, 8, 9), "svg", b"<?xml"),
        ((), "png", b"\x89PNG"),
    ],
    ids=str,
)
def test_formats_shapes_and_masks(shape, suffix, signature):
    data = waves(int(np.prod(shape)), 30)
    data[:, 1:3] = np.nan
    sdmd("run", save_h5("a.h5", **{"$\\oops{": data.reshape(30, *shape)}))
    assert sdmd("plot", "-o", f"a.{suffix}", "-q").stderr == ""
    assert Path(f"a.{suffix}").read_bytes().startswith(signature)


def test_top_panels_show_the_result():
    np.save("a.npy", waves(60, 90, noise=0.05))
    spectrum = table(sdmd("run", "a.npy", "--rank", 7).stdout)
    figure, stored = drawn(), modes("a.sdmd")

    def points(title):
        marks = [c for c in titled(figure, title).collections if isinstance(c, PathCollection)]
        return np.vstack([each.get_offsets() for each in marks])

    assert distance(points("Eigenvalues") @ [1, 1j], planted((0.031, 0.062, 0.093))) < 2e-2
    assert distance(points("Eigenvalues") @ [1, 1j], stored["eigenvalues"]) < 1e-12
    expected = np.transpose([spectrum["frequency"], spectrum["dominance"]])
    np.testing.assert_allclose(points("Spectrum")[:4], expected)
    np.testing.assert_allclose(points("Singular")[:, 1], stored["singular_values"])


def test_a_plane_shows_the_mode_on_its_coordinates_with_the_mask():
    data = waves(120, 90).reshape(90, 10, 12)
    data[:, 2, 3] = np.nan
    sdmd("run", save_h5("a.h5", u=data, x=np.arange(12) + 100.0, y=np.arange(10) * 2.0))
    axes = titled(drawn("--modes", 3), "Mode 3, f = 0.062")
    (mesh,) = axes.collections
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), modes("a.sdmd")["modes/u"][3].real)
    assert mesh.get_array().mask.sum() == 1
    assert (axes.get_xlim(), axes.get_ylim()) == ((99.5, 111.5), (-1, 19))
    assert mesh.norm.vmax == pytest.approx(np.abs(mesh.get_array()).max(), rel=0.05)


def test_a_line_shows_both_parts_of_the_mode():
    sdmd("run", save_h5("a.h5", u=waves(40, 90)))
    real, imaginary = (line.get_ydata() for line in titled(drawn(), "Mode 1,").get_lines())
    np.testing.assert_allclose(real + 1j * imaginary, modes("a.sdmd")["modes/u"][1], atol=1e-12)


def test_panels_take_the_middle_slice_of_each_component():
    save_h5("a.h5", p=waves(7, 30), u=waves(9 * 8 * 12 * 3, 30).reshape(30, 9, 8, 12, 3))
    sdmd("run", "a.h5", "-d", "p", "-d", "u")
    _, *planes = drawn("--modes", 1, "--no-summary").axes
    for i, axes in enumerate(planes):
        assert " ".join(axes.get_title("left").split()).endswith(f"u[{i}], axis 1 at 4")
        expected = modes("a.sdmd")["modes/u"][1, :, 4, :, i].real
        np.testing.assert_allclose(axes.collections[0].get_array(), expected, atol=1e-14)
    assert len(planes) == 3


def test_an_axis_named_x_lies_along_the_page():
    field = Field("u", (4, 5), (4, 5), RectilinearGrid((Coordinate("x", (0, 1, 2, 4)), None)))
    points = view_along_axes(Grid.of(field)).points
    np.testing.assert_array_equal(points, np.arange(20).reshape(4, 5).T)


def test_refusals():
    sdmd("run", save_h5("a.h5", u=waves()))
    refused("plot", "-o", "a.jpg", says=".png", status=2)
    refused("plot", "-o", "a.png", says="sdmd-cli[plot]", env=without_module("matplotlib"))
    refused("plot", "-o", "a.png", "--shape", "7,9", says="the fields have 300", status=2)
    sdmd("export", "-o", "a.xdmf", "--shape", "15,20")
    assert 'Dimensions="1 15 20"' in Path("a.xdmf").read_text()
