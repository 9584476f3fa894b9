"""Errors of the system, names that are not UTF-8, and the life of VTK's process."""

import errno
import os
import select
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

from sdmd_cli import SdmdError
from sdmd_cli.errors import read_error
from sdmd_cli.sources.formats import contiguous
from sdmd_cli.sources.formats.vtk import worker
from tests.cli import refused, save_h5
from tests.sources.netcdf import opened, values_of
from tests.sources.vtk_files import series, wave

DATA = np.arange(1.0, 25).reshape(4, 6)


def chunked():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", data=DATA, chunks=(1, 6))


# For each format: its writer, and a call on the way to its values.
CALLS = {
    "a.npy": (lambda: np.save("a.npy", DATA), os, "preadv"),
    "a.zarr": (lambda: zarr.save_array("a.zarr", DATA), os, "preadv"),
    "a.npz": (lambda: np.savez_compressed("a.npz", u=DATA), zipfile, "_EndRecData"),
    "a.mat": (lambda: scipy.io.savemat("a.mat", {"u": DATA.T}), scipy.io, "loadmat"),
    "a.h5": (chunked, h5py.Dataset, "read_direct"),
}


def failing(monkeypatch, path, number, times):
    """Write the file, and make the next calls fail. Return the failures that are left."""
    write, owner, name = CALLS[path]
    write()
    real, left = getattr(owner, name), [number] * times

    def call(*arguments, **options):
        if left:
            raise OSError(left.pop(), os.strerror(number))
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, call)
    return left


@pytest.mark.parametrize("path", CALLS)
@pytest.mark.parametrize("number", [errno.EMFILE, errno.ESTALE, errno.EIO])
def test_an_error_of_the_system_is_not_damage(monkeypatch, path, number):
    failing(monkeypatch, path, number, 100)
    with pytest.raises(
        SdmdError, match=f"{path}.* cannot be read: {os.strerror(number)}; "
    ) as said:
        values_of(opened(path))
    assert "damaged" not in str(said.value) and "truncated" not in str(said.value)


@pytest.mark.parametrize("path", CALLS)
def test_a_stale_handle_is_tried_again(monkeypatch, path):
    left = failing(monkeypatch, path, errno.ESTALE, 1)
    np.testing.assert_array_equal(values_of(opened(path)), DATA)
    assert not left


def test_hdf5_gives_the_number_in_words():
    error = KeyError("Unable to open object (file read failed: errno = 5, error message = 'x')")
    assert os.strerror(errno.EIO) in str(read_error("a.h5", error))
    assert "damaged" in str(read_error("a.h5", KeyError("bad object header")))


def test_reads_are_bounded_and_short_ones_go_on(monkeypatch):
    np.save("a.npy", DATA)
    real, asked = os.preadv, []

    def short_read(descriptor, buffers, start):
        asked.append(len(buffers[0]))
        return real(descriptor, [buffers[0][:7]], start)

    monkeypatch.setattr(contiguous, "MAX_TRANSFER_BYTES", 20)
    monkeypatch.setattr(os, "preadv", short_read)
    np.testing.assert_array_equal(values_of(opened("a.npy")), DATA)
    assert max(asked) == 20


def test_a_suggested_column_is_quoted():
    save_h5("a.h5", probes=np.zeros(5, [("time", float), ("p $(x)", float, 3)]))
    refused("run", "a.h5", "-d", "probes", says="--dataset 'probes/p $(x)'")


def test_hdf5_names_that_are_not_utf8():
    with h5py.File("a.h5", "w") as file:
        file["u"], file[b"\xe9"] = DATA, DATA
        file.attrs[b"\xe9"] = file["u"].attrs[b"\xe9"] = 1
    np.testing.assert_array_equal(values_of(opened("a.h5")), DATA)
    with pytest.raises(SdmdError, match="not UTF-8"):
        opened("a.h5", datasets=(os.fsdecode(b"\xe9"),))


def test_vtk_s_process_outlives_the_signals_to_a_job():
    series()
    opened("out", datasets=("p",))
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:
        os.killpg(worker.call.__self__._process.pid, number)
    assert np.array_equal(values_of(opened("out", datasets=("p",))), wave(6))


def test_vtk_s_process_ends_with_a_killed_parent():
    """The worker waits to read a named pipe, which shows when its last reader is gone."""
    os.mkfifo("pipe")
    script = (
        "from sdmd_cli.sources.formats.vtk.worker import call\n"
        "call('pipe', 'scan', 'nek5000', 'pipe', (), True, False)"
    )
    with (
        subprocess.Popen([sys.executable, "-c", script]) as parent,
        Path("pipe").open("wb") as pipe,
    ):
        parent.kill()
        watch = select.poll()
        watch.register(pipe, select.POLLERR)
        assert watch.poll(20_000)
