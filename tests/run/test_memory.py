import resource

import h5py
import numpy as np
import pytest

from sdmd_cli.core.communicator import Communicator
from sdmd_cli.run.resources import machine
from sdmd_cli.run.resources.disk import DiskNeed
from sdmd_cli.run.resources.machine import resident_bytes
from sdmd_cli.run.resources.plan import Resources, Workload
from sdmd_cli.run.resources.planner import Planner
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import ReadOptions
from tests.cli import assert_identical, modes, npy_bytes, refused, saved_snapshots, sdmd


def test_what_cannot_fit_is_refused_at_once():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (100, 10**6, 10**6), float, chunks=(1, 100, 100))
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))}
    says = ["needs 5", "T of memory", "address-space limit", "--max-rank", "--basis disk", "--mpi"]
    refused("run", "a.h5", "--basis", "memory", says=says, **limited)
    refused("run", "a.h5", says=["basis on disk", "P in a.sdmd", "--scratch", "--max-rank"])


def test_a_growing_basis_moves_to_disk_when_the_memory_is_full():
    data = np.random.default_rng(0).standard_normal((200, 50_000), np.float32)
    np.save("a.npy", data)
    options = ["--max-rank", "none", "--block-size", 10, "--rank", 3, "--threads", 2]
    tight = ["--memory", "160M"]
    says = ["--max-rank none", "more --memory"]
    refused("run", "a.npy", *options, *tight, "--basis", "memory", says=says)
    assert 0 < saved_snapshots("a.sdmd") < 200
    sdmd("resume", "a.sdmd")
    assert modes("a.sdmd")["n_snapshots"] == 200
    assert "kept on disk" in sdmd("run", "-", *options, *tight, stdin=npy_bytes(*data)).stderr
    assert_identical("a.sdmd", "stdin.sdmd")


def test_rereading_is_announced():
    np.lib.format.open_memmap("a.npy", "w+", float, (200_000, 500))
    said = sdmd("info", "a.npy", "--time-axis", 1, "--max-rank", 8, "--memory", "300M").stderr
    assert "rereading" in said
    assert "--memory" in said
    assert "rereading" not in sdmd("info", "a.npy", "--time-axis", 1, "--memory", "2G").stderr


@pytest.mark.parametrize(
    ("chunks", "reads"),
    [((1, 8, 64, 64), 1), ((512, 1, 8, 8), 4), ((1, 512, 4, 4), 1)],  # in blocks of 128
)
def test_reads_of_the_archive_for_a_basis_on_disk(chunks, reads):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (512,) * 4, "f4", chunks=chunks, compression="gzip")
    planner = Planner(*planning("a.h5", memory=resident_bytes() + (170 << 20)))
    plan = planner.plan()
    assert plan.panels.copies_blocks
    assert plan.archive_reads == reads
    assert any(f"about {plan.archive_reads} times" in n.text for n in plan.notes) == (reads > 1)


def test_a_resumed_run_keeps_its_block_size_or_says_why_not():
    np.lib.format.open_memmap("a.npy", "w+", float, (600, 100_000))
    roomy, tight = (
        Planner(*planning("a.npy", memory=resident_bytes() + (spare << 20))).plan(500)
        for spare in (2000, 300)
    )
    assert (roomy.block_size, roomy.notes) == (500, ())
    assert f"goes from 500 to {tight.block_size}" in tight.notes[-1].text


def test_the_disk_holds_two_checkpoints_during_a_save():
    np.lib.format.open_memmap("a.npy", "w+", float, (600, 1000))
    work, resources, comm = planning("a.npy")
    plan = Planner(work, resources, comm).plan()
    need = DiskNeed.estimate(work, plan, 64, rank=2, is_shared=True)
    assert need.total == pytest.approx(2 * 64 * 1000 * 8, rel=0.05)


def planning(path, **resources):
    settings = StreamOptions(ReadOptions((path,)), max_rank=64)
    source = open_source(settings.reading)
    return Workload(source.contents, settings, source), Resources(**resources), Communicator()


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
    comm = Communicator()
    comm.cores_on_this_node = tuple(map(set, ranks))
    return machine.default_threads(comm)


def test_ranks_share_the_cores_that_they_have_in_common(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "CGROUP_LIST", tmp_path / "none")
    monkeypatch.setattr(machine.os, "cpu_count", lambda: 128)
    monkeypatch.setattr(machine, "allowed_cores", lambda: set(range(12)))
    ours, theirs = range(12), range(12, 24)
    assert threads_among(ours, ours, ours, ours) == 3
    assert threads_among(ours, theirs) == 12
    assert threads_among(ours, ours, theirs, theirs) == 6
