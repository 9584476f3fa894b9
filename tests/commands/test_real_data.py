"""Other people's files, with the values that their sources or batch DMD give."""

import json

import h5py
import numpy as np
import pytest

from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import ReadOptions
from tests.cli import modes, refused, sdmd, table
from tests.commands.test_run import assert_follows_the_definitions
from tests.reference import batch_eigenvalues, distance


def tones(*arguments):
    frequency = table(sdmd("run", *arguments, "-o", "out").stdout)["frequency"]
    return frequency[frequency != 0]


def test_cylinder_with_no_options(real_data):
    first, second = tones(real_data / "cylinder_re100/U.npy", "--dt", 0.1)[:2]
    assert first == pytest.approx(0.16383, abs=2e-5)
    assert second == pytest.approx(2 * 0.16383, abs=1e-4)


@pytest.mark.parametrize("block_size", [1, 13, 1000])
def test_cylinder_equals_batch_dmd(real_data, block_size):
    path = real_data / "cylinder_re100/U.npy"
    found = tones(path, "--max-rank", "none", "--rank", 15, "--block-size", block_size)
    np.testing.assert_allclose(found[:3], [0.163824, 0.327647, 0.491482], atol=1e-6)
    assert_follows_the_definitions("out", np.load(path), 15, 0.1)


def test_jet(real_data):
    path = real_data / "jet_piv/jet.h5"
    refused("run", path, says="u, v")
    tones(path, "-d", "u", "--rank", 10)
    with h5py.File(path) as file:
        assert distance(modes("out")["eigenvalues"], batch_eigenvalues(file["u"][()], 10)) < 3e-3
    assert modes("out")["dt"] == 0.0005


def test_sea_temperature(real_data):
    first = tones(real_data / "sea_temperature/ostia_monthly.nc", "--rank", 25)[0]
    assert first * 24 * 365.25 == pytest.approx(0.995, abs=1e-3)
    assert np.isnan(modes("out")["modes/surface_temperature"][0]).sum() == 2055


def test_oscillator(real_data):
    omegas = 2 * np.pi * tones(real_data / "oscillator/psi.npy", "--dt", 0.025)
    np.testing.assert_allclose(np.sort(omegas[:5]), [-4.5, -3.5, -2.5, -1.5, -0.5], atol=1e-5)


def test_pydmd_array(real_data):
    tones(real_data / "pydmd/input_sample.npy", "--time-axis", 1)
    expected = [-0.809016994 + 0.587785252j, -0.473868662 + 0.880595532j]
    assert distance(modes("out")["eigenvalues"], expected) < 1e-9


@pytest.mark.parametrize("name", ["group.h5", "files"])
def test_openpmd(real_data, name):
    assert tones(real_data / "openpmd" / name) == pytest.approx([1000])


@pytest.mark.parametrize(
    ("arguments", "field", "count", "dt"),
    [
        (["nemo"], "tos", 3, 2_592_000),
        (["pydmd/mrcosts-real-data-example.nc"], "Tperturb", 3660, 1),
        (["dolfinx/diffusion.h5"], "uh", 51, 0.02),
        (["dolfinx/diffusion.xdmf"], "uh", 51, 0.02),
        (["meshio/out.xdmf", "-d", "phi"], "phi", 5, 0.25),
        (["dedalus_v2", "-d", "u", "--dt", 7], "u", 23, 7),
        (["openpmd/files"], "x", 12, 1e-4),
    ],
)
def test_archive_is_read_as_its_producer_meant(real_data, arguments, field, count, dt):
    arguments = [real_data / arguments[0], *arguments[1:]]
    facts = json.loads(sdmd("info", *arguments, "--json").stdout)
    assert (list(facts["fields"]), facts["n_snapshots"]) == ([field], count)
    sdmd("run", *arguments, "-o", "out")
    assert modes("out")["dt"] == pytest.approx(dt, rel=1e-12)


def test_dedalus_with_adaptive_steps_is_refused(real_data):
    refused("run", real_data / "dedalus_v2", "-d", "u", says=["--method opt", "--skip-gaps"])


def test_matlab_complex(real_data):
    source = open_source(ReadOptions((str(real_data / "matlab_complex/complex.mat"),)))
    values = np.empty((7, 1), complex)
    source.read(range(7), range(1), values)
    assert values.ravel().tolist() == [1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]
