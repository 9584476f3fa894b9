import resource

import h5py
import numpy as np
import pytest

from sdmd_cli.core.team import Team
from sdmd_cli.job.resources import machine
from tests.cli import modes, refused, saved_snapshots, sdmd


def test_what_cannot_fit_is_refused_at_once():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (100, 10**6, 10**6), float, chunks=(1, 100, 100))
    refused(
        "run",
        "a.h5",
        says=["needs 5", "T of memory", "address-space limit", "--select", "--max-rank", "--mpi"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30)),
    )


def test_direct_algorithm_stops_with_a_checkpoint_when_full():
    np.save("a.npy", np.random.default_rng(0).standard_normal((200, 50_000), np.float32))
    arguments = ["a.npy", "--max-rank", "none", "--block-size", 10, "--rank", 3, "--threads", 2]
    refused("run", *arguments, "--memory", "160M", says=["--max-rank none", "more --memory"])
    assert 0 < saved_snapshots("a.sdmd") < 200
    sdmd("resume", "a.sdmd")
    assert modes("a.sdmd")["n_snapshots"] == 200


def test_rereading_is_announced():
    np.lib.format.open_memmap("a.npy", "w+", float, (200_000, 500))
    said = sdmd("info", "a.npy", "--time-axis", 1, "--max-rank", 8, "--memory", "300M").stderr
    assert "rereading" in said
    assert "--memory" in said
    assert "rereading" not in sdmd("info", "a.npy", "--time-axis", 1, "--memory", "2G").stderr


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "1000000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "300000 100000",
            },
        ),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
        (
            "4:memory:/job\n2:cpuacct,cpu:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["v2", "v1", "v1 listed in another order"],
)
def test_defaults_follow_the_cgroup(tmp_path, monkeypatch, listing, files):
    for name, text in (files | {"list": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "CGROUP_LIST", tmp_path / "list")
    monkeypatch.setattr(machine, "allowed_cores", lambda: set(range(8)))
    assert machine.default_memory(2) == (450_000_000, "the cgroup's limit")
    assert (threads_among(), threads_among(*[range(8)] * 3)) == (3, 1)


def threads_among(*ranks):
    team = Team()
    team.cores_on_this_node = tuple(map(set, ranks))
    return machine.default_threads(team)


def test_ranks_share_the_cores_that_they_have_in_common(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "CGROUP_LIST", tmp_path / "none")
    monkeypatch.setattr(machine.os, "cpu_count", lambda: 128)
    monkeypatch.setattr(machine, "allowed_cores", lambda: set(range(12)))
    ours, theirs = range(12), range(12, 24)
    assert threads_among(ours, ours, ours, ours) == 3
    assert threads_among(ours, theirs) == 12
    assert threads_among(ours, ours, theirs, theirs) == 6
