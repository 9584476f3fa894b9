import json
import resource
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.cli import modes, npy_bytes, save_h5, sdmd, table
from tests.reference import batch_eigenvalues, dense_dmd, distance, pairs_of
from tests.sources.layouts import DATA, DT, STRETCHES, TIMES, WRITERS, folder

EXPECTED = batch_eigenvalues(DATA, 7)


def run(*arguments, **options):
    done = sdmd("run", *arguments, "--rank", 7, "-o", "out", **options)
    return modes("out") | {"stderr": done.stderr}


@pytest.mark.parametrize("name", WRITERS)
def test_every_layout_gives_the_same_answer(name):
    result = run(*WRITERS[name](), "--block-size", 7)
    assert distance(result["eigenvalues"], EXPECTED) < 1e-9
    assert result["dt"] == pytest.approx(DT, rel=1e-12)
    assert result["n_pairs"] == 35


@pytest.mark.parametrize(
    ("stream", "arguments"),
    [
        (npy_bytes(*DATA), []),
        (npy_bytes(*map(np.asfortranarray, DATA)), []),
        (npy_bytes(*(block for block, _ in STRETCHES)), ["--time-axis", 0]),
        (npy_bytes(np.ascontiguousarray(DATA.T)), ["--time-axis", -1]),
        (npy_bytes(DATA.T), ["--time-axis", -1]),
        (npy_bytes(DATA[19:], DATA[:20]), ["--trajectories"]),
        (npy_bytes(*np.repeat(DATA, 2, axis=0)[1:-1]), ["--pairs"]),
        (
            npy_bytes(*np.repeat(DATA, 3, axis=0), DATA[0]),
            ["--start", 1, "--step", 3, "--stop", 108],
        ),
        (
            np.stack([DATA, -DATA], -1).astype(">f8").tobytes(),
            ["--raw", ">f8", "--shape", "6,8,2", "--select", "...,0"],
        ),
    ],
    ids=["npy", "fortran", "stretches", "last", "last-fortran", "runs", "pairs", "slice", "raw"],
)
def test_standard_input(stream, arguments):
    result = run("-", *arguments, "--block-size", 5, stdin=stream)
    assert distance(result["eigenvalues"], EXPECTED) < 1e-9
    assert result["n_pairs"] == 35


def test_modes_come_back_by_field():
    result = run(*WRITERS["two_fields_of_different_shapes"]())
    assert result["modes/u"].shape == (7, 2, 8)
    assert result["modes/p"].shape == (7, 32)
    stacked = np.hstack([result["modes/u"].reshape(7, -1), result["modes/p"]])
    dense = dense_dmd(*pairs_of(DATA), 7)
    np.testing.assert_allclose(np.abs(stacked @ dense.modes.conj().T).max(axis=1), 1, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("dataset_per_step", "u"),
        ("group_per_step", "u1"),
        ("pylom", "VELOX"),
        ("npy_file_per_step", "field"),
    ],
)
def test_info_names_the_field(name, field):
    facts = json.loads(sdmd("info", *WRITERS[name](), "--json").stdout)
    assert (facts["n_snapshots"], facts["n_pairs"], list(facts["fields"])) == (36, 35, [field])
    assert facts["dt"] == DT
    assert 3e7 < facts["memory_bytes"] < 2e8


def test_the_well_has_trajectories():
    save_h5("a.h5", **{"fields/u": np.stack([DATA[:18], DATA[18:]]), "dimensions/time": TIMES[:18]})
    result = run("a.h5")
    assert result["modes/u"].shape == (7, 6, 8)
    assert (
        distance(result["eigenvalues"], dense_dmd(*pairs_of(DATA[:18], DATA[18:]), 7).eigenvalues)
        < 1e-9
    )


def test_assumptions_are_said():
    np.save("a.npy", np.ascontiguousarray(DATA.reshape(36, -1).T))
    said = run("a.npy")["stderr"]
    assert "Warning: assumed that time is axis 0" in said
    assert "--time-axis" in said
    assert "dt is unknown" in said


def test_calendar_months_use_their_mean():
    days = np.cumsum([0, *[31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] * 3])[:36]
    result = run(save_h5("a.h5", u=DATA, time=days))
    assert result["dt"] == pytest.approx(days[-1] / 35)
    assert "the time step varies from 28 to 31; dt is the mean" in result["stderr"]


def test_a_varying_time_step_is_given_with_its_unit():
    hours = 24 * np.cumsum([30, 31] * 18)
    with h5py.File(save_h5("a.h5", u=DATA, time=hours), "r+") as file:
        file["time"].attrs["units"] = "hours since 2000-01-01"
    assert "the time step varies from 720 to 744 hours;" in run("a.h5")["stderr"]


def test_float32_times_far_from_zero():
    result = run(save_h5("a.h5", u=DATA, time=(1e5 + TIMES).astype(np.float32)))
    assert result["dt"] == DT
    assert "varies" not in result["stderr"]


def test_missing_file_in_a_numbered_series():
    (directory,) = WRITERS["npy_file_per_step"]()
    for name in "t.npy", "step20.npy":
        (directory / name).unlink()
    assert "jump before in/step21.npy" in run(directory)["stderr"]
    expected = dense_dmd(*pairs_of(DATA[:20], DATA[21:]), 7).eigenvalues
    assert distance(run(directory, "--skip-gaps", "--overwrite")["eigenvalues"], expected) < 1e-9


@pytest.mark.parametrize(
    ("value", "attrs"),
    [
        (np.nan, {}),
        (1e20, {"_FillValue": [1e20]}),
        (-999, {"missing_value": np.float32(-999)}),
        (77, {"valid_range": [-10, 10]}),
    ],
)
def test_land_is_masked(value, attrs):
    land = np.random.default_rng(0).random((6, 8)) < 0.3
    with h5py.File(
        save_h5("a.nc", sst=np.where(land, value, DATA).astype(np.float32)), "r+"
    ) as file:
        file["sst"].attrs.update(attrs)
    result = run("a.nc", "--block-size", 5)
    assert distance(result["eigenvalues"], batch_eigenvalues(DATA[:, ~land], 7)) < 1e-9
    assert (np.isnan(result["modes/sst"]) == land).all()


@pytest.mark.parametrize("kind", ["npy", "h5", "virtual"])
def test_more_files_than_descriptors(kind):
    data, directory = np.tile(DATA, (9, 1, 1)), folder()
    virtual = h5py.VirtualLayout(data.shape, float)
    for step, snapshot in enumerate(data):
        if kind == "npy":
            np.save(directory / f"{step}.npy", snapshot)
        else:
            virtual[step] = h5py.VirtualSource(save_h5(f"in/{step}.h5", u=snapshot), "u", (6, 8))
    if kind == "virtual":
        with h5py.File("a.h5", "w") as file:
            file.create_virtual_dataset("u", virtual)
    result = run(
        "a.h5" if kind == "virtual" else directory,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40)),
    )
    assert distance(result["eigenvalues"], batch_eigenvalues(data, 7)) < 1e-9


def test_input_is_neither_locked_nor_changed():
    before = Path(save_h5("a.h5", u=DATA)).read_bytes()
    with h5py.File("a.h5", "r+"):  # holds the exclusive lock, as a solver would
        assert len(table(sdmd("run", "a.h5", "--rank", 7).stdout)["mode"]) == 4
    assert Path("a.h5").read_bytes() == before


def test_doubtful_readings_are_warned_of():
    steps = {f"step_{100 * i}/u": snapshot for i, snapshot in enumerate(DATA)}
    assert "give --dt 0.1" in run(save_h5("a.h5", {"dt": 0.001}, **steps))["stderr"]
    directory = folder()
    for step, snapshot in enumerate(DATA):
        np.save(directory / f"u_{step // 2:03}_p{step % 2}.npy", snapshot)
    assert "two counts" in run(directory, "--overwrite")["stderr"]
    save_h5("b.h5", u=DATA.reshape(36, -1)[:, :37], t=DT * np.arange(37))
    assert "assumed that time is axis 1" in run("b.h5", "--overwrite")["stderr"]
