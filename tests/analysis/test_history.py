"""Questions that are asked of a result after its archive has gone."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli import (
    eigenvalues_in,
    modes,
    npy_bytes,
    read_h5,
    refused,
    save_h5,
    sdmd,
    table,
)
from tests.reference import (
    dense_amplitudes,
    dense_dmd,
    dense_exact_modes,
    distance,
    nearest,
    pairs_of,
    waves,
)

DATA = waves(40, 700, noise=0.05)
EXACT = ["--max-rank", "none", "--rank", 7]
QUESTION = ["--window", "20:650", "--drop", "40,70:72", "--delays", 2, "--rank", 7]


def ran(data=DATA, *arguments):
    np.save("a.npy", data)
    sdmd("run", "a.npy", *(arguments or EXACT), "-q")
    Path("a.npy").unlink()


def answer(result, *question):
    return sdmd("spectrum", result, *(question or QUESTION), "-q").stdout


def expected_answer(data=DATA):
    return dense_dmd(*pairs_of(data[20:40], data[41:70], data[72:650], delays=2), 7).eigenvalues


@pytest.mark.parametrize(
    ("method", "center"), [("ls", False), ("tls", True), ("fb", False)], ids=str
)
def test_window_drop_and_delays_combine_as_in_a_dense_computation(method, center):
    ran()
    options = ["--method", method, "--center" if center else "--no-center", "--rank", 7 - center]
    for question, parts, delays in [
        (["--window", "100:300"], [DATA[100:300]], 0),
        (["--drop", "0,600:", "--drop", 5], [DATA[1:5], DATA[6:600]], 0),
        (QUESTION[:-2], [DATA[20:40], DATA[41:70], DATA[72:650]], 2),
    ]:
        dense = dense_dmd(*pairs_of(*parts, delays=delays), 7 - center, method, center)
        found = eigenvalues_in(answer("a.sdmd", *question, *options))
        assert distance(found, dense.eigenvalues) < 1e-10


@pytest.mark.parametrize("unit", [1, 1j])
def test_exact_modes_and_optimal_amplitudes(unit):
    data = (DATA + unit * 0.3 * DATA[::-1] ** 2)[:90]
    ran(data)
    sdmd("resume", "a.sdmd", "--exact", "--window", "10:", "--drop", 50, "--amplitudes", "optimal")
    result = modes("a.sdmd")
    values, shapes = dense_exact_modes(*pairs_of(data[10:50], data[51:]), 7)
    steps = np.delete(np.arange(80), 40)
    expected = shapes * dense_amplitudes(data[10 + steps], steps, values, shapes)[:, None]
    found = result["modes/field"] * result["initial"][:, None]
    np.testing.assert_allclose(found, expected[nearest(values, result["eigenvalues"])], atol=1e-10)
    np.testing.assert_allclose(np.linalg.norm(result["modes/field"], axis=1), 1)
    assert (result["first_snapshot"], result["n_snapshots"], result["n_pairs"]) == (10, 79, 77)


def test_exact_modes_and_optimal_amplitudes_equal_pydmd():
    from pydmd import DMD

    ran(DATA[:90])
    for amplitudes in "first", "optimal":
        sdmd("resume", "a.sdmd", "--exact", "--amplitudes", amplitudes)
        result = modes("a.sdmd")
        peer = DMD(svd_rank=7, exact=True, opt=amplitudes == "optimal").fit(DATA[:90].T)
        expected = (peer.modes * peer.amplitudes).T[nearest(peer.eigs, result["eigenvalues"])]
        found = result["modes/field"] * result["initial"][:, None]
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_pod_is_the_svd_and_rebuilds_the_record():
    data, weights = DATA[:60].copy(), np.linspace(1, 3, 40)
    data[:, 5] = np.nan
    np.save("w.npy", weights)
    ran(data, *EXACT, "--weights", "w.npy", "--start", 4)
    sdmd("pod", "-o", "all.h5")
    pod = read_h5("all.h5")
    np.testing.assert_allclose(pod["coefficients"] @ pod["modes/field"], data[4:], atol=1e-11)
    sdmd("pod", "-o", "few.h5", "--center", "--rank", 6, "--window", "10:50")
    pod, part = read_h5("few.h5"), np.nan_to_num(data[10:50])
    left, values, right = np.linalg.svd((part - part.mean(0)) * np.sqrt(weights))
    np.testing.assert_allclose(pod["singular_values"], values[:6], rtol=1e-11)
    rebuilt = np.nan_to_num(pod["coefficients"] @ pod["modes/field"] + pod["offset/field"])
    expected = left[:, :6] * values[:6] @ right[:6] / np.sqrt(weights) + part.mean(0)
    np.testing.assert_allclose(rebuilt, expected, atol=1e-11)
    np.testing.assert_array_equal(pod["snapshots"], np.arange(10, 50))
    assert "7 modes" in sdmd("pod", "-o", "auto.h5", "--rank", "auto").stderr


def test_snapshots_are_numbered_as_in_the_archive():
    ran(DATA, *EXACT, "--start", 100, "--step", 2)
    found = eigenvalues_in(answer("a.sdmd", "--window", "200:400", "--drop", 300))
    dense = dense_dmd(*pairs_of(DATA[200:300:2], DATA[302:400:2]), 7)
    assert distance(found, dense.eigenvalues) < 1e-10
    for question in ["--window", "0:400"], ["--drop", 301], ["--window", "600:900"]:
        refused("spectrum", *question, says="100 to 698 in steps of 2", status=2)


def test_seams_and_pairs_hold_in_the_history():
    np.save("b.npy", DATA[300:])
    ran(DATA[:200], "b.npy", "--trajectories", *EXACT)
    dense = dense_dmd(*pairs_of(DATA[:200], DATA[300:], delays=3), 7)
    assert distance(eigenvalues_in(answer("a.sdmd", "--delays", 3)), dense.eigenvalues) < 1e-10
    x, y = save_h5("x.h5", u=DATA[:-1]), save_h5("y.h5", u=DATA[1:])
    sdmd("run", x, y, "--pairs", *EXACT, "--window", ":100", "--drop", 7)
    dense = dense_dmd(*(np.delete(side, 7, axis=1) for side in pairs_of(DATA[:101])), 7)
    assert distance(modes("x.sdmd")["eigenvalues"], dense.eigenvalues) < 1e-10
    for option in ["--delays", 1], ["--amplitudes", "optimal"]:
        refused("spectrum", "x.sdmd", *option, says="--pairs", status=2)


def test_repeated_run_solves_again_without_reading():
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", *EXACT, "--delays", 1)
    assert "solving again" in sdmd("run", "a.npy", "--max-rank", "none", *QUESTION).stderr
    assert distance(modes("a.sdmd")["eigenvalues"], expected_answer()) < 1e-10
    assert distance(eigenvalues_in(sdmd("spectrum").stdout), expected_answer()) < 1e-10
    undone = answer("a.sdmd", "--window", ":", "--drop", "none", "--delays", 0)
    assert distance(eigenvalues_in(undone), dense_dmd(*pairs_of(DATA), 7).eigenvalues) < 1e-10


def test_stopped_run_answers_bit_for_bit_from_its_checkpoint_alone():
    save_h5("a.h5", u=waves(300, 1500, noise=0.1))
    run = ["run", "a.h5", "--max-rank", 16, "--block-size", 400, "-q"]
    sdmd(*run, "-o", "whole")
    for _ in range(3):
        sdmd(*run, "-o", "stopped", "--max-time", "0s", status=75)
    shutil.move("stopped/checkpoint.h5", "alone.h5")
    sdmd("resume", "alone.h5", "-o", "resumed")
    assert answer("resumed") == answer("whole")


def test_pipe_merge_and_ranks_answer_alike():
    save_h5("a.h5", u=DATA)
    sdmd("run", "-", *EXACT, stdin=npy_bytes(*DATA[:600]))
    sdmd("resume", "stdin.sdmd", "-", stdin=npy_bytes(*DATA[600:]))
    sdmd("run", "a.h5", *EXACT, "--stop", 30, "-o", "early")
    sdmd("run", "a.h5", *EXACT, "--start", 30, "-o", "late", "--drop", 90)
    assert "late was solved with --drop" in sdmd("merge", "late", "early", "-o", "merged").stderr
    sdmd("run", "a.h5", "--max-rank", "none", *QUESTION, "--mpi", "-o", "ranks", ranks=2)
    assert distance(modes("ranks")["eigenvalues"], expected_answer()) < 1e-10
    for result in "stdin.sdmd", "merged", "ranks":
        assert distance(eigenvalues_in(answer(result)), expected_answer()) < 1e-10


def test_compressed_merge_keeps_a_history_that_agrees_with_its_factor():
    save_h5("a.h5", u=DATA)
    for start in 0, 350:
        sdmd("run", "a.h5", "--max-rank", 12, "--start", start, "--stop", start + 350, "-o", start)
    from_factor = sdmd("merge", 0, 350, "-o", "merged", "--rank", 7).stdout
    from_history = answer("merged", "--window", "0:700")
    assert distance(eigenvalues_in(from_history), eigenvalues_in(from_factor)) < 1e-10


def test_bound_drops_the_history_and_nothing_else():
    np.save("a.npy", DATA)
    kept = sdmd("run", "a.npy", "-o", "kept")
    dropped = sdmd("run", "a.npy", "--history", "20K")
    assert "outgrown --history 20K" in dropped.stderr
    assert dropped.stdout == kept.stdout
    refused("spectrum", "a.sdmd", "--delays", 1, says=["history", "larger --history"])
    assert json.loads(sdmd("info", "a.sdmd", "--json").stdout)["history_bytes"] is None
    sdmd("merge", "kept", "-o", "merged", "--history", "none")
    refused("pod", "merged", "-o", "pod.h5", says="history")


def test_run_that_needs_its_history_stops_at_the_bound_and_goes_on():
    np.save("a.npy", DATA)
    arguments = ["--max-rank", "none", *QUESTION]
    refused("run", "a.npy", *arguments, "--history", "20K", says=["a.sdmd --history", "saved"])
    sdmd("resume", "a.sdmd", "--history", "1M")
    assert distance(modes("a.sdmd")["eigenvalues"], expected_answer()) < 1e-10


@pytest.mark.parametrize("without", [["--history", "none"], ["--half-life", 50]], ids=str)
def test_questions_that_need_a_history_change_nothing_without_one(without):
    np.save("a.npy", DATA)
    refused("run", "a.npy", *without, "--window", "5:", says="history")
    assert not Path("a.sdmd").exists()
    sdmd("run", "a.npy", *without, "--delays", 1, "--exact")
    before = [path.read_bytes() for path in sorted(Path("a.sdmd").iterdir())]
    for question in ["--delays", 0], ["--drop", 3], ["--amplitudes", "optimal"]:
        refused("resume", "a.sdmd", *question, says=["history", "--overwrite"])
    refused("run", "a.npy", *without, says="history")
    assert before == [path.read_bytes() for path in sorted(Path("a.sdmd").iterdir())]


def test_refusals_come_before_the_streaming():
    np.save("a.npy", DATA)
    refused("run", "a.npy", "--window", "700:", says="0 to 699", status=2)
    refused("run", "a.npy", "--drop", ":", says="leaves no snapshot", status=2)
    refused("run", "a.npy", "--window", "9:3", says="A:B", status=2)
    refused("run", "a.npy", "--drop", 3, "--every", 9, says="--every", status=2)
    assert not Path("a.sdmd").exists()
    sdmd("run", "a.npy")
    refused("spectrum", "--delays", 60, "--memory", "90M", says="fewer --delays")
    refused("spectrum", "--window", "3:4", says="at least two")


def test_unfinished_run_answers_from_what_it_has():
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", *EXACT, "--window", "10:600", "--max-time", "0s", status=75)
    found = eigenvalues_in(sdmd("spectrum").stdout)
    assert distance(found, dense_dmd(*pairs_of(DATA[10:64]), 7).eigenvalues) < 1e-10
    refused("spectrum", "--window", "500:", says="not yet")


def test_delays_afterwards_equal_streamed_delays_on_the_jet(real_data):
    run = ["run", real_data / "jet_piv/jet.h5", "-d", "u", "--max-rank", 32, "--rank", 20, "-q"]
    streamed = table(sdmd(*run, "--delays", 15, "-o", "streamed").stdout)
    sdmd(*run, "-o", "plain")
    later = table(answer("plain", "--delays", 15))
    for column in "eigenvalue_real", "eigenvalue_imag":
        np.testing.assert_allclose(later[column], streamed[column], atol=1e-8)
