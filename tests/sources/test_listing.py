"""Listing an archive: what it loads, what it opens again, and the times that it cannot use."""

import os
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

from sdmd_cli import SdmdError
from sdmd_cli.commands.group import cli
from sdmd_cli.run.saved import fingerprint
from sdmd_cli.sources.discovery.scan import FieldScanner
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.formats import table
from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader
from sdmd_cli.sources.protocol import ReadOptions
from tests.cli import assert_identical, modes, refused, save_h5, sdmd

COUNT, CONSUMED = 40, 32
DATA = np.random.default_rng(0).standard_normal((COUNT + 5, 6))
TIMES = 0.1 * np.arange(len(DATA)) + np.random.default_rng(1).uniform(0, 1e-3, len(DATA))


def listed(*inputs, **options):
    """Return the archive's contents, and the most memory that listing it took."""
    tracemalloc.start()
    try:
        contents = open_source(ReadOptions(inputs, **options)).contents
        return contents, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_cache_of_hdf5_metadata_stays_small():
    with h5py.File("a.h5", "w") as file:
        for step in range(6000):
            file.create_group(str(step))
    reader = Hdf5Reader("a.h5")
    names = reader.root.variable_names()
    cache = reader._file.id.get_mdc_config()
    cache.epoch_length = 100  # so that a small file is enough to make it grow
    reader._file.id.set_mdc_config(cache)
    assert not list(names)
    assert reader._file.id.get_mdc_size()[0] <= cache.initial_size


@pytest.mark.parametrize("role", ["beside", "named", "file", "scale"])
def test_far_too_many_times_are_not_loaded(role):
    with h5py.File("a.h5", "w") as file:
        file["u"] = DATA
        times = file.create_dataset("t", (10**7,), float, chunks=(20,))
        times[: len(DATA)] = 0.5 * np.arange(len(DATA))
        if role == "scale":
            times.make_scale()
            file["u"].dims[0].attach_scale(times)
    if given := {"named": "t", "file": "a.h5:t"}.get(role):
        with pytest.raises(SdmdError, match=r"one time for each|10000000 times"):
            listed("a.h5:u", times=given, memory=10**8)
        return
    contents, peak = listed("a.h5:u")
    assert peak < 2 * 10**7
    assert contents.dt == (0.5 if role == "scale" else None)
    assert role == "scale" or "10000000 times in /t do not match" in str(contents.notes)


def test_times_and_inputs_beyond_the_memory_are_refused():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (10**7, 4), float, chunks=(100, 4))
        file.create_dataset("t", (10**7,), float, chunks=(100,))
    refused("run", "a.h5:u", "--memory", "200M", says="10,000,000 times")
    np.save("a.npy", DATA)
    refused("run", "a.npy", "--control", "a.h5:u", "--memory", "200M", says="does not fit")


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        ({"t": 4e306 * np.arange(len(DATA))}, []),
        ({"t": 8e306 * (np.arange(len(DATA)) - 22)}, ["--step", 30]),
        ({"t": 5e-324 * np.arange(len(DATA))}, []),
        ({"dt": 1e308}, ["--step", 2]),
        ({"dt": 1e-310}, []),
    ],
)
def test_stored_time_steps_beyond_the_limits(stored, options):
    save_h5("a.h5", u=DATA, **stored)
    refused("run", "a.h5", *options, says="--dt")
    sdmd("run", "a.h5", "--dt", 2, "-o", "out")
    assert modes("out")["dt"] == 2


def test_given_time_steps_beyond_the_limits():
    np.save("a.npy", DATA)
    for dt in 1e308, 1e-150:
        refused("run", "a.npy", "--dt", dt, says="another unit", status=2)
    sdmd("run", "a.npy", "--dt", 1e100, "--step", 2, "-o", "out")
    assert modes("out")["dt"] == 2e100


def write_step(kind, step, values=None, time=None):
    values = DATA[step] if values is None else values
    Path("d").mkdir(exist_ok=True)
    if kind == "npy":
        np.save(f"d/s{step}.npy", values)
    else:
        save_h5(f"d/s{step}.h5", u=values, t=TIMES[step] if time is None else time)


def in_process(*arguments):
    cli.main([*map(str, arguments), "-q"], standalone_mode=False)


@pytest.fixture
def opened(monkeypatch):
    """The steps whose files are recognised or listed, with room for a sample of four."""
    monkeypatch.setattr(fingerprint, "MOST_SAMPLES", 4)
    paths, head_of, scan = [], table.head_of, FieldScanner.scan
    monkeypatch.setattr(table, "head_of", lambda path: paths.append(path) or head_of(path))
    monkeypatch.setattr(FieldScanner, "scan", lambda *a, **k: paths.append(a[2]) or scan(*a, **k))

    def since_last_asked():
        steps = {int(Path(path).stem[1:]) for path in paths if Path(path).stem[1:].isdigit()}
        paths.clear()
        return steps

    return since_last_asked


def begin(kind, *options):
    for step in range(COUNT):
        write_step(kind, step)
    in_process("run", "d", "--block-size", 8, "--stop", CONSUMED, "-o", "out", *options)


@pytest.mark.parametrize("kind", ["npy", "h5"])
def test_only_the_sample_of_consumed_files_is_opened(kind, opened):
    begin(kind)
    opened()
    in_process("run", "d", "--block-size", 8, "--stop", CONSUMED, "-o", "out")
    assert opened() == {0, 8, 16, 24, *range(CONSUMED - 1, COUNT)}


def test_an_archive_that_has_grown(opened):
    begin("npy")
    for step in range(COUNT, len(DATA)):
        write_step("npy", step)
    opened()
    in_process("resume", "out", "--stop", len(DATA))
    assert opened() == {0, 8, 16, 24, *range(CONSUMED - 1, len(DATA))}
    in_process("run", "d", "--block-size", 8, "-o", "whole")
    assert_identical("out", "whole")


@pytest.mark.parametrize("is_in_order", [True, False])
def test_times_are_those_of_an_uninterrupted_run(is_in_order, opened):
    for step in range(COUNT):
        source = step if is_in_order else {3: 37, 37: 3}.get(step, step)
        values = np.where(source == CONSUMED + 1, np.nan, DATA[source])
        write_step("h5", step, values, TIMES[source])
    with pytest.raises((SdmdError, SystemExit)):
        in_process("run", "d", "--block-size", 8, "-o", "out")
    opened()
    in_process("resume", "out", "--missing", "previous")
    assert (5 in opened()) != is_in_order
    in_process("run", "d", "--block-size", 8, "--missing", "previous", "-o", "whole")
    assert_identical("out", "whole")


@pytest.mark.parametrize("change", ["removed", "inserted", "time", "doubled"])
def test_a_change_to_a_file_outside_the_sample_is_refused(change, opened):
    begin("h5" if change == "time" else "npy")
    if change == "removed":
        Path("d/s5.npy").unlink()
    elif change == "inserted":
        np.save("d/s5.5.npy", DATA[-1])
    elif change == "time":
        write_step("h5", 5, time=TIMES[5] + 0.05)
    else:
        with Path("d/s5.npy").open("ab") as file:
            np.save(file, DATA[-1])
    refused("resume", "out", "--stop", COUNT, says="uneven" if change == "time" else "has changed")


@pytest.mark.parametrize("kind", ["npy", "h5"])
def test_names_that_are_not_utf8(kind):
    name = os.fsdecode(b"caf\xe9")
    Path(name).mkdir()
    for step in range(12):
        path = f"{name}/{name}{step}.{kind}"
        np.save(path, DATA[step]) if kind == "npy" else save_h5(path, u=DATA[step], t=step)
    in_process("run", name, "--stop", 8, "-o", "out")
    in_process("resume", "out", "--stop", 12)
    assert modes("out")["n_snapshots"] == 12


def test_hdf5_names_that_are_not_utf8_are_passed_over():
    with h5py.File("a.h5", "w") as file:
        file["u"], file[b"caf\xe9"] = DATA, DATA
        file["u"].attrs[b"\xe9"] = 1
    assert listed("a.h5")[0].label == "a.h5:/u"
    with pytest.raises(SdmdError, match="not UTF-8"):
        listed(os.fsdecode(b"a.h5:caf\xe9"))
