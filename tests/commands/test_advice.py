"""What a message advises has to work, and to give the right answer."""

import re
import shlex

import numpy as np
import pytest

from tests.cli import modes, refused, save_h5, sdmd
from tests.reference import distance, planted, waves


@pytest.mark.parametrize(("start", "dt"), [(100, 0.00125), (99.9, 0.0017), (5000, 0.025)])
def test_rounded_times_get_the_advice_of_dt(start, dt):
    times = [float(f"{start + dt * step:.6g}") for step in range(200)]
    save_h5("a.h5", u=waves(), t=times)
    said = refused("run", "a.h5", says="If they are rounded").stderr
    step, error = map(float, re.search(r"it is (\S+) ± (\S+)\. ", said).groups())
    assert abs(step - dt) <= error < dt / 100
    assert "drop --skip-gaps" in sdmd("run", "a.h5", "--skip-gaps").stderr


@pytest.mark.parametrize("missing", [[100], [20, 21], [55, 145], [50, 100, 150]])
def test_true_gaps_are_not_taken_for_rounding(missing):
    save_h5("a.h5", u=np.delete(waves(), missing, 0), t=np.delete(1e5 + np.arange(200), missing))
    assert "rounded" not in refused("run", "a.h5", says="a gap").stderr


def test_resume_skips_a_gap_in_what_was_added():
    data, times = waves(), np.arange(200.0)
    save_h5("a.h5", u=data[:80], t=times[:80])
    sdmd("run", "a.h5", "--rank", 7)
    save_h5("a.h5", u=np.delete(data, 120, 0), t=np.delete(times, 120))
    refused("resume", says="--skip-gaps")
    sdmd("resume", "--skip-gaps")
    sdmd("resume")
    assert modes("a.sdmd")["n_pairs"] == 197
    assert distance(modes("a.sdmd")["eigenvalues"], planted([0.031, 0.062, 0.093])) < 1e-10


def test_the_command_for_a_history_beyond_its_bound_ends_the_run():
    np.save("a.npy", waves(noise=0.1))
    said = refused("run", "a.npy", "--history", "10K", "--method", "opt", says="outgrown").stderr
    sdmd(*shlex.split(said.splitlines()[-1])[1:])
    assert modes("a.sdmd")["n_snapshots"] == 200
    assert "--method opt needs it" in sdmd("resume", "--history", "none").stderr


def test_project_warns_of_another_step_only_with_delays():
    for name, dt in ("a.h5", 0.1), ("b.h5", 0.2):
        save_h5(name, u=waves(), t=dt * np.arange(200))
    for delays, other, warns in (0, "b.h5", False), (1, "a.h5", False), (1, "b.h5", True):
        sdmd("run", "a.h5", "--delays", delays, "--overwrite")
        said = sdmd("project", "a.sdmd", other, "-o", "c.h5", "--overwrite").stderr
        assert ("has dt 0.2, and the run 0.1" in said) == warns


def test_tones_of_a_driven_record_blame_nothing_on_the_system():
    rng, turn = np.random.default_rng(0), 0.97 * np.exp(0.3j)
    inputs, state = rng.standard_normal(1000), [0j]
    for each in inputs[:-1]:
        state.append(turn * state[-1] + each)
    np.save("a.npy", np.column_stack([np.real(state), np.imag(state)])), np.save("u.npy", inputs)
    sdmd("run", "a.npy", "--control", "u.npy")
    said = sdmd("tones").stderr
    assert "Finding" not in said and "driven record" in said
    assert "Finding" in sdmd("tones", "--control", "none").stderr


def test_pod_warns_of_a_suffix_that_it_does_not_write():
    np.save("a.npy", waves())
    sdmd("run", "a.npy")
    assert "plain HDF5" in sdmd("pod", "-o", "pod.nc").stderr
    refused("plot", "pod.nc", "-o", "pod.gif", says="POD modes have no period", status=2)
