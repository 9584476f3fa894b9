"""The manual's job scripts, under a real SLURM of three nodes or more.

These submit jobs, so they run only if SDMD_SLURM_FOLDER names a folder that all nodes see.
"""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from tests.cli import BIN, ROOT, assert_identical, modes, saved_snapshots, sdmd, wait_until
from tests.reference import distance, waves

FOLDER = os.environ.get("SDMD_SLURM_FOLDER")
pytestmark = pytest.mark.skipif(
    not (FOLDER and shutil.which("sbatch")), reason="needs SLURM, and SDMD_SLURM_FOLDER"
)
SMALL_JOB = ["--cpus-per-task=1", "--mem=600M"]
ARCHIVE = "/scratch/case/snapshots -d u"


@pytest.fixture(autouse=True)
def in_a_shared_folder(in_an_empty_directory, monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        monkeypatch.chdir(folder)
        yield


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout.strip()


def submit(heading, archive, *options):
    """Submit the script under this heading of the manual, for another archive and a small job."""
    page = (ROOT / "docs/clusters.md").read_text().split(f"## {heading}\n")[1]
    Path("job.sh").write_text(re.findall(r"```sh\n(.*?)```", page, re.S)[0].replace(*archive))
    return slurm("sbatch", "--parsable", "--output=log", *SMALL_JOB, *options, "job.sh")


def wait_for(job):
    wait_until(lambda: not slurm("squeue", "--noheader", "--jobs", job))
    return Path("log").read_text()


def test_signalled_job_is_requeued_and_ends_identical():
    np.save("a.npy", waves(200, 3000, noise=0.1))
    options = "a.npy --max-rank 8 --block-size 1"
    sdmd("run", *options.split(), "-o", "whole")
    archive = ARCHIVE, f"{options} --checkpoint-every 0.2s"
    job = submit("A job that survives its time limit", archive)
    wait_until(lambda: saved_snapshots("case.sdmd"))
    slurm("scancel", "--signal=USR1", job)
    log = wait_for(job)
    assert "Stopped by SIGUSR1" in log
    assert "Going on from snapshot" in log
    assert_identical("whole", "case.sdmd")


def test_job_array_merges_to_the_whole():
    np.save("a.npy", waves(30, 3000, noise=0.1))
    sdmd("run", "a.npy", "--rank", 7, "-o", "serial")
    wait_for(submit("A record too long for one job", ("data.h5", "a.npy"), "--array=0-2"))
    sdmd("merge", *Path().glob("part*.sdmd"), "--rank", 7, "-o", "whole")
    assert distance(modes("whole")["eigenvalues"], modes("serial")["eigenvalues"]) < 1e-10


def on_three_nodes(archive):
    options = "--nodes=3", "--ntasks-per-node=1"
    return wait_for(submit("Snapshots too large for a node", (ARCHIVE, archive), *options))


def test_three_nodes_agree_with_one():
    np.save("a.npy", waves(5000, 300, noise=0.1))
    sdmd("run", "a.npy", "--rank", 7, "-o", "serial")
    log = on_three_nodes("a.npy --rank 7")
    assert Path("a.sdmd/modes.h5").exists(), log
    ours, theirs = modes("a.sdmd"), modes("serial")
    for name in "eigenvalues", "modes/field":
        np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=1e-10)


def test_stale_copy_on_one_node_is_refused():
    np.save("new.npy", waves(500, 100, noise=0.1))
    np.save("old.npy", waves(500, 100, noise=0.2))
    local = f"/dev/shm/{Path.cwd().name}.npy"
    on_each = ["srun", "--nodes=3", "--ntasks-per-node=1", *SMALL_JOB, "sh", "-c"]
    copy = (
        f"if [ $SLURM_NODEID = 1 ]; then hostname; cp old.npy {local}; else cp new.npy {local}; fi"
    )
    stale_host = slurm(*on_each, copy)
    log = on_three_nodes(f"{local} -o out")
    slurm(*on_each, f"rm {local}")
    assert f"on {stale_host} (rank 1) differs" in log
    assert not Path("out").exists()
