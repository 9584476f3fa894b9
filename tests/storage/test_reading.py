"""Reading sdmd's own files when they lie about their size, or when the system fails."""

import errno
import itertools
import os
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

from sdmd_cli import SdmdError, open_result
from sdmd_cli.analysis.mode_files import ModeFile
from sdmd_cli.commands.group import cli
from sdmd_cli.storage import hdf5_output, reading
from sdmd_cli.storage.checkpoint import Checkpoint
from tests.cli import assert_identical, sdmd
from tests.reference import waves

CHECKPOINT = Path("a.sdmd/checkpoint.h5")


@pytest.fixture(autouse=True)
def result(in_an_empty_directory):
    np.save("a.npy", waves(20, 64, noise=0.1))
    sdmd("run", "a.npy", "--max-rank", 4)


def fail_read(patch, number, code, then=lambda: None):
    """Make the read with this number fail. Returns the counter of reads."""
    counter, read = itertools.count(), os.preadv

    def failing(*arguments):
        if next(counter) == number:
            then()
            raise OSError(code, os.strerror(code))
        return read(*arguments)

    patch.setattr(os, "preadv", failing)
    return counter


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_claimed_size_is_refused_in_little_memory(is_sparse):
    sdmd("spod", "a.sdmd", "-o", "spod.h5")
    for path, reader in (CHECKPOINT, Checkpoint), ("spod.h5", ModeFile):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            types = {name: file[name].dtype for name in names if hasattr(file[name], "dtype")}
        if is_sparse:  # only as much of the log is read as its index names
            types = {name: each for name, each in types.items() if not name.endswith("/log")}
        types.pop("coefficients", None)  # never read back
        for name, dtype in types.items():
            with h5py.File(shutil.copy(path, "claims.h5"), "r+") as file:
                del file[name]
                layout = {"fill_time": "never"} if is_sparse else {"chunks": (1000,)}
                file.create_dataset(name, (10**8,), dtype, **layout)[0] = 1
            tracemalloc.start()
            with pytest.raises(SdmdError, match=r"claims\.h5 is"):
                reader(Path("claims.h5"))
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 10**7, name


def test_no_failed_read_is_called_damage(monkeypatch):
    with monkeypatch.context() as patch:
        counter = fail_read(patch, -1, 0)
        open_result("a.sdmd/modes.h5").mode(0)
    for number in range(0, next(counter), 3):
        with monkeypatch.context() as patch:
            fail_read(patch, number, errno.EIO)
            with pytest.raises(SdmdError, match="cannot be read: Input/output error"):
                open_result("a.sdmd/modes.h5").mode(0)


def test_a_stale_handle_starts_the_reader_again_on_the_new_file(monkeypatch, capfd):
    np.save("b.npy", waves(20, 50, noise=0.3))
    sdmd("run", "b.npy", "--max-rank", 3)
    options = ["--delays", "1", "--format", "csv"]
    expected = sdmd("spectrum", "b.sdmd", *options).stdout

    def spectrum(number):
        shutil.copy(CHECKPOINT, "live.h5")
        newer = Path(shutil.copy("b.sdmd/checkpoint.h5", "newer.h5"))
        with monkeypatch.context() as patch:
            counter = fail_read(patch, number, errno.ESTALE, lambda: newer.replace("live.h5"))
            cli.main(["spectrum", "live.h5", *options], standalone_mode=False)
        return capfd.readouterr().out, next(counter)

    before, n_reads = spectrum(-1)
    assert before != expected
    for number in 0, n_reads // 2, n_reads - 1:
        assert spectrum(number)[0] == expected


def test_transfers_are_bounded_and_short_ones_go_on(monkeypatch):
    read, write, sizes = os.preadv, os.pwrite, []

    def short_read(descriptor, buffers, position):
        if not os.path.sameopenfile(descriptor, archive.fileno()):
            sizes.append(len(buffers[0]))
        return read(descriptor, [buffers[0][:70]], position)

    def short_write(descriptor, data, position):
        sizes.append(len(data))
        return write(descriptor, data[:70], position)

    assert reading.MAX_TRANSFER_BYTES < 2**31
    with monkeypatch.context() as patch, Path("a.npy").open("rb") as archive:
        for module in reading, hdf5_output:
            patch.setattr(module, "MAX_TRANSFER_BYTES", 100)
        patch.setattr(os, "preadv", short_read)
        patch.setattr(os, "pwrite", short_write)
        cli.main(["resume", "a.sdmd", "-o", "b.sdmd", "-q"], standalone_mode=False)
    assert max(sizes) == 100
    assert_identical("a.sdmd", "b.sdmd")


@pytest.mark.parametrize("locking", [True, False])
def test_open_result_beside_the_users_h5py(locking):
    first = open_result("a.sdmd/modes.h5")
    with (
        h5py.File("a.sdmd/modes.h5", locking=locking) as file,
        h5py.File(CHECKPOINT, locking=locking),
    ):
        (stored,) = file["modes"].values()
        for each in first, *map(open_result, ["a.sdmd", "a.sdmd/modes.h5", CHECKPOINT]):
            np.testing.assert_allclose(each.modes, stored[()], atol=1e-12)
