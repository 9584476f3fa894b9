"""tones, --method opt and the verdict, through the command."""

import json
import shlex

import numpy as np
import pytest

from tests.cli import ROOT, drawn, modes, read_h5, refused, save_h5, sdmd, table, titled
from tests.records import RECORDS, TONES, noisy, oscillations
from tests.reference import coupled_masses, distance, nearest, planted, waves

FREQUENCIES = [frequency for frequency, _ in TONES]


def record(name):
    np.save("a b.npy", RECORDS[name][0](np.random.default_rng(5)))
    return "a b.npy"


def tones(*arguments):
    return json.loads(sdmd("tones", *arguments, "--format", "json").stdout)


def frequencies_in(done):
    found = table(done.stdout)["frequency"]
    return np.sort(found[found != 0])


@pytest.mark.parametrize("name", ["standing", "black frames", "dropped frames", "new frequency"])
def test_the_verdict_names_a_command_that_cures_its_finding(name):
    _, planted, (kind,), _ = RECORDS[name]
    verdict = sdmd("run", record(name), "--dt", 0.5).stderr
    (finding,) = tones()["findings"]
    assert finding["kind"] == kind
    assert f"{finding['text']}\n  {finding['command']}\n" in verdict
    cured = sdmd(*shlex.split(finding["command"])[1:])
    assert "Finding" not in cured.stderr
    np.testing.assert_allclose(frequencies_in(cured), [2 * f for f, _ in planted], rtol=5e-3)
    assert np.abs(table(cured.stdout)["growth_rate"]).max() < 5e-3


def test_forms_of_the_tones():
    sdmd("run", record("standing"), "--dt", 0.5, "-q")
    header, *lines = sdmd("tones").stdout.splitlines()
    assert header == "frequency,frequency_error,period,growth_rate,growth_rate_error,amplitude,kind"
    for line, row in zip(lines, tones()["tones"], strict=True):
        assert line.split(",") == [str(row[name]) for name in header.split(",")]
        assert row["period"] * row["frequency"] == pytest.approx(1)
    assert "9.6" in sdmd("tones", "--format", "table").stdout.splitlines()[-2]
    assert len(tones("--fmin", 0.2)["tones"]) == len(tones("--top", 1)["tones"]) == 1
    (finding,) = tones("--window", "20:", "--dt", 2)["findings"]
    assert finding["command"] == "sdmd resume 'a b.sdmd' --method opt --window 20: --dt 2.0"


def test_amplitudes_are_those_of_the_spectrum():
    np.save("a.npy", waves(n_snapshots=1000))
    spectrum = table(sdmd("run", "a.npy").stdout)
    amplitudes = [row["amplitude"] for row in tones()["tones"]]
    np.testing.assert_allclose(amplitudes, spectrum["amplitude"][1:], rtol=1e-9)


def test_nothing_is_advised_that_was_not_tried():
    name = record("standing")
    for options in ["--history", "none"], ["--half-life", 100]:
        said = sdmd("run", name, *options, "--overwrite").stderr
        assert "not checked against the record" in said
        assert "Finding" not in said and "sdmd " not in said
        refused("tones", says="history")
    np.save(name, coupled_masses()[0])
    assert not sdmd("run", name, "--overwrite", "-q").stderr
    assert "sdmd tones 'a b.sdmd' says why" in sdmd("spectrum").stderr


def test_compression_finding_repeats_the_run_with_more_directions():
    frequencies = tuple(0.021 * j for j in range(1, 9))
    save_h5("a.h5", u=waves(200, 600, frequencies, amplitudes=[1] * 8), v=waves(9, 600) * 0)
    sdmd("run", "a.h5", "-d", "u", "-d", "v", "--scale", "u=2", "--start", 7, "--max-rank", 12)
    (command,) = [f["command"] for f in tones()["findings"] if f["kind"] == "compression"]
    done = sdmd(*shlex.split(command)[1:])
    np.testing.assert_allclose(frequencies_in(done), frequencies, atol=1e-9)
    assert "Finding" not in done.stderr
    ours, theirs = (json.loads(modes(each)["settings"]) for each in ("a.sdmd", "a-24.sdmd"))
    assert ours | {"max_rank": 24} == theirs


@pytest.mark.parametrize("is_complex", [False, True])
def test_random_times(is_complex):
    times = np.sort(np.random.default_rng(0).uniform(0, 300, 300))
    data = 2 + oscillations(np.random.default_rng(1), times, 20)
    if is_complex:
        data = np.outer(np.exp(-2j * np.pi * 0.31 * times), np.arange(20))
    save_h5("a.h5", u=data, t=times)
    refused("run", "a.h5", says="--method opt")
    done = sdmd("run", "a.h5", "--method", "opt")
    np.testing.assert_allclose(
        frequencies_in(done), [-0.31] if is_complex else FREQUENCIES, atol=1e-9
    )
    assert modes("a.sdmd")["dt"] == pytest.approx(np.diff(times).mean())
    for command in (
        ["spectrum", "--method", "ls"],
        ["resume", "a.sdmd", "--method", "tls"],
        ["spod"],
    ):
        refused(*command, says=["even", "--method opt"])
    assert "Finding" not in sdmd("resume", "a.sdmd").stderr
    sdmd("reconstruct", "-o", "even.h5")
    even = read_h5("even.h5")
    if not is_complex:
        expected = 2 + oscillations(np.random.default_rng(1), even["time"], 20)
        np.testing.assert_allclose(even["u"], expected, atol=1e-7)


@pytest.mark.parametrize("options", [[], ["--skip-gaps"]], ids=str)
def test_gaps_are_bridged_by_the_times(options):
    steps = np.flatnonzero(np.random.default_rng(0).random(400) < 0.7)
    tones = [(0.44, 0), (0.1, -0.003)]
    save_h5("a.h5", u=oscillations(np.random.default_rng(1), steps, 2, tones), t=steps / 10)
    done = sdmd("run", "a.h5", "--method", "opt", *options)
    np.testing.assert_allclose(frequencies_in(done), [1, 4.4], atol=1e-9)
    np.testing.assert_allclose(np.sort(table(done.stdout)["growth_rate"]), [-0.03, 0], atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_optimized_fit_equals_bopdmd_and_rebuilds_the_record():
    from pydmd import BOPDMD

    data = noisy(np.random.default_rng(0), 120, 30, 0.1)
    np.save("a.npy", data)
    sdmd("run", "a.npy", "--method", "opt", "--rank", 5)
    peer = BOPDMD(5, use_proj=False, varpro_opts_dict={"tol": 1e-12, "eps_stall": 1e-15})
    peer.fit(data.T, np.arange(120.0))
    assert distance(modes("a.sdmd")["eigenvalues"], np.exp(peer.eigs)) < 1e-7
    sdmd("reconstruct", "-o", "out.h5")
    np.testing.assert_allclose(
        read_h5("out.h5")["field"], peer.forecast(np.arange(120.0)).T.real, atol=1e-5
    )
    sdmd("resume", "a.sdmd", "--center", "--rank", "auto")
    np.testing.assert_allclose(modes("a.sdmd")["offset/field"], 1, atol=0.05)
    assert modes("a.sdmd")["rank"] == 4


def test_what_has_no_meaning_for_the_optimized_fit():
    sdmd("run", record("standing"), "--delays", 2)
    sdmd("resume", "a b.sdmd", "--method", "opt")  # the run's delays give way
    for option in ["--delays", 1], ["--exact"]:
        refused("spectrum", *option, says=[option[0], "no meaning"], status=2)
    refused("spectrum", "--rank", 150, says="--rank 75")
    np.save("x.npy", np.ones(40))
    refused("reconstruct", "-o", "b.h5", "--from", "x.npy", says="one shape", status=2)
    refused("run", "a b.npy", "--pairs", "--method", "opt", "-o", "c", says="--pairs", status=2)


def test_figure_shows_the_record_and_its_tones_behind_the_stems():
    sdmd("run", record("standing"), "-q")
    figure, listed = drawn(), tones()["tones"]
    power, marks = titled(figure, "Spectrum").get_lines()
    np.testing.assert_allclose(
        marks.get_xydata(), [[t["frequency"], t["amplitude"]] for t in listed]
    )
    frequency, height = power.get_xydata()[np.argmax(power.get_ydata())]
    assert frequency == pytest.approx(FREQUENCIES[0], abs=1 / 150)
    assert height == pytest.approx(listed[0]["amplitude"], rel=0.15)
    sdmd("run", record("ringing"), "-q", "--overwrite")
    titles = [axes.get_title("left") for axes in drawn().axes]
    assert "Mode 1, f = 0.09, growth -0.01: field" in titles
    assert "Mode 3, f = 0.21, life 10 periods: field" in titles


def test_real_records(real_data):
    sdmd("run", real_data / "cylinder_re100/U.npy", "--dt", 0.1, "-q")
    found = tones("U.sdmd")
    harmonics = [row["frequency"] / j for j, row in enumerate(found["tones"][:6], 1)]
    np.testing.assert_allclose(harmonics, 0.16383, atol=1e-5)
    assert not found["findings"]
    sdmd("run", real_data / "sea_temperature/ostia_monthly.nc", "-q")
    assert tones("ostia_monthly.sdmd")["tones"][0]["period"] == pytest.approx(8766, rel=0.01)
    sdmd("run", real_data / "jet_piv/jet.h5", "-d", "u", "-q")
    found = tones("jet.sdmd")["tones"]
    assert {row["kind"] for row in found} == {"broad"}
    assert all(min(abs(row["frequency"] / f - 1) for f in (240, 375, 515)) < 0.05 for row in found)


def test_optimized_fit_has_the_mean_once():
    plain = table(sdmd("run", ROOT / "sample_data/wake.h5", "--window", "40:", "-q").stdout)
    fitted = table(sdmd("spectrum", "--method", "opt").stdout)
    for column in "frequency", "amplitude":
        np.testing.assert_allclose(fitted[column][:8], plain[column][:8], rtol=1e-5)


@pytest.mark.parametrize("length", [8, 24, 70])
def test_many_trajectories_with_their_own_amplitudes(length):
    rng = np.random.default_rng(0)
    starts = rng.uniform(0, 1000, 30)
    runs = np.array(
        [oscillations(np.random.default_rng(1), at + np.arange(length), 40) for at in starts]
    )
    np.save("a.npy", runs * rng.normal(size=(30, 1, 1)) + 0.01 * rng.normal(size=runs.shape))
    assert "Finding" not in sdmd("run", "a.npy", "--trajectory-axis", 0, "--method", "opt").stderr
    np.testing.assert_allclose(
        [row["frequency"] for row in tones()["tones"]], FREQUENCIES, rtol=5e-3
    )


def test_trajectories_of_different_shapes_are_not_said_to_be_captured():
    np.save("a.npy", [oscillations(np.random.default_rng(s), np.arange(100), 60) for s in range(3)])
    done = sdmd("run", "a.npy", "--trajectory-axis", 0, "--method", "opt")
    np.testing.assert_allclose(frequencies_in(done), FREQUENCIES, atol=1e-9)
    assert "differ in their shapes" in done.stderr
    assert modes("a.sdmd")["captured_energy"] < 0.6


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(np.repeat([0.992, 1.008], 150)),
        np.geomspace(0.1, 300, 300),
        (np.arange(7) + 17.0 * np.arange(40)[:, None]).ravel(),
    ],
    ids=["drifting", "logarithmic", "bursts"],
)
def test_optimized_fit_goes_by_the_stored_times(times):
    planted = [(0.03, -0.004), (0, -0.05)]
    data = oscillations(np.random.default_rng(0), times, 100, planted)
    save_h5("a.h5", u=data + 1e-3 * np.random.default_rng(1).normal(size=data.shape), t=times)
    found = table(sdmd("run", "a.h5", "--method", "opt").stdout)
    rows = sorted(zip(found["frequency"], found["growth_rate"], strict=True), reverse=True)
    np.testing.assert_allclose(rows, planted, atol=1e-4)
    sdmd("reconstruct", "-o", "even.h5")
    assert read_h5("even.h5")["time"][-1] == pytest.approx(times[-1], abs=0.01)


def test_centring_takes_off_all_of_a_complex_mean():
    np.save("a.npy", np.outer(np.exp(0.3j * np.arange(100)), np.arange(9)) + 1 + 2j)
    sdmd("run", "a.npy", "--method", "opt", "--center")
    np.testing.assert_allclose(modes("a.sdmd")["offset/field"], 1 + 2j, atol=1e-9)


@pytest.mark.parametrize("noise", [1, 2])
def test_opt_keeps_a_mean_that_is_no_stronger_than_the_noise(noise):
    np.save("a.npy", waves(2000, 160, noise=noise))
    sdmd("run", "a.npy", "--method", "opt")
    found = modes("a.sdmd")["eigenvalues"]
    assert np.abs(found[nearest(found, planted([0.031]))] - planted([0.031])).max() < 1e-3
