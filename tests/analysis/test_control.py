from pathlib import Path

import numpy as np
import pytest

from tests.cli import modes, read_h5, refused, save_h5, sdmd, table
from tests.reference import distance, driven_oscillator

STATES, INPUTS, A, B = driven_oscillator()
SHAPES = np.random.default_rng(1).standard_normal((2, 30))


def ran(data, *arguments, inputs=INPUTS):
    np.save("a.npy", data)
    np.save("u.npy", inputs)
    return sdmd("run", "a.npy", "--dt", 0.05, "--control", "u.npy", *arguments)


@pytest.mark.parametrize(
    ("data", "arguments"),
    [
        (STATES @ SHAPES, []),
        (STATES @ SHAPES + 7, ["--center", "--method", "tls", "--exact"]),
        (STATES @ SHAPES, ["--delays", 2, "--method", "fb", "--drop", 100]),
        (STATES[:, :1], ["--delays", 3, "--amplitudes", "optimal"]),
        (STATES[:, :1] + 7, ["--delays", 1, "--center"]),
    ],
    ids=["plain", "centred", "delayed", "one probe", "one probe, centred"],
)
def test_driven_oscillator_and_its_reconstruction(data, arguments):
    done = ran(data, *arguments, inputs=INPUTS[:-1])
    spectrum = table(done.stdout)
    np.testing.assert_allclose([*spectrum["frequency"], *spectrum["growth_rate"]], [1, -0.5])
    assert "Note: the leading" not in done.stderr and "Warning: an input" not in done.stderr
    Path("u.npy").unlink()  # the checkpoint has it
    sdmd("reconstruct", "-o", "all.h5")
    np.testing.assert_allclose(read_h5("all.h5")["field"], data, atol=1e-9)
    np.save("next.npy", INPUTS[200:])
    sdmd(
        "reconstruct",
        "-o",
        "next.h5",
        "--window",
        ":201",
        "--forecast",
        99,
        "--forcing",
        "next.npy",
    )
    np.testing.assert_allclose(read_h5("next.h5")["field"], data[201:], atol=1e-9)


def test_noisy_data_give_the_dense_regression_and_pydmd():
    from pydmd import DMDc

    data = STATES @ SHAPES[:, :5] + 0.1 * np.random.default_rng(2).standard_normal((300, 5))
    ran(data, "--rank", 5)
    result = modes("a.sdmd")
    fitted = np.linalg.lstsq(np.hstack([data, INPUTS])[:-1], data[1:])[0].T
    peer = DMDc(svd_rank=-1).fit(data.T, INPUTS[:-1].T)
    for values, gains in (np.linalg.eigvals(fitted[:, :5]), fitted[:, 5:]), (peer.eigs, peer.B):
        assert distance(result["eigenvalues"], values) < 1e-11
        np.testing.assert_allclose(result["modes/field"].T @ result["gains"], gains, atol=1e-11)


def test_rows_are_those_of_the_archive_or_of_the_run():
    for inputs in INPUTS, INPUTS[50:200]:
        done = ran(STATES, "--start", 50, "--stop", 200, "--overwrite", inputs=inputs)
        assert table(done.stdout)["growth_rate"] == pytest.approx([-0.5])
    assert table(sdmd("spectrum", "--control", "none").stdout)["growth_rate"] != pytest.approx(
        [-0.5]
    )


def test_bad_control_files_change_nothing():
    ran(STATES)
    before = Path("a.sdmd/checkpoint.h5").read_bytes()
    holed = np.where(np.arange(300)[:, None] == 9, np.nan, INPUTS)
    save_h5("u.h5", short=INPUTS[:200], wide=INPUTS.T, holed=holed, complex=1j * INPUTS)
    for name, says in [
        ("short", ["200 rows", "299 or 300"]),
        ("wide", "2 rows"),
        ("holed", "row 9"),
        ("complex", "is complex"),
    ]:
        refused("resume", "a.sdmd", "--control", f"u.h5:{name}", says=says)
    assert Path("a.sdmd/checkpoint.h5").read_bytes() == before
    refused("run", "a.npy", "--control", "u.h5:short", "-o", "new", says="200 rows")
    np.save("both.npy", INPUTS[1:])
    refused("run", "a.npy", "--start", 1, "--control", "both.npy", "-o", "new", says="could be")
    refused("reconstruct", "-o", "u.npy", "--overwrite", says="would replace")


def test_feedback_gets_a_warning():
    inputs = np.column_stack([INPUTS, 0.3 * STATES[:, 0]])
    assert "feedback" in ran(STATES @ SHAPES, inputs=inputs).stderr
