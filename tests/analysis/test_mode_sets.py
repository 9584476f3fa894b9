"""DMD, POD, SPOD and tones each make a mode set, and plot and export take any."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from sdmd_cli import SdmdError
from sdmd_cli.analysis.mode_files import ModeFile
from sdmd_cli.commands.group import cli
from tests.cli import drawn, read_h5, refused, save_h5, sdmd, table, titled

RANDOM = np.random.default_rng(0)
SHAPES = RANDOM.normal(size=(3, 30, 2)) @ [1, 1j]
FREQUENCIES, AMPLITUDES = np.array([0.125, 0.0625, 0.3125]), [3, 2, 1]
WAVES = AMPLITUDES * np.exp(2j * np.pi * np.outer(np.arange(160), FREQUENCIES))
DATA = (WAVES @ SHAPES).real + 0.01 * RANDOM.normal(size=(160, 30))
# The file, the summary's title, the start of mode 1's title, and the weight in NetCDF and the file.
KINDS = {
    "dmd": ("a.sdmd/modes.h5", "Spectrum", "Mode 1, f = -0.25", None),
    "pod": ("pod.h5", "POD", "Mode 1, ", ("singular_value", "singular_values")),
    "spod": ("spod.h5", "Spectral POD", "Mode 1, f = 0.125, 100%", None),
    "tones": ("tones.h5", "Tones", "Tone 1, f = 0.125", ("amplitude", "amplitude")),
}


def here(*arguments):
    cli.main(list(map(str, arguments)), standalone_mode=False)


def run(data=DATA):
    fields = {"u": data[:, :24].reshape(-1, 4, 6), "p": data[:, 24:]}
    save_h5("a.h5", **fields, x=np.arange(6.0) + 10, t=np.arange(len(data)) / 2)
    here("run", "a.h5", "-d", "u", "-d", "p", "-q")


def stacked(stored, group="modes"):
    u, p = stored[f"{group}/u"], stored[f"{group}/p"]
    return np.concatenate([u.reshape(*p.shape[:-1], 24), p], axis=-1)


def overlaps(found, true):
    return np.abs(np.vecdot(found, true)) / np.linalg.norm(true, axis=-1)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_plotted_and_exported(kind):
    run()
    path, summary, title, weight = KINDS[kind]
    if kind != "dmd":
        here(kind, "-o", path, *(["--at", "0.25,0.125,0.625"] if kind == "spod" else []))
    stored = read_h5(path)
    u, p = stored["modes/u"], stored["modes/p"]
    figure = drawn(path, "--modes", 1)
    plane, line = figure.axes[-2:]
    assert titled(figure, summary) and " ".join(plane.get_title("left").split()).startswith(title)
    np.testing.assert_allclose(plane.collections[0].get_array(), u[1].real, atol=1e-14)
    np.testing.assert_allclose(line.get_lines()[0].get_ydata(), p[1].real, atol=1e-14)
    assert plane.get_xlim() == (9.5, 15.5)
    here("export", path, "-o", "m.xdmf", "--modes", "2,1")
    exported = read_h5("m.xdmf.h5")
    for at, field in enumerate([u, p]):
        real, imag = (exported[f"field{at}/mode2/{part}"] for part in ("real", "imag"))
        np.testing.assert_allclose((real + 1j * imag).squeeze(), field[2], atol=1e-14)
    here("export", path, "-o", "m.nc", "--modes", "2,1")
    with xarray.open_dataset("m.nc") as file:
        np.testing.assert_allclose(file.u_real + 1j * file.u_imag, u[[2, 1]], atol=1e-14)
        np.testing.assert_allclose(file.p_magnitude, abs(p[[2, 1]]), atol=1e-14)
        assert file.mode.values.tolist() == [2, 1] and ("frequency" in file) == (kind != "pod")
        if "mode_frequency" in stored:
            np.testing.assert_array_equal(file.frequency, stored["mode_frequency"][[2, 1]])
        if weight:
            np.testing.assert_array_equal(file[weight[0]], stored[weight[1]][[2, 1]])


def test_the_shapes_of_tones_are_in_the_order_of_the_printed_rows():
    run()
    for options, rows in (
        ([], [0, 1, 2]),
        (["--fmin", 0.2], [0, 2]),
        (["--fmax", 1, "--top", 1], [0]),
    ):
        printed = sdmd("tones", "-o", "t.h5", "--overwrite", *options).stdout
        printed = table(printed.replace(",line", ",0"))
        stored = read_h5("t.h5")
        np.testing.assert_allclose(stored["mode_frequency"], 2 * FREQUENCIES[rows], rtol=1e-3)
        np.testing.assert_array_equal(stored["amplitude"], printed["amplitude"])
        np.testing.assert_allclose(overlaps(stacked(stored), SHAPES[rows]), 1, atol=1e-4)
    refused("tones", "-o", "t.h5", says="--overwrite")
    here("tones", "-o", "none.h5", "--fmax", 0.01)
    assert read_h5("none.h5")["modes/u"].shape == (0, 4, 6)
    refused("plot", "none.h5", says="holds no modes")


def test_a_broad_tone_has_its_own_shape_beside_a_stronger_line():
    random, steps = np.random.default_rng(1), np.arange(1500)
    phase = 2 * np.pi * 0.15 * steps + np.cumsum(random.normal(0, 0.3, len(steps)))
    waves = np.exp(1j * np.c_[2 * np.pi * 0.3 * steps, phase]) * [5, 1]
    run((waves @ SHAPES[:2]).real + 0.1 * random.normal(size=(len(steps), 30)))
    here("tones", "-o", "t.h5")
    stored = read_h5("t.h5")
    assert (stored["width"][:2] > 0).tolist() == [False, True]
    assert overlaps(stacked(stored)[:2], SHAPES[:2]).min() > 0.99


def test_a_pod_file_reads_back_even_without_its_fields():
    run(DATA + 5)
    here("pod", "-o", "pod.h5", "--center", "--rank", 4)
    stored, file = read_h5("pod.h5"), ModeFile(Path("pod.h5"))
    assert file.checkpoint == Path("a.sdmd/checkpoint.h5").absolute()
    assert file.run_id == read_h5("a.sdmd/modes.h5")["run_id"]
    with pytest.raises(SdmdError, match="no period to animate"):
        here("plot", "pod.h5", "-o", "a.gif")
    with pytest.raises(SdmdError, match="would replace the input"):
        Path("link.nc").symlink_to("pod.h5")
        here("export", "pod.h5", "-o", "link.nc", "--overwrite")
    with h5py.File("pod.h5", "r+") as earlier:  # as the first releases wrote it
        del earlier["fields"]
        for name in "run_id", "checkpoint", "dt", "dt_known", "select", "rounding":
            del earlier.attrs[name]
    file = ModeFile(Path("pod.h5"))
    assert [(each.name, each.shape) for each in file.fields] == [("u", (4, 6)), ("p", (6,))]
    np.testing.assert_array_equal(file.read_modes(range(20, 27)), stacked(stored)[:, 20:27])
    np.testing.assert_array_equal(file.read_offset(range(30)), stacked(stored, "offset"))
    squares = np.linalg.svdvals(DATA - DATA.mean(axis=0)) ** 2
    title = drawn("pod.h5", "--top", 1).axes[1].get_title("left")
    assert title.startswith(f"Mode 0, {100 * squares[0] / squares.sum():.3g}% of the energy")
