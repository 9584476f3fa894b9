import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from tests import soak
from tests.cli import (
    assert_identical,
    finish,
    modes,
    npy_bytes,
    refused,
    saved_snapshots,
    sdmd,
    start,
    table,
    wait_until,
)
from tests.reference import batch_eigenvalues, distance, waves

DATA = waves(200, 600, noise=0.1)
SIGNALS = [(signal.SIGTERM, 75), (signal.SIGUSR1, 75), (signal.SIGINT, 130)]


@pytest.mark.parametrize(("number", "status"), SIGNALS)
def test_repeated_signal_saves_and_the_run_ends_identical(number, status):
    np.save("a.npy", DATA)
    options = ["a.npy", "--max-rank", 8, "--block-size", 1]
    sdmd("run", *options, "-o", "whole")
    process = start("run", *options, "--checkpoint-every", "0s")
    wait_until(lambda: saved_snapshots("a.sdmd"))
    while process.poll() is None:
        process.send_signal(number)
        time.sleep(0.001)
    assert "sdmd resume a.sdmd" in finish(process, status)[1]
    assert 0 < saved_snapshots("a.sdmd") < len(DATA)
    sdmd("resume", "a.sdmd")
    assert_identical("whole", "a.sdmd")


def waiting_on_a_pipe(*arguments):
    """A run that has been sent 25 snapshots, and has saved 20."""
    process = start("run", "-", "--block-size", 10, "--checkpoint-every", "0.2s", *arguments)
    process.stdin.write(npy_bytes(*DATA[:25]))
    wait_until(lambda: saved_snapshots("stdin.sdmd") == 20)
    return process


@pytest.mark.parametrize(("number", "status"), [*SIGNALS, (None, 75)])
def test_silent_pipe(number, status):
    process = waiting_on_a_pipe(*([] if number else ["--max-time", "4s"]))
    if number:
        process.send_signal(number)
    assert "start again at snapshot 25" in finish(process, status, close_stdin=False)[1]
    sdmd("resume", "stdin.sdmd", "-", "--rank", 7, stdin=npy_bytes(*DATA[25:60]))
    assert distance(modes("stdin.sdmd")["eigenvalues"], batch_eigenvalues(DATA[:60], 7)) < 1e-9


def test_pipe_that_never_speaks():
    process = start("run", "-", "--max-time", "1s")
    assert "before any snapshot" in finish(process, 75, close_stdin=False)[1]


def test_one_writer_but_any_reader_and_no_lock_after_a_kill():
    process = waiting_on_a_pipe()
    np.save("a.npy", DATA)
    refused("run", "a.npy", "-o", "stdin.sdmd", "--overwrite", says="another sdmd")
    refused("resume", "stdin.sdmd", says="another sdmd")
    assert len(table(sdmd("spectrum", "--rank", 3).stdout)["mode"]) == 2
    process.kill()
    finish(process, -signal.SIGKILL)
    Path("stdin.sdmd/.modes.h5.sdmd-tmp").write_text("half")
    sdmd("resume", "stdin.sdmd", "-")
    assert sorted(p.name for p in Path("stdin.sdmd").iterdir()) == [
        "checkpoint.h5",
        "modes.h5",
        "spectrum.csv",
    ]


@pytest.mark.parametrize("limit", [100, 5000, 40_000])
def test_failed_write_leaves_the_last_checkpoint(limit):
    np.save("a.npy", DATA)
    sdmd("run", "a.npy", "-o", "whole")
    sdmd("run", "a.npy", "--max-time", "0s", status=75)
    before = Path("a.sdmd/checkpoint.h5").read_bytes()
    refused(
        "resume",
        "a.sdmd",
        says=["checkpoint.h5 cannot be written", "intact", "sdmd resume a.sdmd"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert {path.name: path.read_bytes() for path in Path("a.sdmd").iterdir()} == {
        "checkpoint.h5": before
    }
    sdmd("resume", "a.sdmd")
    assert_identical("whole", "a.sdmd")


def test_unwritable_output_is_found_before_reading():
    Path("file").touch()
    process = start("run", "-", "-o", "file/out")
    assert "cannot be written" in finish(process, 1, close_stdin=False)[1]


def test_short_soak():
    assert soak.soak(Path(), kills=9, seed=0).kills == 9
