"""The basis on disk gives the bits that it gives in memory, and so equals dense DMD too."""

import atexit
import itertools
import json
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from sdmd_cli.commands.group import cli
from sdmd_cli.core.stream import basis
from sdmd_cli.errors import Stopped
from sdmd_cli.stopping import StopRequest
from tests import forked
from tests.cli import (
    assert_identical,
    command,
    modes,
    npy_bytes,
    read_h5,
    refused,
    save_h5,
    saved_snapshots,
    sdmd,
)
from tests.reference import batch_eigenvalues, distance, nearest, planted, waves

SHAPE = (9, 31, 37)  # six strips, in three panels
DATA = waves(np.prod(SHAPE), 50, noise=0.05).reshape(-1, *SHAPE)
OPTIONS = ["--max-rank", 10, "--block-size", 12, "--threads", 2]
DISK = ["--basis", "disk"]
RESULTS = ["checkpoint.h5", "modes.h5", "spectrum.csv"]


@pytest.fixture(autouse=True)
def narrow_strips(monkeypatch):
    forked.set_constant(monkeypatch, "run.resources.planner.MAX_TILES_A_STRIP", 1)


def files_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def plain():
    np.save("a.npy", DATA)
    return ["a.npy"]


def masked_weighted_fields():
    rng = np.random.default_rng(0)
    land = rng.random(SHAPE[1:]) < 0.2
    with h5py.File(save_h5("a.h5", p=DATA[:, 0].astype("f4")), "r+") as file:
        values = np.where(land, np.nan, DATA[:, 1:])
        file.create_dataset("u", data=values, chunks=(5, 3, 8, 8), compression="gzip")
    np.save("w.npy", rng.uniform(0.5, 2, SHAPE[1:]))
    np.save("keep.npy", rng.random(SHAPE[1:]) < 0.9)
    return ["a.h5", "-d", "u", "-d", "p", "--weights", "w.npy", "--mask", "keep.npy", "--center"]


def gaps():
    lost = np.random.default_rng(0).random(DATA.shape) < 0.02
    np.save("a.npy", np.where(lost, np.nan, DATA))
    return ["a.npy", "--missing", "previous"]


def complex_steps():
    Path("in").mkdir()
    for step, snapshot in enumerate(DATA):
        np.save(f"in/{step}.npy", snapshot + 1j * snapshot[::-1])
    return ["in", "--delays", 1, "--select", "::-1,1:", "--half-life", 30]


def time_last_in_single_precision():
    save_h5("a.h5", u=np.moveaxis(DATA, 0, -1).astype("f4"))
    return ["a.h5", "--time-axis", -1, "--start", 3, "--step", 2]


def clean_on_a_large_mean():
    np.save("a.npy", waves(np.prod(SHAPE), 50, amplitudes=[1, 1e-3, 1e-6]) + 101325)
    return ["a.npy"]


def rows_that_are_mended():
    np.save("a.npy", waves(np.prod(SHAPE), 70, noise=2e-3))
    return ["a.npy", "--block-size", 2]


def pairs():
    np.save("x.npy", DATA[:-1])
    np.save("y.npy", np.asfortranarray(DATA[1:]))
    return ["x.npy", "y.npy", "--pairs", "--block-size", 7]


@pytest.mark.parametrize(
    "archive",
    [
        masked_weighted_fields,
        gaps,
        complex_steps,
        time_last_in_single_precision,
        clean_on_a_large_mean,
        rows_that_are_mended,
        pairs,
    ],
)
def test_both_kinds_of_storage_give_the_same_bits(archive):
    arguments = ["run", *OPTIONS, *archive()]
    said = sdmd(*arguments, "-o", "memory").stderr.splitlines()
    on_disk = sdmd(*arguments, *DISK, "-o", "disk").stderr.splitlines()
    assert [line for line in on_disk if "rereading" not in line][:-1] == said[:-1]
    assert_identical("memory", "disk")
    assert files_in("disk") == RESULTS
    ours, theirs = (read_h5(f"{name}/checkpoint.h5") for name in ("disk", "memory"))
    assert len(ours["pieces"]) > 4
    for name in "basis", "previous", "missing":
        np.testing.assert_array_equal(ours[f"points/{name}"], theirs[f"points/{name}"])
    sdmd("info", "disk")  # verifies the checksums


def test_without_compression_it_is_dense_dmd():
    sdmd("run", *plain(), *OPTIONS, *DISK, "--max-rank", "none", "--rank", 9)
    assert distance(modes("a.sdmd")["eigenvalues"], batch_eigenvalues(DATA, 9)) < 1e-11


def test_finds_a_clean_harmonic_far_below_the_strongest():
    np.save("a.npy", waves(9000, 80, amplitudes=[1, 1e-3, 1e-7]))
    sdmd("run", "a.npy", *OPTIONS, *DISK)
    assert distance(modes("a.sdmd")["eigenvalues"], planted([0.031, 0.062, 0.093])) < 1e-8


@pytest.mark.parametrize(
    ("stream", "options"),
    [
        (npy_bytes(*map(np.asfortranarray, DATA)), ["--select", "1:,::-2", "--step", 2]),
        (npy_bytes(*np.split(DATA, 5)), ["--time-axis", 0, "--trajectories"]),
        (npy_bytes(np.moveaxis(DATA, 0, -1).copy()), ["--time-axis", -1]),
        (DATA.astype(">f4").tobytes(), ["--raw", ">f4", "--shape", "9,31,37", "--start", 3]),
    ],
    ids=["Fortran order", "trajectories", "time last", "raw"],
)
def test_a_pipe_is_spooled(stream, options):
    for where in "memory", "disk":
        line = command("run", "-", *OPTIONS, *options, "--basis", where, "-o", where)
        assert forked.run(line, 60, stream).returncode == 0
    assert_identical("memory", "disk")
    assert files_in("disk") == RESULTS


def test_chunks_of_the_weights_count():
    with h5py.File("w.h5", "w") as file:
        file.create_dataset("w", (8_000_000,), float, chunks=True)
        file.create_dataset("one", (8_000_000,), float, chunks=(8_000_000,))
    np.lib.format.open_memmap("a.npy", "w+", "f4", (3, 8_000_000))
    arguments = ["a.npy", "--memory", "200M", "--weights"]
    refused("run", *arguments, "w.h5:one", says="smaller chunks")
    refused("run", *arguments, "w.h5:w", says="never written")  # so they did fit


def test_resumes_in_either_kind_of_storage():
    arguments = ["run", *OPTIONS, *masked_weighted_fields()]
    sdmd(*arguments, "-o", "whole")
    said = sdmd(*arguments, *DISK, "--scratch", "s p", "--max-time", "0s", status=75).stderr
    advice = shlex.split(said.splitlines()[-1])[1:]
    assert advice == ["resume", "a.sdmd", *DISK, "--scratch", "s p"]
    for options in [], DISK, []:
        sdmd("resume", "a.sdmd", *options, "--max-time", "0s", status=75)
    assert saved_snapshots("a.sdmd") == 48
    sdmd(*advice)
    assert_identical("whole", "a.sdmd")
    assert files_in("s p") == []


def test_a_job_that_is_out_of_time_still_makes_progress(monkeypatch):
    sdmd("run", *plain(), *OPTIONS, "--max-time", "0s", status=75)
    forked.set_constant(monkeypatch, "stopping.GRACE_SECONDS", 0)
    sdmd("resume", "a.sdmd", *DISK, "--max-time", "0s", status=75)
    assert (saved_snapshots("a.sdmd"), files_in("a.sdmd")) == (24, RESULTS[:1])


def test_work_can_be_given_up_at_any_strip(monkeypatch):
    # At this noise the new rows are checked and mended, after the factor has moved on.
    np.save("a.npy", waves(300, 26, noise=2e-3))
    arguments = ["run", "a.npy", "--max-rank", "6", "--block-size", "8", "-q", *DISK]
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(atexit, "register", lambda _: None)
    messages, patient, unmended = [], StopRequest.raise_if_overdue, []
    monkeypatch.setattr(StopRequest, "raise_if_overdue", lambda _: unmended.append(None))
    monkeypatch.setattr(basis, "DOUBLE", basis.DOUBLE._replace(orthogonality_between_checks=1))
    cli.main([*arguments, "-o", "unmended"], standalone_mode=False)
    monkeypatch.setattr(StopRequest, "raise_if_overdue", patient)
    monkeypatch.setattr(basis, "DOUBLE", basis.DOUBLE._replace(orthogonality_between_checks=0))
    cli.main([*arguments, "-o", "whole"], standalone_mode=False)

    def stop_at_the_last_chance(request):
        if next(chances) == 0:
            request._record_signal(signal.SIGTERM, None)
            request._seen_at = -100
        patient(request)

    monkeypatch.setattr(StopRequest, "raise_if_overdue", stop_at_the_last_chance)
    for last in itertools.count():
        chances = itertools.count(last, -1)
        try:
            cli.main([*arguments, "-o", f"{last}"], standalone_mode=False)
            break
        except Stopped as stopped:
            messages.append(str(stopped))
        cli.main([*arguments, "-o", f"{last}"], standalone_mode=False)
        assert_identical("whole", f"{last}")
    assert len(messages) > len(unmended) >= 8  # which has two sweeps a block
    assert "To write the modes" in messages[-1]


def test_bad_values_are_named_and_the_good_blocks_saved():
    data = DATA.copy()
    data[30, -1, -1, -2:] = np.nan
    np.save("a.npy", data)
    refused("run", "a.npy", *OPTIONS, *DISK, says=["at 2 points of snapshot 30", "0 to 23 are"])
    sdmd("resume", "a.sdmd", *DISK, "--missing", "zero")
    sdmd("run", "a.npy", *OPTIONS, "--missing", "zero", "-o", "whole")
    assert_identical("whole", "a.sdmd")


def test_a_damaged_checkpoint_is_refused():
    sdmd("run", *plain(), *OPTIONS, *DISK, "--max-time", "0s", status=75)
    with h5py.File("a.sdmd/checkpoint.h5", "r+") as file:
        file["points/basis"][3, -1] += 1e-9
    refused("resume", "a.sdmd", *DISK, says="checksum of its basis")


def test_merge_and_project():
    arguments = ["run", *OPTIONS, *gaps(), "--missing", "zero"]
    sdmd(*arguments, "--stop", 20, "-o", "early")
    sdmd(*arguments, "--start", 20, "-o", "late")
    for where in "memory", "disk":
        sdmd("merge", "early", "late", "--basis", where, "-o", where)
        options = ["--basis", where, "--block-size", 7, "--missing", "previous"]
        sdmd("project", where, "a.npy", *options, "-o", f"{where}.h5")
    assert_identical("memory", "disk")
    assert files_in("disk") == RESULTS
    for name in "coefficients", "error":
        np.testing.assert_array_equal(read_h5("disk.h5")[name], read_h5("memory.h5")[name])


def test_ranks_with_their_own_scratch():
    arguments = ["run", *OPTIONS, *masked_weighted_fields()]
    sdmd(*arguments, "-o", "serial")
    sdmd(*arguments, "--mpi", *DISK, "--scratch", "s", "--max-time", "0s", ranks=3, status=75)
    sdmd("resume", "a.sdmd", "--mpi", *DISK, ranks=2)
    ours, theirs = modes("a.sdmd"), modes("serial")
    for name in "eigenvalues", "modes/u", "modes/p", "offset/u":
        np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=1e-9)
    assert (files_in("s"), files_in("a.sdmd")) == ([], RESULTS)


def test_goes_to_disk_by_itself_and_says_so():
    np.save("a.npy", waves(300_000, 30, noise=0.1).astype("f4"))
    facts = json.loads(sdmd("info", "a.npy", "--memory", "150M", "--json").stdout)
    assert (facts["basis"], facts["archive_reads"]) == ("disk", 2)
    assert "is kept on disk" in sdmd("run", "a.npy", "--memory", "150M").stderr
    written = sum(path.stat().st_size for path in Path("a.sdmd").iterdir())
    assert written < facts["disk_bytes"] < 3 * written
    found, expected = modes("a.sdmd")["eigenvalues"], planted([0.031, 0.062, 0.093])
    assert np.abs(found[nearest(found, expected)] - expected).max() < 1e-2


@pytest.fixture
def on_a_small_disk():
    """Runs a shell script with a tmpfs at `small`, which only that script sees."""

    def run(size, script):
        Path("small").mkdir(exist_ok=True)
        mounted = f"mount -t tmpfs -o size={size} none small && {{ {script}; }}"
        line = ["unshare", "--map-root-user", "--mount", "sh", "-c", mounted]
        return subprocess.run(line, capture_output=True, text=True, timeout=120)

    if not shutil.which("unshare") or run("1m", "true").returncode:
        pytest.skip("no tmpfs can be mounted here")
    return run


def test_too_little_disk_is_refused_before_streaming(on_a_small_disk):
    done = on_a_small_disk(
        "2m", shlex.join(command("run", *plain(), *OPTIONS, *DISK, "--scratch", "small"))
    )
    # Two bases of 14 rows, each with the last snapshot and the mask.
    assert "needs 2.4M in small, where 2M is free" in done.stderr
    assert (done.returncode, Path("a.sdmd").exists()) == (1, False)


@pytest.mark.parametrize("place", [["--scratch", "small"], ["-o", "small/a.sdmd"]])
def test_a_full_disk_leaves_the_finished_blocks(on_a_small_disk, place):
    arguments = ["run", *plain(), "--max-rank", "none", "--block-size", 5, "--rank", 3]
    sdmd(*arguments, "-o", "whole")
    line = shlex.join(command(*arguments, *DISK, "--checkpoint-every", "0s", *place))
    done = on_a_small_disk("4m", f"{line}; echo $?; cp -r small/. .")
    assert done.stdout == "1\n"
    assert "No space left" in done.stderr
    assert 15 <= saved_snapshots("a.sdmd") < 50
    assert files_in("a.sdmd") == RESULTS[:1]
    sdmd("resume", "a.sdmd", "-o", "resumed")
    assert_identical("whole", "resumed")
