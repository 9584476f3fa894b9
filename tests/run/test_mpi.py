import os
import signal
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.cli import (
    BIN,
    TIMEOUT,
    command,
    finish,
    modes,
    refused,
    save_h5,
    saved_snapshots,
    sdmd,
    start,
    wait_until,
)
from tests.reference import waves

DATA = waves(5 * 7 * 11, 90, noise=0.05).reshape(90, 5, 7, 11)
OPTIONS = ["--max-rank", 12, "--rank", 7, "--block-size", 16]


def assert_agree(first, second):
    ours, theirs = modes(first), modes(second)
    np.testing.assert_allclose(ours["eigenvalues"], theirs["eigenvalues"], rtol=0, atol=1e-10)
    for name, value in ours.items():
        if isinstance(value, np.ndarray):
            np.testing.assert_allclose(value, theirs[name], rtol=1e-9, atol=1e-8, err_msg=name)


def masked_weighted_fields():
    rng = np.random.default_rng(0)
    land = rng.random((7, 11)) < 0.2
    with h5py.File(save_h5("a.h5", p=DATA[:, 0], t=np.arange(90)), "r+") as file:
        file.create_dataset("u", data=np.where(land, np.nan, DATA[:, 1:]), compression="gzip")
    np.save("w.npy", rng.uniform(0.5, 2, (7, 11)))
    np.save("keep.npy", rng.random((7, 11)) < 0.9)
    return ["a.h5", "-d", "u", "-d", "p", "--weights", "w.npy", "--mask", "keep.npy", "--center"]


def npy_directory():
    Path("in").mkdir()
    for step, snapshot in enumerate(DATA):
        np.save(f"in/{step}.npy", snapshot + 1j * snapshot[::-1])
    return ["in", "--delays", 1, "--select", "1:,::2"]


@pytest.mark.parametrize("archive", [masked_weighted_fields, npy_directory])
def test_ranks_agree_with_the_serial_run(archive):
    arguments = ["run", *archive(), *OPTIONS]
    serial = sdmd(*arguments, "-o", "serial")
    for ranks in 1, 2, 3:
        parallel = sdmd(*arguments, "--mpi", "-o", ranks, ranks=ranks)
        assert_agree("serial", str(ranks))
        assert len(parallel.stdout.splitlines()) == len(serial.stdout.splitlines())
        assert len(parallel.stderr.splitlines()) == len(serial.stderr.splitlines())


def test_more_ranks_than_points():
    np.save("a.npy", np.array([0.9, 0.8]) ** np.arange(30)[:, None])
    sdmd("run", "a.npy", "--mpi", ranks=3)
    np.testing.assert_allclose(modes("a.sdmd")["eigenvalues"], [0.9, 0.8])


def test_resumes_on_any_number_of_ranks():
    arguments = ["run", *masked_weighted_fields(), *OPTIONS]
    sdmd(*arguments, "-o", "serial")
    said = sdmd(*arguments, "--mpi", "--max-time", "0s", ranks=2, status=75).stderr
    assert said.count("mpiexec -n 2 sdmd resume a.sdmd --mpi") == 1
    sdmd("resume", "a.sdmd", "--mpi", "--max-time", "0s", ranks=3, status=75)
    assert saved_snapshots("a.sdmd") == 32
    sdmd("resume", "a.sdmd")
    assert_agree("serial", "a.sdmd")


def descendants(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(word) for task in tasks for word in task.read_text().split()]
    return children + [each for child in children for each in descendants(child)]


@pytest.mark.skipif(not Path("/proc/thread-self/children").exists(), reason="needs Linux's /proc")
def test_signal_to_one_rank_stops_all():
    np.save("a.npy", waves(50, 5000, noise=0.1))
    process = start("run", "a.npy", "--mpi", "--block-size", 1, "--checkpoint-every", "0s", ranks=2)
    wait_until(lambda: saved_snapshots("a.sdmd"))
    os.kill(descendants(process.pid)[-1], signal.SIGUSR1)
    assert finish(process, 75)[1].count("Stopped by SIGUSR1") == 1


def test_failure_on_one_rank_ends_all_with_one_message():
    data = DATA.copy()
    data[70, -1, -1, -1] = np.inf
    np.save("a.npy", data)
    refused("run", "a.npy", "--mpi", *OPTIONS, ranks=3, says=["infinity", "snapshot 70"])
    assert saved_snapshots("a.sdmd") == 64
    with h5py.File("b.h5", "w") as file:
        dataset = file.create_dataset("u", DATA.shape, float, chunks=(1, 1, 7, 11))
        dataset[:40], dataset[40:, :-1] = DATA[:40], DATA[40:, :-1]
    refused("run", "b.h5", "--mpi", *OPTIONS, ranks=2, says="never written")
    assert saved_snapshots("b.sdmd") == 32
    refused("run", "nowhere.h5", "--mpi", ranks=2, says="no such file")
    refused("run", "a.npy", "--mpi", "--rank", 0, ranks=2, says="positive", status=2)
    refused("run", "-", "--mpi", ranks=2, says="pipe", status=2)


def test_ranks_without_the_flag_are_explained():
    np.save("a.npy", DATA)
    refused("run", "a.npy", ranks=2, says="--mpi", status=2)
    assert not Path("a.sdmd").exists()


def ranks_in(folders, *arguments):
    """Run one rank in each folder, so that a relative path is like one on a node's own disk."""
    line = [str(BIN / "mpiexec")]
    for folder in folders:
        line += ["-n", "1", "-wdir", str(Path(folder).absolute())]
        line += [*command(*arguments, "--mpi"), ":"]
    return subprocess.run(line[:-1], capture_output=True, text=True, timeout=TIMEOUT)


def test_ranks_compare_their_copies():
    for folder in "abc":
        Path(folder).mkdir()
        np.save(f"{folder}/d.npy", DATA)
    arguments = ["run", "d.npy", *OPTIONS, "--overwrite", "-o", Path("out").absolute()]
    assert ranks_in("abc", *arguments).returncode == 0
    sdmd("run", "a/d.npy", *OPTIONS, "-o", "serial")
    assert_agree("serial", "out")
    stale = DATA.copy()
    stale[41, 2, 3, 4] += 1e-9
    for values in stale, DATA[:-1]:
        np.save("b/d.npy", values)
        done = ranks_in("abc", *arguments)
        assert done.returncode == 1
        assert f"on {os.uname().nodename} (rank 1) differs" in done.stderr


def test_output_that_a_rank_cannot_see_is_refused_before_streaming():
    np.save("d.npy", DATA)
    for folder in "ab":
        Path(folder).mkdir()
    done = ranks_in("ab", "run", Path("d.npy").absolute(), "-o", "out", "--every", 10)
    assert (done.returncode, done.stdout) == (1, "")
    assert os.uname().nodename in done.stderr
    assert "all nodes share" in done.stderr
