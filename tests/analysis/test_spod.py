import json

import numpy as np
import pytest
import scipy.signal

from tests.cli import drawn, read_h5, refused, save_h5, sdmd, table, titled
from tests.records import noise, wandering
from tests.reference import dense_spod

DATA = wandering(np.random.default_rng(0), 700, 24) + 3


def cross_spectral_modes(trajectories, segment, dt):
    """The eigenvalues and vectors of the cross-spectral density, from scipy.signal.csd."""
    mean, sums, count = np.vstack(trajectories).mean(axis=0), 0, 0
    for data in trajectories:
        x = (data - mean).T
        options = {"nperseg": segment, "detrend": False, "return_onesided": np.isrealobj(x)}
        frequencies, density = scipy.signal.csd(x[None], x[:, None], 1 / dt, **options)
        n_segments = (len(data) - segment // 2) // (segment - segment // 2)
        sums, count = sums + n_segments * density, count + n_segments
    order = np.argsort(frequencies)
    values, vectors = np.linalg.eigh(np.moveaxis(sums / count, -1, 0)[order])
    return frequencies[order], values[:, ::-1], vectors[..., -1]


@pytest.mark.parametrize(("unit", "segment"), [(0, 64), (0, 45), (1j, 50)])
def test_spod_equals_the_dense_one_and_welch(unit, segment):
    data = DATA + unit * noise(np.random.default_rng(1), DATA.shape, 0.5)
    sdmd("run", save_h5("a.h5", u=data, t=np.arange(700) / 4), "--max-rank", "none", "-q")
    found = table(sdmd("spod", "--segment", segment, "-o", "s.h5", "--at", "0.6,1").stdout)
    frequencies, values, vectors = cross_spectral_modes([data], segment, 0.25)
    assert list(found) == ["frequency", "energy_1", "energy_2", "energy_3", "total"]
    np.testing.assert_allclose(found["frequency"], frequencies)
    for number in range(3):
        np.testing.assert_allclose(found[f"energy_{number + 1}"], values[:, number], rtol=1e-10)
    options = {"nperseg": segment, "detrend": False, "return_onesided": not unit, "axis": 0}
    unsorted, welch = scipy.signal.welch(data - data.mean(axis=0), 4, **options)
    np.testing.assert_allclose(found["total"], welch.sum(axis=1)[np.argsort(unsorted)], rtol=1e-10)
    stored = read_h5("s.h5")
    rows = [np.argmin(np.abs(frequencies - each)) for each in (0.6, 1)]
    np.testing.assert_allclose(stored["mode_frequency"], frequencies[rows])
    np.testing.assert_allclose(np.abs(np.vecdot(vectors[rows], stored["modes/u"])), 1, rtol=1e-10)


def test_no_segment_crosses_a_dropped_snapshot():
    sdmd("run", save_h5("a.h5", u=DATA), "--max-rank", "none", "-q")
    found = json.loads(sdmd("spod", "--segment", 64, "--drop", 300, "--format", "json").stdout)
    _, values, _ = cross_spectral_modes([DATA[:300], DATA[301:]], 64, 1)
    np.testing.assert_allclose([row["energy_1"] for row in found["spod"]], values[:, 0], rtol=1e-10)
    refused("spod", "--segment", 500, "--drop", 300, says="399 in a row", status=2)
    refused("spod", "--at", 3, says="0 to 0.5", status=2)


def test_modes_at_the_peaks_are_plotted_and_exported():
    sdmd("run", save_h5("a.h5", u=DATA.reshape(700, 4, 6), x=np.arange(6.0) + 10), "-q")
    sdmd("spod", "-o", "s.h5")
    stored = read_h5("s.h5")
    assert stored["mode_frequency"][0] == pytest.approx(0.15, abs=1 / 128)
    figure = drawn("s.h5")
    total, leading, *_ = (line.get_ydata() for line in titled(figure, "Spectral POD").get_lines())
    np.testing.assert_allclose([total, leading], [stored["total"], stored["energy"][:, 0]])
    axes = titled(figure, "Mode 0")
    np.testing.assert_allclose(axes.collections[0].get_array(), stored["modes/u"][0].real)
    assert axes.get_xlim() == (9.5, 15.5)
    sdmd("export", "s.h5", "-o", "s.xdmf", "--top", 1)
    np.testing.assert_allclose(
        read_h5("s.xdmf.h5")["field0/mode0/imag"][0], stored["modes/u"][0].imag
    )
    refused("spod", "-o", "a.h5", "--overwrite", says="would replace")


@pytest.mark.parametrize("overlap", [0, 0.5, 0.75])
@pytest.mark.parametrize("taper", ["hann", "hamming", "boxcar"])
@pytest.mark.parametrize("reread", [[], ["--reread"]], ids=str)
def test_further_modes_for_each_taper_and_overlap(taper, overlap, reread):
    sdmd("run", save_h5("a.h5", u=DATA), "-q")
    options = ["--segment", 50, "--taper", taper, "--overlap", overlap, "--leading", 4]
    sdmd("spod", *options, "-o", "s.h5", "--at", "all", *reread)
    stored, (frequencies, energies, shapes) = read_h5("s.h5"), dense_spod(DATA, 50, taper, overlap)
    np.testing.assert_allclose(stored["energy"], energies[:, :4], rtol=1e-9)
    np.testing.assert_allclose(stored["mode_frequency"], np.repeat(frequencies, 4))
    assert stored["mode_index"].tolist() == [0, 1, 2, 3] * 26
    overlaps = np.vecdot(shapes[:, :4].reshape(-1, 24), stored["modes/u"])
    np.testing.assert_allclose(np.abs(overlaps), 1, rtol=1e-9)
    np.testing.assert_allclose(stored["mode_captured"], 1)
    squares = np.abs(stored["coefficients"]) ** 2
    np.testing.assert_allclose(squares.mean(axis=0), energies[:, :4].ravel(), rtol=1e-9)


def test_a_band_and_too_many_modes():
    sdmd("run", save_h5("a.h5", u=DATA), "-q")
    sdmd("spod", "--segment", 50, "-o", "s.h5", "--at", "0.1:0.14,0.3")
    np.testing.assert_allclose(read_h5("s.h5")["mode_frequency"], [0.1, 0.12, 0.14, 0.3])
    refused("spod", "--segment", 50, "--at", "0.101:0.11", says="holds no frequency", status=2)
    refused("spod", "--segment", 350, "--leading", 4, says="only 3 modes", status=2)


@pytest.mark.parametrize("overlap", [0, 0.9])
def test_bounds_cover_the_density_of_white_noise(overlap):
    np.save("a.npy", np.random.default_rng(0).standard_normal((40_000, 1)))
    sdmd("run", "a.npy", "-q")
    sdmd("spod", "--segment", 4096, "--overlap", overlap, "-o", "s.h5")
    stored = read_h5("s.h5")
    is_covered = (stored["energy_low"][1:-1, 0] < 2) & (stored["energy_high"][1:-1, 0] > 2)
    assert is_covered.mean() == pytest.approx(0.95, abs=0.02)
