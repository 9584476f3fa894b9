"""The faster ways for few points, many delays and many cores give the answers of the usual one."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from sdmd_cli import StreamingDMD
from sdmd_cli.core.solve import pairs
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources import archive
from tests.cli import assert_identical, modes, read_h5, refused, saved_snapshots, sdmd
from tests.reference import batch_eigenvalues, dense_dmd, distance, pairs_of, planted, waves
from tests.sources.netcdf import opened


@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize("options", [{"noise": 0.1}, {"noise": 0.1, "mean": 1e5}, {}])
def test_tall_blocks_without_compression_are_dense_dmd(options, factor):
    data = factor * waves(30, 5000, **options)
    dmd = StreamingDMD(None, delays=1).fit(data, 0)
    assert dmd._state.factor.n_updates == 8
    assert distance(dmd.solve(7).eigenvalues, batch_eigenvalues(data, 7, delays=1)) < 1e-9
    found = dmd.solve(7, window=(700, 3000), delays=0).eigenvalues
    assert distance(found, batch_eigenvalues(data[700:3000], 7)) < 1e-9


def test_tall_blocks_keep_a_weak_harmonic():
    result = StreamingDMD().fit(waves(100, 6000, amplitudes=[1, 1e-4, 1e-8]), 0).solve()
    assert result.rank == 7
    assert distance(result.eigenvalues, planted([0.031, 0.062, 0.093])) < 1e-7


@pytest.mark.parametrize("mean", [1, 1e5])
def test_tall_blocks_count_what_compression_drops(mean):
    data = waves(60, 6000, noise=0.1, mean=mean)
    result, dense = StreamingDMD(10).fit(data, 0).solve(7), dense_dmd(*pairs_of(data), 7)
    assert distance(result.eigenvalues, dense.eigenvalues) < 1e-5
    assert 1 - result.captured_energy == pytest.approx(1 - dense.captured_energy, rel=1e-3)


def test_tall_blocks_resume_to_the_bit_and_name_bad_values():
    data = waves(40, 6000, noise=0.1)
    data[:, 3] = np.nan
    np.save("a.npy", data)
    arguments = ["run", "a.npy", "--max-rank", 12, "--time-axis", 0, "-q"]
    sdmd(*arguments, "-o", "whole")
    sdmd(*arguments, "--max-time", "0s", status=75)
    assert saved_snapshots("a.sdmd") == 750
    sdmd("resume", "a.sdmd", "--basis", "disk", "--max-time", "0s", "-o", "other", status=75)
    assert saved_snapshots("other") == 750 + 512
    sdmd("resume", "a.sdmd", "-q")
    assert_identical("whole", "a.sdmd")
    data[4000, 5] = np.inf
    np.save("b.npy", data)
    refused("run", "b.npy", says="infinity at 1 point of snapshot 4000")


def test_many_delays_come_from_the_history_if_there_is_one():
    np.save("a.npy", data := waves(40, 300, noise=0.1))
    for history, width in ("1G", 2), ("none", 8):
        sdmd("run", "a.npy", "--delays", 6, "--rank", 7, "--history", history, "-o", history)
        assert read_h5(f"{history}/checkpoint.h5")["factor/rows"].shape[1] == 1 + 40 * width
        result = modes(history)
        assert distance(result["eigenvalues"], batch_eigenvalues(data, 7, delays=6)) < 1e-10
        counted = json.loads(sdmd("info", history, "--json").stdout)["n_pairs"]
        assert counted == result["n_pairs"] == 293


@pytest.mark.parametrize("rank", [7, 100])
def test_the_rough_svd_of_many_delays_is_used_only_where_it_is_exact(rank, monkeypatch):
    monkeypatch.setattr(pairs, "LARGE", 10)
    data = waves(20, 600, noise=2e-4)
    found = StreamingDMD(None).fit(data, 0).solve(rank, delays=5).eigenvalues
    assert distance(found, batch_eigenvalues(data, rank, delays=5)) < 1e-10


def test_plain_files_are_read_on_several_threads(monkeypatch):
    monkeypatch.setattr(archive, "BYTES_A_TASK", 2000)
    data = (100 * waves(90, 40)).astype(">i2")
    Path("in").mkdir()
    for part, values in enumerate(np.split(data, [1, 25])):
        with h5py.File(f"in/{part}.h5", "w") as file:
            file["u"] = values
            file["u"].attrs["scale_factor"] = part + 1.0
    source, out = opened("in", time_axis=0), np.empty((40, 80))
    source.prepare(4, 0)
    source.read(range(40), range(5, 85), out)
    np.testing.assert_array_equal(out, data[:, 5:85] * np.repeat([1, 2, 3], [1, 24, 15])[:, None])
    Path("in/2.h5").write_bytes(b"")
    with pytest.raises(SdmdError, match=r"2\.h5"):
        source.read(range(25, 40), range(5, 85), out)


def test_delays_go_into_the_factor_when_the_history_has_to_go():
    np.save("a.npy", data := waves(20, 1500, noise=0.1))
    options = ["a.npy", "--delays", 5, "--rank", 7, "-q"]
    sdmd("run", *options, "--stop", 100, "--history", "150K", "-o", "early")
    assert read_h5("early/checkpoint.h5")["factor/rows"].shape[1] == 41
    sdmd("run", *options, "--start", 100, "--history", "none", "-o", "late")
    sdmd("merge", "early", "late", "-o", "merged")
    assert "is dropped" in sdmd("resume", "early", "--stop", 1500).stderr
    for result in map(modes, ["early", "merged"]):
        assert distance(result["eigenvalues"], batch_eigenvalues(data, 7, delays=5)) < 1e-10
        assert result["n_pairs"] == 1494
