"""However HDF5 stores a dataset, what is read is what was written."""

import ctypes
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from math import prod
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats import boxes
from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.selection import as_slice
from tests.cli import refused
from tests.sources.formats.test_hdf5_values import NAN, RAMP, save, snapshots, whole

TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16"]
LAYOUTS = ["contiguous", "compact", "external", "virtual", *["chunked"] * 5]


@pytest.fixture
def small_limits(monkeypatch):
    """So that arrays of a few values take the paths of large ones."""
    monkeypatch.setattr(boxes, "SLAB_BYTES", 200)
    monkeypatch.setattr(boxes, "MIN_PARALLEL_CHUNK_BYTES", 0)


def random_storage(rng, layout, shape, dtype, stem):
    if layout == "compact":
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_layout(h5py.h5d.COMPACT)
        return {"dcpl": properties}
    if layout == "external":
        cut = int(rng.integers(1, prod(shape) * dtype.itemsize + 1))
        return {"external": [(f"{stem}a.bin", 3, cut), (f"{stem}b.bin", 0, h5py.h5f.UNLIMITED)]}
    if layout == "contiguous":
        return {}
    return {
        "chunks": tuple(int(rng.integers(1, n + 1)) for n in shape),
        "maxshape": tuple(rng.choice([n, n + 4, None]) for n in shape),
        "compression": rng.choice([None, "gzip", "gzip", "lzf"]),
        "shuffle": rng.random() < 0.5,
        "fletcher32": rng.random() < 0.2,
    }


def write_at_random(rng, stem):
    """Returns where values were written."""
    shape = tuple(rng.integers(1, 8, rng.integers(1, 5)).tolist())
    dtype = np.dtype(rng.choice(["<", ">"]) + rng.choice(TYPES))
    values = rng.integers(-100, 100, shape) + (dtype.kind in "fc") * rng.random(shape)
    values = (
        values * (1 - 2j)
        if dtype.kind == "c"
        else values.astype(int if dtype.kind == "u" else float)
    )
    layout, written = rng.choice(LAYOUTS), np.ones(shape, bool)
    with h5py.File(f"{stem}.h5", "w", libver=rng.choice(["earliest", "v110", "latest"])) as file:
        storage = random_storage(rng, layout, shape, dtype, stem)
        dataset = file.create_dataset("v" if layout == "virtual" else "u", shape, dtype, **storage)
        axis, end = int(rng.integers(len(shape))), None
        if dataset.chunks and rng.random() < 0.25:
            end = dataset.chunks[axis]
            np.moveaxis(written, axis, 0)[end:] = False
        part = (*[slice(None)] * axis, slice(end))
        dataset[part] = values.astype(dtype)[part]
        if layout == "virtual":
            virtual = h5py.VirtualLayout(shape, dtype)
            for turn in range(min(2, shape[0])):
                virtual[turn::2] = h5py.VirtualSource(".", "v", shape)[turn::2]
            file.create_virtual_dataset("u", virtual)
    return written


@pytest.mark.parametrize("seed", range(4))
def test_random_boxes_of_random_datasets(seed, small_limits):
    rng, refused = np.random.default_rng(seed), []
    with ThreadPoolExecutor(2) as pool:
        for number in range(100):
            written = write_at_random(rng, number)
            with h5py.File(f"{number}.h5") as file:
                meant = file["u"][...]
            variable = Hdf5Reader(f"{number}.h5").variable("u")
            array = variable.open(OpenFiles(pool if number % 2 else None))
            for _ in range(4):
                starts = [rng.integers(n) // 2 for n in meant.shape]
                box = tuple(
                    range(start, rng.integers(start, n) + 1, rng.integers(1, 4))
                    for start, n in zip(starts, meant.shape, strict=True)
                )
                index = tuple(map(as_slice, box))
                dtype = array.dtype if rng.random() < 0.5 else np.result_type(array.dtype, float)
                out = np.empty(meant[index].shape, dtype, rng.choice(["C", "F"]))
                refused.append(not written[index].all())
                if refused[-1]:
                    with pytest.raises(boxes.UnwrittenError):
                        array.read(box, out)
                else:
                    array.read(box, out)
                    assert_array_equal(out, meant[index].astype(dtype), f"{number}.h5 {box}")
    assert 0 < np.mean(refused) < 0.1


@pytest.mark.parametrize("axis", range(3))
def test_chunks_of_a_file_that_is_being_written(axis):
    limits = [None if at == axis else n for at, n in enumerate(RAMP.shape)]
    written = (*[slice(None)] * axis, slice(2))
    with h5py.File("live.h5", "w", libver="latest") as file:
        dataset = file.create_dataset("u", RAMP.shape, "f4", chunks=(1, 1, 2), maxshape=limits)
        file.swmr_mode = True
        for path, part in ("early.h5", written), ("a.h5", ...):
            dataset[part] = RAMP[part]
            file.flush()
            shutil.copy("live.h5", path)
    assert_array_equal(whole(), RAMP)
    corners = {at for at in np.ndindex(RAMP.shape) if at[axis] < 2 and at[2] % 2 == 0}
    assert Hdf5Reader("early.h5").variable("u").written_chunks() == corners


@pytest.mark.parametrize("shuffle", [False, True])
def test_unfiltered_chunks_at_the_edge(shuffle, small_limits):
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk((2, 2, 3))
    set_options = ctypes.CDLL(h5py.defs.__file__).H5Pset_chunk_opts
    assert set_options(ctypes.c_int64(properties.id), 2) >= 0
    if shuffle:
        properties.set_shuffle()
    properties.set_deflate(1)
    with h5py.File("a.h5", "w", libver="latest") as file:
        space = h5py.h5s.create_simple(RAMP.shape)
        h5py.h5d.create(file.id, b"u", h5py.h5t.IEEE_F32BE, space, properties)
        file["u"][...] = RAMP
    assert_array_equal(whole(), RAMP)


def sea(dtype, fill, declared, steps=5):
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset(
            "u", RAMP.shape, dtype, chunks=(1, 2, 2), maxshape=(None, 3, 4), fillvalue=fill
        )
        dataset[:steps, :, :2], dataset.attrs["_FillValue"] = RAMP[:steps, :, :2], declared


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 1e20), ("f8", NAN), ("i2", -9), ("u1", 0)])
def test_chunks_left_to_the_fill_value_are_missing(dtype, fill):
    sea(dtype, fill, fill)
    assert_array_equal(whole(), np.where(np.arange(4) < 2, RAMP, NAN))


def test_chunks_that_the_fill_value_does_not_excuse():
    sea("f4", -9, -9, steps=3)
    with pytest.raises(SdmdError, match=r"snapshot 3 was never written.*--stop 3"):
        snapshots()
    sea("f4", None, -9)
    with pytest.raises(SdmdError, match="snapshot 0 was never written"):
        snapshots()


def test_external_storage(monkeypatch):
    save(RAMP, external=[("1.bin", 8, 100), ("2.bin", 0, 1000), ("spare.bin", 0, 8)])
    Path("run").mkdir()
    for name in "a.h5", "1.bin", "2.bin":
        Path(name).rename(f"run/{name}")
    assert Hdf5Reader("run/a.h5").variable("u").files() == {"run/a.h5", "run/1.bin", "run/2.bin"}
    assert_array_equal(whole(path="run/a.h5"), RAMP)
    Path("1.bin").write_bytes(bytes(108))
    with pytest.raises(SdmdError, match="another in the working directory"):
        snapshots("run/a.h5")
    monkeypatch.setenv("HDF5_EXTFILE_PREFIX", "${ORIGIN}")
    assert_array_equal(whole(path="run/a.h5"), RAMP)
    os.truncate("run/2.bin", 379)
    with pytest.raises(SdmdError, match=r"2.bin, which is truncated: it has 379 of 380"):
        snapshots("run/a.h5")
    Path("run/1.bin").unlink()
    with pytest.raises(SdmdError, match=r"1.bin, which is missing"):
        snapshots("run/a.h5")


def test_a_field_without_any_chunk_is_not_zeros():
    with h5py.File("a.h5", "w") as file:
        file["u"] = np.random.default_rng(0).random((9, 40))
        file.create_dataset("v", (9, 40), float, chunks=(1, 10))
    refused("run", "a.h5", "-d", "u", "-d", "v", says=["a.h5:/v", "never written"])
