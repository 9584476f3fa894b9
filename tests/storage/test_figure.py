from pathlib import Path

import numpy as np
import pytest

from sdmd_cli.geometry import Coordinate, RectilinearGrid
from sdmd_cli.storage.figure import panels_of
from tests.cli import refused, save_h5, sdmd, without_module
from tests.reference import waves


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


def test_panels_take_the_middle_slice_of_each_component():
    indices = 100 + np.arange(9 * 5 * 12 * 3).reshape(9, 5, 12, 3)
    panels = panels_of("u", indices.shape, None, 100)
    for component, panel in enumerate(panels):
        np.testing.assert_array_equal(panel.points, indices[:, 2, :, component])
    assert len(panels) == 3


def test_an_axis_named_x_lies_along_the_page():
    (panel,) = panels_of("u", (4, 5), RectilinearGrid((Coordinate("x", (0, 1, 2, 4)), None)), 0)
    np.testing.assert_array_equal(panel.points, np.arange(20).reshape(4, 5).T)


def test_refusals():
    sdmd("run", save_h5("a.h5", u=waves()))
    refused("plot", "-o", "a.gif", says=".png", status=2)
    refused("plot", "-o", "a.png", says="sdmd-cli[plot]", env=without_module("matplotlib"))
    refused("plot", "-o", "a.png", "--shape", "7,9", says="the fields have 300", status=2)
    sdmd("export", "-o", "a.xdmf", "--shape", "15,20")
    assert 'Dimensions="1 15 20"' in Path("a.xdmf").read_text()
