"""The limits and signals of a job, where no cgroup tells of them."""

import os
import re
import resource
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from sdmd_cli.core import tiles
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.run.resources import machine
from tests.cli import saved_snapshots, sdmd
from tests.reference import waves


@pytest.fixture
def large_node(monkeypatch):
    monkeypatch.setattr(machine, "CGROUP_LIST", Path("none"))
    monkeypatch.setattr(machine, "allowed_cores", lambda: set(range(12)))
    for name in list(os.environ):
        if re.match("SLURM_|PBS_|LSB_|JOB_ID", name):
            monkeypatch.delenv(name)


@pytest.mark.usefixtures("large_node")
@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({"SLURM_JOB_ID": "1", "SLURM_CPUS_ON_NODE": "6", "SLURM_CPUS_PER_TASK": "3"}, 3),
        ({"PBS_JOBID": "1.server", "NCPUS": "4"}, 4),
        ({"LSB_JOBID": "1", "LSB_DJOB_NUMPROC": "2"}, 2),
        ({"JOB_ID": "1", "NSLOTS": "1"}, 1),
        ({"NCPUS": "4"}, 12),
        ({"PBS_JOBID": "1", "NCPUS": "many"}, 12),
    ],
)
def test_threads_follow_the_scheduler(monkeypatch, variables, threads):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert machine.default_threads(Communicator()) == threads


@pytest.mark.usefixtures("large_node")
@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_MEM_PER_NODE": "600"},
        {"SLURM_MEM_PER_CPU": "200", "SLURM_CPUS_ON_NODE": "3"},
        {"PBS_RESC_MEM": str(600 << 20)},
        {"LSB_CG_MEMLIMIT": hex(600 << 20)},
    ],
)
def test_memory_follows_the_scheduler(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert machine.default_memory(2) == (270 << 20, next(iter(variables)))


@pytest.mark.parametrize(
    ("kind", "megabytes"), [(resource.RLIMIT_DATA, 450), (resource.RLIMIT_AS, 900)]
)
def test_run_fits_under_ulimit(kind, megabytes):
    np.save("a.npy", np.random.default_rng(0).random((24, 1_000_000), np.float32))
    limits = megabytes << 20, megabytes << 20
    sdmd("run", "a.npy", "--rank", 2, preexec_fn=lambda: resource.setrlimit(kind, limits))
    assert saved_snapshots("a.sdmd") == 24


def with_hook(code):
    """Return an environment in which `code` sees Python's audit events, as `event` and `args`."""
    Path("hook").mkdir()
    Path("hook/sitecustomize.py").write_text(
        "import os, signal, sys, time\nseen = []\n"
        f"def hook(event, args):\n    {code}\nsys.addaudithook(hook)\n"
    )
    return os.environ | {"PYTHONPATH": str(Path("hook").absolute())}


@pytest.mark.parametrize("module", ["click", "numpy", "h5py"])
def test_signal_during_the_imports(module):
    np.save("a.npy", waves(50, 300))
    hook = f"if event == 'import' and args[0] == {module!r}: os.kill(os.getpid(), signal.SIGUSR1)"
    assert "Stopped by SIGUSR1" in sdmd("run", "a.npy", env=with_hook(hook), status=75).stderr


def test_signal_while_listing():
    Path("in").mkdir()
    for step, snapshot in enumerate(waves(8, 400)):
        np.save(f"in/snap{step:03}.npy", snapshot)
    hook = """if event == "open" and "snap" in str(args[0]):
        os.kill(os.getpid(), signal.SIGTERM), time.sleep(0.1), os.write(1, b".")"""
    assert len(sdmd("run", "in", env=with_hook(hook), status=75).stdout) < 100


def test_blas_is_limited_in_every_thread_that_computes(monkeypatch):
    class PerThreadLibrary(threading.local):
        """Keeps its limit for each thread, as OpenMP does."""

        num_threads = 8
        lib_controllers = property(lambda self: [self])

        def limit(self, limits):
            self.num_threads = limits
            return self

        def __enter__(self):
            pass

        def __exit__(self, *_):
            self.num_threads = 8

    library, seen = PerThreadLibrary(), set()
    monkeypatch.setattr(tiles, "_thread_controllers", lambda: [library])

    def kernel(_):
        seen.add((library.num_threads, threading.current_thread() is threading.main_thread()))
        return np.zeros(1)

    with tiles.single_threaded_blas():
        tiles.Tiles(10**5, 3).sum(kernel)
    assert (1, False) in seen
    assert {threads for threads, _ in seen} == {1}


def test_threadpoolctl_sees_the_blas_of_numpy():
    script = "import numpy; from sdmd_cli.core import tiles; assert tiles._thread_controllers()"
    subprocess.run([sys.executable, "-c", script], check=True)
