import json
import os
import pty
import subprocess
import termios
from pathlib import Path

import numpy as np
import pytest

from tests.cli import ROOT, command, modes, refused, save_h5, sdmd, table
from tests.reference import (
    batch_eigenvalues,
    coupled_masses,
    dense_dmd,
    distance,
    nearest,
    pairs_of,
    waves,
)

NOISY = waves(120, 150, noise=0.05)


def assert_follows_the_definitions(directory, data, rank, dt, center=False):
    result, spectrum = modes(directory), table(Path(directory, "spectrum.csv").read_text())
    dense = dense_dmd(*pairs_of(data), rank, center=center)
    order = nearest(dense.eigenvalues, result["eigenvalues"])
    np.testing.assert_allclose(result["eigenvalues"], dense.eigenvalues[order], rtol=0, atol=1e-10)
    found = next(value for name, value in result.items() if name.startswith("modes/"))
    assert found.shape == (rank, *data.shape[1:])
    phases = np.sum(found.reshape(rank, -1) * dense.modes[order].conj(), axis=1)
    np.testing.assert_allclose(
        found.reshape(rank, -1), dense.modes[order] * phases[:, None], atol=1e-8
    )
    np.testing.assert_allclose(np.abs(phases), 1, atol=1e-10)
    if not center:
        np.testing.assert_allclose(result["initial"] * phases, dense.c_x[order, 0], rtol=1e-7)
        np.testing.assert_allclose(result["final"] * phases, dense.c_y[order, -1], rtol=1e-7)

    rows = order[spectrum["mode"].astype(int)]
    values, c_x, c_y = dense.eigenvalues[rows], dense.c_x[rows], dense.c_y[rows]
    is_pair = np.isrealobj(data) & (values.imag != 0)
    assert len(rows) + is_pair.sum() == rank
    assert (values.imag[is_pair] > 0).all()
    amplitude = np.sqrt(np.mean(np.abs(c_x) ** 2, axis=1) * (1 + is_pair))
    powers = np.minimum(np.abs(values), 1)[:, None] ** (2 * np.arange(c_x.shape[1]))
    expected = {
        "frequency": np.angle(values) / (2 * np.pi * dt),
        "growth_rate": np.log(np.abs(values)) / dt,
        "amplitude": amplitude,
        "dominance": amplitude * np.sqrt(powers.mean(axis=1)),
        "residual": np.linalg.norm(c_y - values[:, None] * c_x, axis=1)
        / np.linalg.norm(c_x, axis=1),
        "eigenvalue_real": values.real,
        "eigenvalue_imag": values.imag,
    }
    assert list(spectrum) == ["mode", *expected]
    for name, column in expected.items():
        np.testing.assert_allclose(spectrum[name], column, rtol=1e-8, atol=1e-10, err_msg=name)
    assert (np.diff(spectrum["dominance"]) <= 0).all()
    partners = spectrum["mode"].astype(int)[is_pair] + 1
    np.testing.assert_array_equal(found[partners], found[partners - 1].conj())


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    "data", [NOISY.reshape(150, 10, 12), NOISY + 1j * NOISY[::-1]], ids=["real", "complex"]
)
def test_outputs_follow_their_definitions(data, center):
    np.save("a.npy", data)
    done = sdmd(
        "run", "a.npy", "--max-rank", "none", "--rank", 15, "--dt", 0.1, *["--center"] * center
    )
    assert_follows_the_definitions("a.sdmd", data, 15, 0.1, center)
    assert done.stdout == Path("a.sdmd/spectrum.csv").read_text()
    assert sorted(path.name for path in Path("a.sdmd").iterdir()) == [
        "checkpoint.h5",
        "modes.h5",
        "spectrum.csv",
    ]


def test_sample_wake_sheds_at_the_published_frequency():
    for sample in "wake.h5", "wake_steps":
        done = sdmd("run", ROOT / "sample_data" / sample)
        assert table(done.stdout)["frequency"][1] == pytest.approx(0.164, rel=0.05)
        assert "Finding" not in done.stderr
    assert (ROOT / "sample_data/wake.h5").stat().st_size < 5e6


def test_weights_scale_and_mask_combine_with_delays_and_forgetting():
    rng = np.random.default_rng(0)
    u, p = NOISY[:, :80].reshape(150, 40, 2), 1000 * NOISY[:, 80:]
    volumes, keep = rng.uniform(0.1, 9, 40), rng.random(40) < 0.8
    save_h5("a.h5", u=np.where(keep[:, None], u, np.inf), p=p)
    save_h5("grid.h5", weights=volumes, mask=keep)
    options = ["--mask", "grid.h5", "--weights", "grid.h5", "--scale", "p=0.002", "--delays", 1]
    options += ["--half-life", 60, "--method", "tls", "--max-rank", "none", "--rank", 7]
    sdmd(
        "run",
        "a.h5",
        "-d",
        "u",
        "-d",
        "p",
        *options,
        "--block-size",
        16,
        "--max-time",
        "0s",
        status=75,
    )
    Path("grid.h5").unlink()
    sdmd("resume", "a.sdmd")

    def weighted(u, p):
        root = np.sqrt(volumes[keep])
        return np.hstack(
            [(u[:, keep] * root[:, None]).reshape(len(u), -1), 0.002 * p[:, keep] * root]
        )

    dense = dense_dmd(*pairs_of(weighted(u, p), delays=1), 7, "tls", half_life=60)
    result = modes("a.sdmd")
    assert distance(result["eigenvalues"], dense.eigenvalues) < 1e-9
    assert (np.isnan(result["modes/p"]) == ~keep).all()
    found = weighted(result["modes/u"], result["modes/p"])
    first_block = dense.modes[nearest(dense.eigenvalues, result["eigenvalues"]), : found.shape[1]]
    alignment = np.abs(np.sum(found * first_block.conj(), axis=1)) / np.linalg.norm(
        first_block, axis=1
    )
    np.testing.assert_allclose([alignment, np.linalg.norm(found, axis=1)], 1, atol=1e-9)


def test_delays_stop_at_seams():
    np.save("a.npy", NOISY[:70])
    np.save("b.npy", NOISY[90:])
    sdmd(
        "run", "a.npy", "b.npy", "--trajectories", "--delays", 3, "--max-rank", "none", "--rank", 7
    )
    dense = dense_dmd(*pairs_of(NOISY[:70], NOISY[90:], delays=3), 7)
    assert distance(modes("a.sdmd")["eigenvalues"], dense.eigenvalues) < 1e-9
    assert modes("a.sdmd")["n_pairs"] == 122


@pytest.mark.parametrize("policy", ["previous", "zero"])
def test_values_that_go_missing(policy):
    data, filled = NOISY.copy(), NOISY.copy()
    data[:, 0] = data[100:103, 5:17] = np.nan
    filled[100:103, 5:17] = NOISY[99, 5:17] if policy == "previous" else 0
    np.save("a.npy", data)
    options = ["--max-rank", "none", "--rank", 7, "--block-size", 20]
    says = [
        "12 points of snapshot 100",
        "Snapshots 0 to 99",
        "sdmd resume a.sdmd --missing previous",
    ]
    refused("run", "a.npy", *options, says=says)
    assert "36 missing values" in sdmd("resume", "a.sdmd", "--missing", policy).stderr
    assert distance(modes("a.sdmd")["eigenvalues"], batch_eigenvalues(filled[:, 1:], 7)) < 1e-9


def test_values_that_are_missing_at_first_are_no_mask():
    data = NOISY.copy()
    data[:30, 3] = np.nan
    np.save("a.npy", data)
    refused("run", "a.npy", "--block-size", 40, says=["snapshot 0", "--missing"])
    sdmd("run", "a.npy", "--missing", "zero", "--max-rank", "none", "--rank", 7, "--block-size", 9)
    assert (
        distance(modes("a.sdmd")["eigenvalues"], batch_eigenvalues(np.nan_to_num(data), 7)) < 1e-9
    )
    assert "stay masked" in sdmd("run", "a.npy", "--missing", "previous", "--overwrite").stderr


def test_infinity_is_named_by_its_number_in_the_archive():
    data = NOISY.copy()
    data[90, 3] = np.inf
    refused(
        "run",
        save_h5("a.h5", u=data),
        "--start",
        10,
        "--step",
        2,
        says=["a.h5:/u", "infinity", "snapshot 90"],
    )


def test_rank_that_the_data_do_not_have_loses_nothing():
    np.save("a.npy", waves())
    refused("run", "a.npy", "--rank", 9, says=["only 7 POD modes", "sdmd resume a.sdmd"])
    Path("a.npy").unlink()
    sdmd("resume", "a.sdmd", "--rank", 7)
    before = Path("a.sdmd/checkpoint.h5").read_bytes()
    refused("resume", "a.sdmd", "--rank", 9, says="only 7")
    assert Path("a.sdmd/checkpoint.h5").read_bytes() == before


def standing_wave(noise):
    x, t = np.linspace(0, 1, 300), np.arange(400)[:, None]
    data = np.sin(np.pi * x) * np.cos(0.05 * t) + 0.5 * np.sin(2 * np.pi * x) * np.cos(0.13 * t)
    return data + noise * np.random.default_rng(0).standard_normal(data.shape)


@pytest.mark.parametrize(
    ("data", "arguments", "advice"),
    [
        (coupled_masses()[0], [], "--method opt"),
        (coupled_masses()[0][:, 0], [], "--method opt"),
        (coupled_masses()[0], ["--delays", 1], None),
        (coupled_masses()[0][:, 0], ["--delays", 1], "--method opt"),
        (standing_wave(0), [], "--method opt"),
        (standing_wave(0.01), [], "--method opt"),
        (1e-2 * standing_wave(0) + waves(300, 400, (0.3,), mean=0)[:, ::-1], [], "--method opt"),
        (waves(), [], None),
        (waves(), ["--rank", 5], None),
        (waves(2000, 300, noise=0.5), [], "--method opt"),
        (waves(2000, 300, noise=0.5), ["--method", "tls"], None),
        (waves(2000, 300, noise=0.1), ["--rank", 25, "--max-rank", 25], None),
        (
            waves(400, 300, [0.02 * j for j in range(1, 21)], amplitudes=[1] * 20),
            ["--max-rank", 16],
            "--max-rank 32",
        ),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_advice_comes_only_where_it_applies(data, arguments, advice):
    np.save("a.npy", data)
    said = sdmd("run", "a.npy", "--dt", 0.1, "--time-axis", 0, *arguments).stderr
    assert "of the energy" in said
    assert advice in said if advice else "--" not in said


def test_spectrum_needs_no_archive_and_writes_nothing():
    np.save("a.npy", NOISY)
    sdmd("run", "a.npy", "--max-rank", "none", "--dt", 0.5)
    Path("a.npy").unlink()
    before = {path: path.read_bytes() for path in Path("a.sdmd").iterdir()}
    done = sdmd("spectrum", "--rank", 5, "--method", "fb", "--format", "json")
    assert "a.sdmd" in done.stderr
    found = [
        row["eigenvalue_real"] + 1j * row["eigenvalue_imag"]
        for row in json.loads(done.stdout)["spectrum"]
    ]
    assert distance(found + list(np.conj(found)), batch_eigenvalues(NOISY, 5, method="fb")) < 1e-9
    shown = table(
        sdmd(
            "spectrum", "a.sdmd", "--dt", 1, "--fmin", 0.04, "--sort", "frequency", "--top", 1
        ).stdout
    )
    assert shown["frequency"] == pytest.approx([0.062], abs=1e-3)
    assert before == {path: path.read_bytes() for path in Path("a.sdmd").iterdir()}


def test_closed_pipe_is_quiet():
    np.save("a.npy", NOISY)
    read_end, write_end = os.pipe()
    os.close(read_end)
    for arguments in ["run", "a.npy"], ["spectrum", "a.sdmd"]:
        done = subprocess.run(command(*arguments, "-q"), stdout=write_end, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (0, b"")
    os.close(write_end)


def on_a_terminal(*options):
    np.save("a.npy", NOISY)
    controller, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(command("run", "a.npy", *options), stdout=terminal, stderr=terminal, check=True)
    shown = os.read(controller, 1 << 16).decode()
    os.close(controller)
    os.close(terminal)
    return shown


def test_terminal_gets_a_table_and_a_bar():
    shown = on_a_terminal()
    assert "frequency     period  growth_rate" in shown
    assert "snapshots/s" in shown


def test_a_ranks_terminal_gets_csv():
    assert "mode,frequency" in on_a_terminal("--mpi")


def test_suggested_command_keeps_names_as_text():
    np.save("a; rm b.npy", NOISY)
    said = sdmd("run", "a; rm b.npy", "--max-time", "0s", status=75).stderr
    assert "sdmd resume 'a; rm b.sdmd'" in said


def test_fmin_and_fmax_choose_rows_with_their_ends():
    np.save("a.npy", waves(frequencies=(0.031, 0.062, 0.093)))
    sdmd("run", "a.npy", "-q")
    for options, expected in (["--fmax", 0.07], [0, 0.031, 0.062]), (["--fmax", 0], [0]):
        found = table(sdmd("spectrum", *options).stdout)["frequency"]
        np.testing.assert_allclose(found, expected, atol=1e-9)
    found = table(sdmd("spectrum", "--fmin", 0.04, "--fmax", 0.07).stdout)["frequency"]
    np.testing.assert_allclose(found, [0.062], atol=1e-9)
