import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli import modes, npy_bytes, read_h5, refused, save_h5, sdmd
from tests.reference import dense_dmd, nearest, pairs_of, waves
from tests.sources.layouts import WRITERS

CLEAN = waves(40_000, 77).reshape(77, 200, 200)


@pytest.mark.parametrize(
    "arguments", [[], ["--center"], ["--delays", 2], ["--delays", 2, "--center"]], ids=str
)
def test_reconstruction_forecast_and_projection_of_clean_data(arguments):
    data = CLEAN.copy()
    data[:, 3, 4] = np.nan
    save_h5("a.h5", u=data[:57], p=data[:57, 0], t=10 + np.arange(57) / 2)
    sdmd("run", "a.h5", "-d", "p", "-d", "u", "--scale", "p=3", *arguments)
    for options, steps in ([], slice(0, 57)), (["--forecast", 20], slice(57, 77)):
        sdmd("reconstruct", "a.sdmd", "-o", "out.h5", "--overwrite", *options)
        rebuilt = read_h5("out.h5")
        np.testing.assert_allclose(rebuilt["u"], data[steps], rtol=0, atol=1e-9)
        np.testing.assert_allclose(rebuilt["p"], data[steps, 0], rtol=0, atol=1e-9)
        np.testing.assert_allclose(rebuilt["time"], 10 + np.arange(77)[steps] / 2)
    sdmd("project", "a.sdmd", "-o", "c.h5", "--block-size", 10)
    result, projection = modes("a.sdmd"), read_h5("c.h5")
    expected = result["initial"] * result["eigenvalues"] ** np.arange(57)[:, None]
    np.testing.assert_allclose(projection["coefficients"], expected, atol=1e-8)
    assert projection["error"].max() < 1e-10


def test_chosen_mode_brings_its_partner():
    np.save("a.npy", waves())
    sdmd("run", "a.npy")
    sdmd("reconstruct", "a.sdmd", "-o", "out.h5", "--modes", 3, "--start", 5, "--stop", 9)
    second_harmonic = waves(amplitudes=[0, 0.6, 0], mean=0)
    np.testing.assert_allclose(read_h5("out.h5")["field"], second_harmonic[5:9], atol=1e-10)
    refused("reconstruct", "a.sdmd", "-o", "b.h5", "--modes", 7, says="0 to 6", status=2)


@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_projection_equals_the_dense_one(unit):
    data, other = waves(90, 80, noise=0.1), waves(90, 30, noise=0.2, seed=1)
    data = data + unit * data[::-1] ** 2
    np.save("a.npy", data)
    sdmd("run", "a.npy", "--max-rank", "none", "--rank", 7)
    result, dense = modes("a.sdmd"), dense_dmd(*pairs_of(data), 7)
    sdmd("project", "a.sdmd", "-o", "own.h5")
    found = np.abs(read_h5("own.h5")["coefficients"][:-1])
    np.testing.assert_allclose(
        found.T, np.abs(dense.c_x[nearest(dense.eigenvalues, result["eigenvalues"])]), atol=1e-9
    )
    sdmd("project", "a.sdmd", "-", "-o", "other.h5", stdin=npy_bytes(*other))
    expected = np.linalg.lstsq(result["modes/field"].T, other.T)[0].T
    left_out = np.linalg.norm(other - expected @ result["modes/field"], axis=1)
    np.testing.assert_allclose(read_h5("other.h5")["coefficients"], expected, atol=1e-9)
    np.testing.assert_allclose(
        read_h5("other.h5")["error"], left_out / np.linalg.norm(other, axis=1)
    )


def test_outputs_replace_nothing_that_they_should_not():
    sdmd("run", save_h5("a.h5", u=waves()))
    Path("mine.h5").write_text("mine")
    refused("project", "a.sdmd", "-o", "mine.h5", says="--overwrite")
    for target in "a.h5", "a.sdmd/checkpoint.h5", "a.sdmd/modes.h5":
        refused("reconstruct", "a.sdmd", "-o", target, "--overwrite", says="would replace")
    refused("project", "a.sdmd", save_h5("b.h5", u=waves(7)), "-o", "c.h5", says="same points")
    save_h5("b.h5", u=np.where(np.arange(200)[:, None] == 99, np.nan, waves()))
    refused("project", "a.sdmd", "b.h5", "-o", "c.h5", says=["snapshot 99", "--missing"])
    assert not list(Path().glob("*c.h5*"))


def test_files_behind_the_archive_are_inputs_too():
    sdmd("run", *WRITERS["meshio_through_its_xdmf"]())
    refused("reconstruct", "a.sdmd", "-o", "a.h5", "--overwrite", says="would replace")


def test_projection_checks_its_input():
    sdmd("run", save_h5("a.h5", u=waves(), v=-waves()), "-d", "u", "-d", "v")
    refused("project", "a.sdmd", "a.h5", "-d", "v", "-d", "u", "-o", "c.h5", says="order u, v")
    save_h5("a.h5", u=waves(), v=waves())
    refused("project", "a.sdmd", "-o", "c.h5", says="has changed")


def test_forecast_goes_on_from_the_last_stored_time():
    steps = np.r_[0:50, 80:120]
    sdmd("run", save_h5("a.h5", u=waves()[steps], t=steps / 10), "--skip-gaps")
    sdmd("reconstruct", "a.sdmd", "--forecast", 2, "-o", "out.h5")
    np.testing.assert_allclose(read_h5("out.h5")["time"], [12.0, 12.1])
    np.testing.assert_allclose(read_h5("out.h5")["u"], waves()[120:122], atol=1e-10)
    refused("reconstruct", "a.sdmd", "--forecast", 10**13, "-o", "b.h5", says="fewer steps")


def test_substeps_lie_on_the_planted_waves():
    np.save("a.npy", waves(30, 50))
    sdmd("run", "a.npy", "--dt", 2)
    fine = waves(30, 240, np.array([0.031, 0.062, 0.093]) / 4)
    for options, ticks in (
        (["--window", "10:20"], slice(40, 80)),
        (["--forecast", 3], slice(197, 209)),
    ):
        sdmd("reconstruct", "-o", "out.h5", "--overwrite", "--substeps", 4, *options)
        np.testing.assert_allclose(read_h5("out.h5")["field"], fine[ticks], atol=1e-10)
        np.testing.assert_allclose(read_h5("out.h5")["time"], np.arange(240)[ticks] / 2)


@pytest.mark.parametrize("delays", [0, 2])
def test_forecast_from_another_state(delays):
    data, other = waves(60, 50), waves(60, 90, amplitudes=[0.1, 2, 0], mean=3)
    data[:, 7] = other[:, 7] = np.nan
    save_h5("a.h5", u=data.reshape(50, 3, 20), p=data[:, :9])
    sdmd("run", "a.h5", "-d", "u", "-d", "p", "--scale", "p=5", "--delays", delays)
    state = other[70 - delays : 71] if delays else other[70]
    save_h5("state.h5", u=state.reshape(*state.shape[:-1], 3, 20), p=state[..., :9])
    sdmd("reconstruct", "-o", "out.h5", "--from", "state.h5", "--forecast", 19)
    np.testing.assert_allclose(read_h5("out.h5")["u"].reshape(19, 60), other[71:], atol=1e-9)
    sdmd("reconstruct", "-o", "out.h5", "--from", "state.h5", "--stop", 5, "--overwrite")
    np.testing.assert_allclose(read_h5("out.h5")["p"], other[70:75, :9], atol=1e-9)
    save_h5("state.h5", u=other[0], p=other[0, :9])
    refused("reconstruct", "-o", "b.h5", "--from", "state.h5", says="3, 20)")


@pytest.mark.parametrize("fault", ["zero first frame", "growth out of noise"])
def test_reconstruction_says_its_error_and_what_does_better(fault):
    data = waves(100, 200, (0.031,), mean=0, noise=1e-3)
    data[0] = 0
    if fault == "growth out of noise":
        data = waves(100, 200, (0.031,), mean=0) * 1.1 ** np.arange(-200.0, 0)[:, None]
        data += 1e-4 * np.random.default_rng(0).standard_normal(data.shape)
    np.save("a.npy", data)
    sdmd("run", "a.npy")
    for options, names_the_cure in ([], True), (["--amplitudes", "optimal"], False):
        said = sdmd("reconstruct", "-o", "out.h5", "--overwrite", *options).stderr
        error = np.linalg.norm(read_h5("out.h5")["field"] - data) / np.linalg.norm(data)
        stated = float(re.search(r"record by (\S+)%", said)[1].replace(",", ""))
        assert stated == pytest.approx(100 * error, rel=0.06)
        assert ("--amplitudes optimal" in said) == ("Warning" in said) == names_the_cure


def test_a_series_to_start_from_is_read_at_the_step_of_the_run():
    data = np.outer(np.cos(0.3 * np.arange(111)), np.arange(9))
    np.save("a.npy", data[:101])
    sdmd("run", "a.npy", "--step", 2, "--delays", 1)
    sdmd("reconstruct", "-o", "out.h5", "--from", "a.npy", "--forecast", 5)
    np.testing.assert_allclose(read_h5("out.h5")["field"], data[102::2], atol=1e-9)


@pytest.mark.parametrize("options", [[], ["--center"]], ids=str)
@pytest.mark.parametrize("basis", ["memory", "disk"])
def test_projection_onto_pod_modes(options, basis):
    rng = np.random.default_rng(3)
    data, weights = waves(900, 60, noise=0.1), rng.uniform(0.5, 2, 900)
    data[:, 7] = np.nan
    save_h5("a.h5", u=data[:40], w=weights)
    save_h5("b.h5", u=data[40:])
    sdmd("run", "a.h5", "-d", "u", "--weights", "a.h5:w")
    sdmd("pod", "a.sdmd", "-o", "pod.h5", "--rank", 4, *options)
    sdmd("project", "pod.h5", "-o", "own.h5", "--basis", basis)
    sdmd("project", "pod.h5", "b.h5", "-o", "other.h5", "--basis", basis, "--block-size", 7)
    pod, own, other = map(read_h5, ["pod.h5", "own.h5", "other.h5"])
    np.testing.assert_allclose(own["coefficients"], pod["coefficients"], atol=1e-9)
    shapes, later = np.nan_to_num(pod["modes/u"]), np.nan_to_num(data[40:])
    about_mean = later - np.nan_to_num(pod.get("offset/u", 0))
    expected = (about_mean * weights) @ shapes.T
    np.testing.assert_allclose(other["coefficients"], expected, atol=1e-9)
    error = ((about_mean - expected @ shapes) ** 2 @ weights / (later**2 @ weights)) ** 0.5
    np.testing.assert_allclose(other["error"], error, rtol=1e-9)
    Path("a.sdmd").rename("moved.sdmd")
    refused("project", "pod.h5", "-o", "c.h5", says="needs the mask and the weights of its run")


def test_projection_leaves_out_the_points_that_the_run_lacked():
    data = waves()
    np.save("b.npy", np.where(np.arange(data.shape[1]) == 3, 1e6, data))
    data[:, 3] = np.nan
    np.save("a.npy", data)
    sdmd("run", "a.npy")
    sdmd("project", "a.sdmd", "b.npy", "-o", "c.h5")
    assert read_h5("c.h5")["error"].max() < 1e-10
