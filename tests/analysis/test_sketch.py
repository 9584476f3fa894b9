"""The sketch and --reread, on a flow that the basis cannot hold, beside dense computations."""

import shutil

import numpy as np
import pytest
import scipy.signal

from sdmd_cli import StreamingDMD, open_result
from tests.cli import drawn, modes, npy_bytes, read_h5, refused, save_h5, sdmd, table
from tests.records import convected
from tests.reference import dense_spod

STEPS, X = np.arange(900)[:, None], np.arange(2500) / 2500
PACKET = np.exp(-(((X - 0.3) / 0.1) ** 2) + 2j * np.pi * 300 * X)
DATA = 1e3 + convected(np.random.default_rng(0), 900, 2500)
DATA += 0.15 * (np.exp(2j * np.pi * 0.3125 * STEPS) * PACKET).real
FREQUENCIES, ENERGIES, MODES = dense_spod(DATA, 64)
TONE = 20  # its row of the spectrum
RUN = ["--max-rank", 12, "--block-size", 50, "-q"]


def spod(*arguments):
    return table(sdmd("spod", *arguments, "--segment", 64).stdout)


def assert_near_dense(found, energies=ENERGIES):
    np.testing.assert_allclose(found["total"][1:-1], energies.sum(axis=1)[1:-1], rtol=0.07)
    np.testing.assert_allclose(found["energy_1"][1:-1], energies[1:-1, 0], rtol=0.2)


@pytest.mark.parametrize("way", ["memory", "disk", "single", "pipe", "ranks", "merged", "resumed"])
def test_spod_sees_what_compression_drops(way):
    np.save("a.npy", DATA)
    match way:
        case "pipe":
            sdmd("run", "-", *RUN, "-o", "a.sdmd", stdin=npy_bytes(*DATA))
        case "ranks":
            sdmd("run", "a.npy", *RUN, "--mpi", ranks=2)
        case "merged":
            sdmd("run", "a.npy", *RUN, "--stop", 555, "-o", "p0")
            sdmd("run", "a.npy", *RUN, "--start", 555, "-o", "p1")
            sdmd("merge", "p1", "p0", "-o", "a.sdmd", "-q")
        case "resumed":
            sdmd("run", "a.npy", *RUN, "--stop", 600)
            sdmd("resume", "a.sdmd", "--stop", 900, "-q")
        case _:
            sdmd("run", "a.npy", *RUN, "--precision" if way == "single" else "--basis", way)
    assert_near_dense(spod("a.sdmd"))
    inputs = ["a.npy"] if way == "pipe" else []
    spod("a.sdmd", "-o", "s.h5", "--at", 0.3125, "--reread", *inputs)
    assert abs(np.vdot(read_h5("s.h5")["modes/field"][0], MODES[TONE, 0])) > 0.98


@pytest.mark.parametrize("n_points", [100, 2500])
def test_masked_weighted_complex_window(n_points):
    weights = np.random.default_rng(1).uniform(0.2, 3, n_points)
    data = scipy.signal.hilbert(DATA - 1e3, axis=1)[:, :: 2500 // n_points]
    data[:, 5:9] = np.nan
    save_h5("a.h5", u=data, w=weights)
    sdmd("run", "a.h5", "-d", "u", "--weights", "a.h5:w", "--time-axis", 0, *RUN[:2], "-q")
    _, energies, shapes = dense_spod(np.nan_to_num(data[100:]) * weights**0.5, 64)
    assert_near_dense(spod("--window", "100:"), energies)
    spod("--window", "100:", "-o", "s.h5", "--at", -0.3125, "--reread", "--basis", "disk")
    found = read_h5("s.h5")["modes/u"][0]
    assert np.isnan(found[5:9]).all()
    assert abs(np.vdot(np.nan_to_num(found) * weights**0.5, shapes[32 - TONE, 0])) > 0.9


def test_tall_blocks_are_sketched():
    data = np.tile(DATA[:, ::50], (6, 1))
    dmd = StreamingDMD(5).fit(data, time_axis=0)
    np.testing.assert_allclose(
        dmd.solve().spod(64).total, dense_spod(data, 64)[1].sum(1), rtol=0.02
    )


def test_without_a_sketch_the_results_are_the_same_and_the_lack_is_named():
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", *RUN)
    for options, says in (["--sketch", "none"], "--sketch none"), (["--history", "1M"], "outgrew"):
        sdmd("run", "a.npy", *RUN, *options, "-o", "b.sdmd", "--overwrite")
        assert modes("b.sdmd")["modes/field"].tobytes() == modes("a.sdmd")["modes/field"].tobytes()
        done = sdmd("spod", "b.sdmd", "--segment", 64)
        assert "the energies lack" in done.stderr and says in done.stderr
        assert table(done.stdout)["total"][TONE] < ENERGIES[TONE].sum() / 2
    refused("run", "a.npy", *RUN, "--sketch", 512, says="another --sketch")


def test_a_mode_that_the_basis_holds_poorly_is_owned_up_to():
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", *RUN)
    said = sdmd("spod", "--segment", 64, "-o", "s.h5", "--at", 0.3125).stderr
    assert "only part of mode 0" in said and "--reread" in said
    stored = read_h5("s.h5")
    overlap = abs(np.vdot(stored["modes/field"][0], MODES[TONE, 0]))
    assert stored["mode_captured"][0] < 0.1 and overlap**2 < 0.1
    assert "--reread" in drawn("s.h5").axes[-1].get_title("left")
    spod("-o", "s.h5", "--at", 0.3125, "--reread", "--overwrite")
    assert "--reread" not in drawn("s.h5").axes[-1].get_title("left")


def test_reread_pod_is_orthonormal_and_nearer_to_the_dense_one():
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", *RUN)
    sdmd("pod", "-o", "p.h5", "--center", "--window", "300:", "--rank", 10, "--reread")
    stored, mean = read_h5("p.h5"), DATA[300:].mean(axis=0)
    shapes, values = stored["modes/field"], np.linalg.svdvals(DATA[300:] - mean)
    np.testing.assert_allclose(shapes @ shapes.T, np.eye(10), atol=1e-10)
    np.testing.assert_allclose(stored["offset/field"], mean, rtol=1e-13)
    sdmd("pod", "-o", "q.h5", "--center", "--window", "300:", "--rank", 10)
    lacks, in_basis = (values[:10] - each["singular_values"] for each in (stored, read_h5("q.h5")))
    assert (lacks > 0).all() and lacks.sum() < in_basis.sum() / 2
    left = DATA[300:] - mean - stored["coefficients"] @ shapes
    assert 1 - np.sum(left**2) / np.sum(values**2) == pytest.approx(stored["captured_energy"], 0.01)


def test_pod_tells_how_much_of_each_mode_the_basis_holds():
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", "--max-rank", 64, "-q")
    sdmd("pod", "-o", "p.h5", "--rank", 40)
    stored, dense = read_h5("p.h5"), np.linalg.svd(DATA, full_matrices=False)[2][:40]
    sdmd("pod", "-o", "all.h5")
    shares = np.linalg.norm(dense @ read_h5("all.h5")["modes/field"].T, axis=1) ** 2
    np.testing.assert_allclose(stored["mode_captured"], shares, atol=0.05)


def test_reread_pod_of_a_window_that_the_basis_does_not_suit():
    later = 0.2 * (np.exp(0.3j * STEPS[:200]) * PACKET).real
    np.save("a.npy", np.vstack([DATA[:600] - 1e3, later]))
    sdmd("run", "a.npy", *RUN)
    options = ["--window", "600:", "--rank", 2]
    assert "--reread" in sdmd("pod", "-o", "part.h5", *options).stderr
    sdmd("pod", "-o", "p.h5", *options, "--reread")
    np.testing.assert_allclose(read_h5("p.h5")["singular_values"], np.linalg.svdvals(later)[:2])


def test_reread_refuses_what_is_not_the_runs_archive():
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", *RUN)
    sdmd("run", "-", *RUN, "-o", "piped", stdin=npy_bytes(*DATA))
    refused("spod", "piped", "-o", "s.h5", "--reread", says="name the INPUT", status=2)
    refused("spod", "--reread", says="-o", status=2)
    refused("spod", "typo.sdmd", "-o", "s.h5", "--reread", says="typo.sdmd: no such file")
    shutil.move("a.npy", "moved.npy")
    sdmd("spod", "-o", "moved.h5", "--reread", "moved.npy")
    np.save("a.npy", DATA)
    sdmd("merge", "a.sdmd", "-o", "merged")  # which keeps no digests of single snapshots
    changed = DATA.copy()
    changed[433, 1234] += 5
    np.save("a.npy", changed)
    for result, says in ("a.sdmd", "has changed"), ("merged", "other values"):
        refused("spod", result, "-o", "s.h5", "--reread", says=says)


def test_python_result_has_spod_and_pod_as_of_when_it_was_solved():
    dmd = StreamingDMD(12).fit(DATA)
    result = dmd.solve()
    dmd.save("a.sdmd")
    dmd.update(DATA[:200])
    spod("a.sdmd", "-o", "s.h5", "--at", "0:0.05", "--leading", 2)
    sdmd("pod", "a.sdmd", "-o", "p.h5", "--rank", 3, "--center")
    for each in result, open_result("a.sdmd"):
        found = each.spod(64, at=slice(0, 0.05), leading=2), each.pod(3, center=True)
        for ours, stored in zip(found, map(read_h5, ["s.h5", "p.h5"]), strict=True):
            np.testing.assert_allclose(ours.modes, stored["modes/field"], atol=1e-9)
            np.testing.assert_allclose(ours.coefficients, stored["coefficients"], atol=1e-7)
    assert_near_dense({"total": found[0].total, "energy_1": found[0].energy[:, 0]})
