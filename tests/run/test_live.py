import json
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.cli import (
    assert_identical,
    finish,
    modes,
    npy_bytes,
    refused,
    save_h5,
    saved_snapshots,
    sdmd,
    start,
    wait_until,
)
from tests.reference import waves

DATA = waves(300, 40, noise=0.05)
OPTIONS = ["--max-rank", 8, "--block-size", 6]
FOLLOW = ["--follow", "--idle-timeout", "2s"]


def test_lines_appear_while_the_pipe_is_open():
    process = start("run", "-", "--every", 5, "--rank", 7, "--dt", 0.5)
    lines = []
    for first in range(0, 35, 5):
        process.stdin.write(npy_bytes(*DATA[first : first + 5]))
        lines.append(json.loads(process.stdout.readline()))
    process.stdin.write(npy_bytes(*DATA[35:38]))
    assert finish(process)[0] == ""
    assert [line["n_snapshots"] for line in lines] == list(range(5, 40, 5))
    assert lines[-1]["spectrum"][1]["frequency"] == pytest.approx(0.062, abs=1e-3)
    assert modes("stdin.sdmd")["n_snapshots"] == 38


def test_every_snapshot_from_the_first():
    lines = sdmd("run", "-", "--every", 1, stdin=npy_bytes(*DATA[:4])).stdout.splitlines()
    assert [bool(json.loads(line)["spectrum"]) for line in lines] == [False, True, True, True]


def write_npy_slowly(step):
    content = npy_bytes(DATA[step])
    with Path(f"in/step{step}.npy").open("wb", buffering=0) as file:
        for part in content[:3], content[3:900], content[900:]:
            time.sleep(0.02)
            file.write(part)


def map_npy_slowly(step):
    array = np.lib.format.open_memmap(f"in/step{step}.npy", "w+", float, DATA[step].shape)
    array[:100] = DATA[step, :100]
    time.sleep(0.06)
    array[100:] = DATA[step, 100:]


def write_hdf5_slowly(step):
    with h5py.File(f"in/step{step}.h5", "w") as file:
        file.attrs["time"] = step / 4
        file.create_dataset("u", DATA[step].shape, float)[:100] = DATA[step, :100]
        file.flush()
        time.sleep(0.06)
        file["u"][100:] = DATA[step, 100:]


@pytest.mark.parametrize("write", [write_npy_slowly, map_npy_slowly, write_hdf5_slowly])
def test_slowly_filled_directory_gives_the_finished_result(write):
    Path("in").mkdir()
    process = start("run", "in", *OPTIONS, *FOLLOW)
    for step in range(len(DATA)):
        write(step)
    finish(process)
    sdmd("run", "in", *OPTIONS, "-o", "whole")
    assert_identical("whole", "in.sdmd")


@pytest.mark.parametrize("chunk", [1, 3])
def test_swmr_file(chunk):
    with h5py.File("a.h5", "w", libver="latest") as file:
        values = file.create_dataset(
            "u", (0, 300), float, maxshape=(None, 300), chunks=(chunk, 300)
        )
        times = file.create_dataset("t", (0,), float, maxshape=(None,))
        file.swmr_mode = True
        process = start("run", "a.h5", *OPTIONS, *FOLLOW, "--checkpoint-every", "0s")
        for step, snapshot in enumerate(DATA):
            for dataset, value in (values, snapshot), (times, step / 4):
                dataset.resize(step + 1, axis=0)
                dataset.flush()
                time.sleep(0.02)
                dataset[step] = value
                dataset.flush()
        wait_until(lambda: saved_snapshots("a.sdmd"))
    finish(process)
    sdmd("run", "a.h5", *OPTIONS, "-o", "whole")
    assert_identical("whole", "a.sdmd")


def test_stopped_follower_goes_on_with_the_same_line():
    Path("in").mkdir()
    for step in range(12):
        np.save(f"in/step{step}.npy", DATA[step])
    process = start("run", "in", *OPTIONS, "--follow", "--checkpoint-every", "0s")
    wait_until(lambda: saved_snapshots("in.sdmd") == 12)
    process.send_signal(signal.SIGTERM)
    assert "sdmd resume in.sdmd --follow" in finish(process, 75)[1]
    for step in range(12, len(DATA)):
        np.save(f"in/step{step}.npy", DATA[step])
    sdmd("run", "in", *OPTIONS, "--follow", "--idle-timeout", "0.2s")
    sdmd("run", "in", *OPTIONS, "-o", "whole")
    assert_identical("whole", "in.sdmd")


def test_resumed_follower_knows_that_its_newest_file_is_complete():
    Path("in").mkdir()
    for step in range(9):
        save_h5(f"in/step{step}.h5", u=DATA[step])
    np.save("keep.npy", np.ones(300))
    line = ["run", "in", "--mask", "keep.npy", "--follow"]
    sdmd(*line, "--idle-timeout", "0.2s")
    sdmd("resume", "in.sdmd", "--follow", "--max-time", "1s", status=75)
    sdmd(*line, "--max-time", "1s", status=75)
    np.save("keep.npy", np.arange(300))
    refused(*line, says="changed")
    Path("in/step8.h5").unlink()
    refused("resume", "in.sdmd", "--follow", says="has 8 snapshots")


def test_file_that_a_killed_writer_left_costs_no_good_snapshot():
    Path("in").mkdir()
    for step in range(10):
        Path(f"in/step{step}.npy").write_bytes(npy_bytes(DATA[step])[: 999 if step == 9 else None])
    refused("run", "in", "--follow", "--idle-timeout", "0.2s", says=["step9.npy", "truncated"])
    assert saved_snapshots("in.sdmd") == 9
    refused("run", save_h5("a.h5", u=DATA), "--follow", says="cannot grow", status=2)
