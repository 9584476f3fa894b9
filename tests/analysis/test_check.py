"""The check on clean simulations and on modes that noise drives, through the command."""

import json
import shlex

import numpy as np
import pytest
import scipy.linalg

from tests.cli import drawn, modes, read_h5, refused, save_h5, sdmd, table, titled
from tests.records import RECORDS, convected, driven, noise, noisy, oscillations
from tests.reference import distance, waves


def checked(data, *options):
    np.save("a.npy", data)
    sdmd("run", "a.npy", "--time-axis", 0, "-q", "--overwrite", *options)
    return json.loads(sdmd("tones", "--format", "json").stdout)


def follow(finding):
    return sdmd(*shlex.split(finding["command"])[1:])


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def open_flow():
    """A pulse in a flow that amplifies it on its way, and the operator's exact eigenvalues.

    The operator is a harmonic oscillator's, in a frame in which it is far from normal.
    """
    x, numbers = np.arange(-100, 100) * 0.45, 2 * np.pi * np.fft.fftfreq(200, 0.45)
    speed, diffusion, gain, curvature = 2 + 0.3j, 1 - 0.9j, 0.33, 0.006
    symbol = -1j * speed * numbers - diffusion * numbers**2
    operator = np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(200), axis=0), axis=0)
    step = scipy.linalg.expm(0.5 * (operator + np.diag(gain - curvature * x**2)))
    pulse = np.exp(-((x + 9) ** 2) / 5)
    data = np.array([np.linalg.matrix_power(step, t) @ pulse for t in range(250)])
    shifts = (2 * np.arange(30) + 1) * np.sqrt(curvature * diffusion)
    return data, gain - speed**2 / (4 * diffusion) - shifts


@pytest.mark.parametrize("level", [0, 1e-4])
def test_non_normal_flow_lists_only_eigenvalues_of_the_system(level):
    data, exact = open_flow()
    found = checked(data + level * noise(np.random.default_rng(0), data.shape), "--dt", 0.5)
    assert len(found["tones"]) >= (1 if level else 3)
    for row in found["tones"]:
        error = np.abs(exact - row["growth_rate"] - 2j * np.pi * row["frequency"]).min()
        assert error < min(4 * row["growth_rate_error"], 1e-2)
    (finding,) = found["findings"]
    assert finding["kind"] == "non_normal"
    assert float(finding["text"].split()[-1][:-1]) == pytest.approx(exact[0].real, abs=1e-3)
    least_stable = max(row["growth_rate"] for row in found["tones"])
    assert table(follow(finding).stdout)["growth_rate"][0] == pytest.approx(least_stable)
    assert titles(drawn())[3].startswith(f"Mode {table(follow(finding).stdout)['mode'][0]:.0f},")


def test_a_field_that_warms_up_gets_its_rates():
    x, t, rates = np.linspace(0, 1, 90), np.arange(70)[:, None], [0.03, 0.11, 0.2]
    data = sum(np.sin(j * np.pi * x) * -np.expm1(-r * t) / j for j, r in enumerate(rates, 1))
    (finding,) = checked(data)["findings"]
    assert "Finding" not in follow(finding).stderr
    assert distance(modes("a.sdmd")["eigenvalues"], np.exp(-np.array([0, *rates]))) < 1e-7


def test_a_rank_at_which_noise_grows_is_lowered():
    data = noisy(np.random.default_rng(0), 200, 60, 0.02)
    (finding,) = checked(data, "--method", "tls", "--rank", 50)["findings"]
    assert finding["kind"] == "overfit" and "Finding" not in follow(finding).stderr
    assert modes("a.sdmd")["rank"] == 5


def test_a_window_after_a_transient_that_filled_the_basis():
    sizes, t, x = 0.3 ** np.arange(7), np.arange(700)[:, None], np.linspace(0, 1, 1500)
    data = sum(a * np.cos(2 * np.pi * j * (2 * x - 0.0371 * t)) for j, a in enumerate(sizes, 1))
    checked(data + 5 * np.exp(-(((x - t / 150) / 0.002) ** 2)), "--max-rank", 24)
    found = json.loads(sdmd("tones", "--window", "200:", "--format", "json").stdout)
    amplitudes = [row["amplitude"] for row in found["tones"]]
    np.testing.assert_allclose(amplitudes, sizes * 750**0.5, rtol=0.15)
    (finding,) = [each for each in found["findings"] if each["kind"] == "compression"]
    done = follow(finding)
    assert "--start 200" in finding["command"] and "Finding" not in done.stderr
    np.testing.assert_allclose(table(done.stdout)["amplitude"], sizes * 750**0.5, rtol=0.01)


def test_a_weak_tone_outside_the_basis_is_the_only_one():
    rng = np.random.default_rng(0)
    turbulence, shape = convected(rng, 1500, 1500), np.exp(2j * np.pi * rng.random(1500))
    assert not checked(turbulence, "--max-rank", 16)["tones"]
    tone = 0.03 * np.outer(np.exp(2j * np.pi * 0.31 * np.arange(1500)), shape).real
    found = checked(turbulence + tone, "--max-rank", 16)
    (row,), (finding,) = found["tones"], found["findings"]
    assert row["frequency"] == pytest.approx(0.31, abs=1e-4)
    assert "--reread" in sdmd("tones", "-o", "part.h5").stderr
    follow(finding)
    dense = np.exp(-2j * np.pi * 0.31 * np.arange(1500)) @ (turbulence + tone)
    assert abs(np.vdot(read_h5("a-tones.h5")["modes/field"][0], dense)) > 0.99 * np.linalg.norm(
        dense
    )


@pytest.mark.parametrize("n_points", [1, 6])
def test_subspace_method_has_the_damping_that_sensor_noise_hides(n_points):
    rng, planted = np.random.default_rng(0), 0.96 * np.exp([0.7j, -0.7j])
    data = driven(rng, planted[0], 20_000, n_points) + 0.7 * noise(rng, (20_000, n_points))
    for rank in 2, "auto":
        found = checked(data, "--method", "subspace", "--rank", rank)
        assert distance(modes("a.sdmd")["eigenvalues"], planted) < 0.005
    assert table(sdmd("spectrum").stdout)["amplitude"] == pytest.approx([n_points**0.5], rel=0.1)
    assert np.abs(table(sdmd("spectrum", "--method", "ls").stdout)["growth_rate"]).min() > 0.1
    (row,) = found["tones"]
    assert row["kind"] == "broad" and row["damping_ratio"] == pytest.approx(0.058, rel=0.25)
    refused("spectrum", "--delays", 2, says="no meaning", status=2)


def test_subspace_method_is_exact_on_clean_waves():
    checked(waves(), "--method", "subspace")
    expected = modes("a.sdmd")["eigenvalues"]
    checked(waves())
    assert distance(modes("a.sdmd")["eigenvalues"], expected) < 1e-9


def test_two_close_driven_modes_are_two_broad_tones():
    rng = np.random.default_rng(0)
    data = sum(driven(rng, np.exp(2 * np.pi * f * (1j - 0.02)), 25_000, 5) for f in (0.05, 0.054))
    rows = sorted(
        checked(data + 0.3 * noise(rng, data.shape))["tones"], key=lambda r: r["frequency"]
    )
    np.testing.assert_allclose([row["frequency"] for row in rows], [0.05, 0.054], rtol=0.01)
    np.testing.assert_allclose([row["damping_ratio"] for row in rows], 0.02, rtol=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_aliases_of_seasonal_sampling_are_no_tones(seed):
    months = np.flatnonzero(np.arange(480) % 12 < 3)
    rng, planted = np.random.default_rng(seed), [(1 / 70, 0), (1 / 41, 0)]
    save_h5("a.h5", u=oscillations(rng, months, 300, planted) + noise(rng, (120, 300)), t=months)
    sdmd("run", "a.h5", "--method", "opt", "-q")
    rows = json.loads(sdmd("tones", "--format", "json").stdout)["tones"]
    np.testing.assert_allclose([row["period"] for row in rows], [70, 41], rtol=0.01)


def test_harmonics_are_marked_among_the_rows_that_are_printed():
    found = checked(waves(frequencies=(0.031, 0.062, 0.0871, 0.093), amplitudes=[4, 3, 2, 1]))
    assert [row["harmonic_of"] for row in found["tones"]] == [None, 0, None, 0]
    assert sdmd("tones", "--format", "table").stdout.splitlines()[-1].endswith("3 × 0.031")
    later = json.loads(sdmd("tones", "--fmin", 0.05, "--format", "json").stdout)["tones"]
    assert [row["harmonic_of"] for row in later] == [None] * 3


def test_figure_draws_the_tones_where_the_modes_are_not_them():
    checked(RECORDS["standing"][0](np.random.default_rng(0)))
    sdmd("tones", "-o", "t.h5")
    real, _ = titled(drawn(), "Tone 1, f = 0.118").get_lines()
    np.testing.assert_allclose(real.get_ydata(), read_h5("t.h5")["modes/field"][1].real)
    assert titles(drawn("--modes", 0))[3].startswith("Mode 0")
