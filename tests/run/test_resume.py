import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.cli import assert_identical, modes, npy_bytes, refused, save_h5, saved_snapshots, sdmd
from tests.reference import batch_eigenvalues, distance, waves

DATA = waves(5000, 100, noise=0.1)
OPTIONS = ["--max-rank", 10, "--block-size", 30]


def stopped_run(*arguments):
    save_h5("a.h5", u=DATA)
    sdmd("run", "a.h5", *OPTIONS, *arguments, "--max-time", "0s", status=75)


@pytest.mark.parametrize("arguments", [[], ["--delays", 2, "--half-life", 40, "--center"]])
def test_resumed_run_equals_an_uninterrupted_one(arguments):
    stopped_run(*arguments)
    sdmd("run", "a.h5", *OPTIONS, *arguments, "-o", "whole")
    assert "unfinished" in sdmd("spectrum", "a.sdmd").stderr
    assert json.loads(sdmd("info", "a.sdmd", "--json").stdout)["next_snapshot"] == 30
    sdmd(
        "resume", Path("a.sdmd").absolute(), "--max-time", "0s", "--threads", 1, status=75, cwd="/"
    )
    assert "from snapshot 60" in sdmd("run", "a.h5", *OPTIONS, *arguments).stderr
    assert_identical("whole", "a.sdmd")


def test_other_solving_options_solve_again_without_reading():
    sdmd("run", save_h5("a.h5", u=DATA[:60]))
    status = Path("a.h5").stat()
    with h5py.File("a.h5", "r+") as file:
        file["u"][...] = np.nan
    os.utime("a.h5", ns=(status.st_atime_ns, status.st_mtime_ns))
    sdmd("run", "a.h5", "--rank", 40, "--method", "tls", "--dt", 2)
    assert (
        distance(modes("a.sdmd")["eigenvalues"], batch_eigenvalues(DATA[:60], 40, method="tls"))
        < 1e-8
    )
    assert sdmd("spectrum").stdout == Path("a.sdmd/spectrum.csv").read_text()


def test_a_different_run_is_refused_and_replaces_nothing():
    sdmd("run", save_h5("a.h5", u=DATA), *OPTIONS)
    Path("a.sdmd/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in Path("a.sdmd").iterdir()}
    says = ["sdmd resume a.sdmd", "--overwrite"]
    refused("run", "a.h5", "--max-rank", 11, says=["--max-rank", *says])
    refused("run", "a.h5", *OPTIONS, "--start", 1, says=["--start", *says])
    refused("run", shutil.copy2("a.h5", "b.h5"), *OPTIONS, "-o", "a.sdmd", says=["inputs", *says])
    refused("run", save_h5("zero.h5", u=0 * DATA), "-o", "a.sdmd", "--overwrite", says="zeros")
    Path("a.h5").touch()
    refused("run", "a.h5", *OPTIONS, says=["modification time", *says])
    assert before == {path: path.read_bytes() for path in Path("a.sdmd").iterdir()}
    sdmd("run", "a.h5", "--overwrite", "--max-time", "0s", status=75)
    assert sorted(path.name for path in Path("a.sdmd").iterdir()) == ["checkpoint.h5", "notes.txt"]


def test_no_output_replaces_an_input():
    Path("out").mkdir()
    before = Path(save_h5("out/modes.h5", u=DATA)).read_bytes()
    refused("run", "out/modes.h5", "-o", "out", "--overwrite", says="would replace the input")
    refused(
        "run", "out/modes.h5", "--checkpoint", "out/modes.h5", "--overwrite", says="would replace"
    )
    refused(
        "run",
        save_h5("a.h5", u=DATA),
        "--checkpoint",
        "out/modes.h5",
        "--overwrite",
        says="not an sdmd file",
    )
    assert Path("out/modes.h5").read_bytes() == before


def test_moved_archive():
    save_h5("a.h5", u=DATA, v=-DATA)
    sdmd("run", "a.h5:u", *OPTIONS, "-o", "whole")
    sdmd("run", "a.h5:u", *OPTIONS, "--max-time", "0s", status=75)
    Path("a.h5").rename("moved.h5")
    refused("resume", "a.sdmd", says=["a.h5", "new path"])
    sdmd("resume", "a.sdmd", "moved.h5")
    assert_identical("whole", "a.sdmd")


def test_grown_archive():
    sdmd("run", save_h5("a.h5", u=DATA[:60]), *OPTIONS)
    sdmd("run", save_h5("a.h5", u=DATA), *OPTIONS, "-o", "whole")
    sdmd("resume", "a.sdmd")
    assert_identical("whole", "a.sdmd")


def test_a_file_run_goes_on_from_a_pipe():
    stopped_run()
    sdmd("run", "a.h5", *OPTIONS, "-o", "whole")
    sdmd("resume", "a.sdmd", "-", stdin=npy_bytes(*DATA[30:]))
    assert_identical("whole", "a.sdmd")


def one_value_changed():
    data = DATA.copy()
    data[17, 4321] = np.nextafter(data[17, 4321], 9)
    return data


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (one_value_changed(), "snapshot 17"),
        (-DATA, "snapshot 0"),
        (DATA[:, ::-1], "snapshot 0"),
        (DATA[:20], "has 20 snapshots"),
        (DATA[:, 1:], "shape"),
        (DATA + 0j, "complex"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_changed_archive(data, says):
    stopped_run()
    refused("resume", "a.sdmd", save_h5("a.h5", u=data), says=["has changed", says])
    assert saved_snapshots("a.sdmd") == 30


def test_a_new_break_in_the_times_that_were_read_is_refused():
    times = np.arange(100.0)
    sdmd("run", save_h5("a.h5", u=DATA, t=times), *OPTIONS, "--skip-gaps", "--stop", 60)
    times[20:] += 5
    save_h5("a.h5", u=DATA, t=times)
    refused("resume", "a.sdmd", "--stop", 100, says="58 pairs where there were 59")


def test_checkpoint_kept_elsewhere():
    stopped_run("--checkpoint", "scratch/state.h5")
    sdmd("resume", "state.h5", cwd="scratch")
    assert sorted(path.name for path in Path("a.sdmd").iterdir()) == ["modes.h5", "spectrum.csv"]
    assert sdmd("spectrum", "a.sdmd").stdout == Path("a.sdmd/spectrum.csv").read_text()
    sdmd("run", "a.h5", "--overwrite")
    refused("resume", "scratch/state.h5", says=["another run", "--overwrite"])


def test_moved_result_directory():
    stopped_run()
    Path("a.sdmd").rename("b.sdmd")
    sdmd("resume", "b.sdmd/checkpoint.h5")
    assert modes("b.sdmd")["n_snapshots"] == 100
    assert not Path("a.sdmd").exists()


def test_times_given_on_resume_are_used():
    sdmd("run", save_h5("a.h5", u=DATA))
    np.save("clock.npy", 0.5 * np.arange(100))
    sdmd("resume", "a.sdmd", "--times", "clock.npy")
    assert modes("a.sdmd")["dt"] == 0.5


def test_checkpoint_that_moves_leaves_no_older_one_behind():
    stopped_run()
    sdmd("run", "a.h5", "-o", "other")
    sdmd("resume", "a.sdmd", "-o", "other", "--overwrite", "--max-time", "0s", status=75)
    sdmd("resume", "other", "--checkpoint", "new.h5")
    assert json.loads(sdmd("spectrum", "other", "--format", "json").stdout)["n_snapshots"] == 100
    assert saved_snapshots("a.sdmd") == 30


@pytest.mark.parametrize("name", ["checkpoint.h5", "modes.h5"])
def test_a_solver_s_files_are_never_replaced(name):
    stopped_run()
    Path("case").mkdir()
    before = Path(save_h5(f"case/{name}", u=DATA)).read_bytes()
    overwrite = ["-o", "case", "--overwrite"]
    refused("run", f"case/{name}", *overwrite, "--checkpoint", "c.h5", says="would replace")
    refused("run", "a.h5", *overwrite, says="not an sdmd file")
    refused("resume", "a.sdmd", *overwrite, says="not an sdmd file")
    assert Path("case", name).read_bytes() == before


def test_empty_or_surplus_stream_changes_nothing():
    stopped_run()
    refused("resume", "a.sdmd", "-", says="empty")
    sdmd("run", "-", "--stop", 50, stdin=npy_bytes(*DATA[:50]))
    refused("resume", "stdin.sdmd", "-", stdin=npy_bytes(*DATA[50:52]), says="--stop 50")
    assert (saved_snapshots("a.sdmd"), saved_snapshots("stdin.sdmd")) == (30, 50)
