import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.cli import modes, npy_bytes, refused, save_h5, saved_snapshots, sdmd, without_module
from tests.reference import batch_eigenvalues, distance
from tests.sources.layouts import DATA, TIMES, WRITERS, folder


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (b"", "is empty"),
        (b"1,2,3\n", "is CSV"),
        (bytes(range(200)), "--raw"),
        (b"CDF\x05" + b"\1" * 40, "damaged in its header"),
        (b"GRIB\0\0\0\2" + bytes(40), "is GRIB"),
        (b"PK\x03\x04" + bytes(40), "unzip"),
        (pickle.dumps(DATA), "pickle"),
        (npy_bytes(np.array([{}, {}])), "pickle"),
        (npy_bytes(np.array(["a", "b"])), "not numbers"),
        (npy_bytes(DATA)[:-1], "truncated"),
        (npy_bytes(DATA)[:40], "truncated"),
        (npy_bytes(DATA).replace(b"descr", b"d(scr"), "damaged NPY header"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\x7f", "the limit is 10000"),
        (npy_bytes(DATA[:1]), "at least two snapshots"),
        (npy_bytes(DATA[:0]), "no snapshots"),
        (npy_bytes(DATA[:, :0]), "empty"),
        (npy_bytes(np.float64(1)), "no axis for time"),
        (npy_bytes(0 * DATA), "all zeros"),
        (npy_bytes(np.nan * DATA), "every point is masked"),
        (npy_bytes(1e200 * DATA), "too large"),
        (b"<Xdmf><Domain>", "not well-formed"),
        (b"<Xdmf><Domain/></Xdmf>", "no temporal collection"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_file(content, says):
    Path("input.dat").write_bytes(content)
    refused("run", "input.dat", says=["input.dat", says])
    assert not Path("input.sdmd").exists()


@pytest.mark.parametrize(
    ("datasets", "arguments", "says"),
    [
        ({"u": DATA}, ["-d", "v"], ["no dataset 'v'", "/u"]),
        ({"u": DATA, "v": DATA}, [], ["u, v", "--dataset"]),
        ({"u1": DATA, "u2": DATA}, [], ["u1, u2", "--dataset"]),
        ({f"m{i}": DATA for i in range(5)} | {"t": TIMES}, [], ["m0, m1", "--dataset"]),
        ({"title": "text"}, [], "no numeric field"),
        ({"u": [b"a", b"b"]}, ["-d", "u"], "does not hold numbers"),
        ({"u": DATA, "v": DATA[1:]}, ["-d", "u", "-d", "v"], "not stored at the same times"),
        ({"u": DATA}, ["--times", "clock"], "--times clock"),
        ({"u": DATA}, ["--start", 40], "leave none"),
        ({"u": DATA[1:]}, ["--pairs"], "even number"),
        ({"u": DATA, "w": np.ones(5)}, ["-d", "u", "--mask", "a.h5:w"], "does not fit"),
        ({"u": DATA, "w": -np.ones(8)}, ["-d", "u", "--weights", "a.h5:w"], "negative"),
        ({f"s{i}": DATA[i, :, : 8 - (i == 4)] for i in range(6)}, [], ["/s4", "one shape"]),
        (
            {"data0": DATA[0], "data1": DATA[1, 1:], "data2": DATA[2], "data3": DATA[3]},
            [],
            "a.xdmf",
        ),
    ],
)
def test_bad_dataset(datasets, arguments, says):
    refused("run", save_h5("a.h5", **datasets), *arguments, says=says)


@pytest.mark.parametrize(
    ("shift", "kind"),
    [(0.05, "a gap"), (-0.05, "a repeat"), (-0.2, "a step back"), (np.nan, "uneven")],
)
def test_uneven_times(shift, kind):
    save_h5("a.h5", u=DATA, t=TIMES + np.where(np.arange(36) > 16, shift, 0))
    done = refused("run", "a.h5", says=[kind, "snapshots 16 and 17", "--skip-gaps"])
    assert "--dt" not in done.stderr
    sdmd("run", "a.h5", "--dt", 2)
    assert (modes("a.sdmd")["dt"], modes("a.sdmd")["n_pairs"]) == (2, 35)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["--select", "0,0,0"], "more indices"),
        (["--select", "9"], "takes nothing"),
        (["--select", "__import__('os')"], "not an integer or a slice"),
        (["--time-axis", 3], "no such axis"),
        (["--time-axis", 0, "--trajectory-axis", 0], "cannot be both"),
        (["--pairs", "--delays", 1], "--delays"),
        (["--pairs", "--trajectories"], "separate already"),
        (["--pairs", "--step", 2], "--step 1"),
        (["--raw", "f4"], "--shape"),
        (["--raw", "object", "--shape", 3], "number type"),
        (["--rank", 3, "--energy", 0.9], "one of them"),
        (["--rank", 30, "--max-rank", 20], "raise --max-rank"),
        (["--rank", 0], "positive integer"),
        (["--dt", "nan"], "positive"),
        (["--scale", "p=2"], "fields are u"),
        (["--memory", "lots"], "300M"),
        (["--idle-timeout", "1s"], "--follow"),
        (["-d", "u", "-d", "/u"], "twice"),
        (["-"], "cannot be combined"),
    ],
    ids=str,
)
def test_wrong_usage(arguments, says):
    refused("run", save_h5("a.h5", u=DATA), *arguments, says=says, status=2)


def test_missing_inputs():
    refused("run", "nowhere.h5:u", says=["nowhere.h5", "no such file"])
    refused("run", "step*.npy", says="matches no")
    refused("run", folder(), says="holds no")
    refused("run", "-", says="is empty")


def test_truncated_hdf5():
    os.truncate(save_h5("a.h5", u=DATA), 9000)
    refused("run", "a.h5", says=["a.h5", "truncated"])


@pytest.mark.parametrize("content", [b"", b"garbage"])
def test_damaged_step_is_not_passed_over(content):
    (directory,) = WRITERS["npy_file_per_step"]()
    (directory / "step7.npy").write_bytes(content)
    refused("run", directory, says="step7.npy")


def test_directory_of_several_series():
    directory, *_ = WRITERS["npy_files_of_two_fields"]()
    refused("run", directory, says=["several series", "--dataset u1"])


def test_files_with_the_same_number():
    for name in "run1.1", "run1.2", "run1.10":
        np.save(f"{name}.npy", DATA[0])
    refused("run", ".", says="same number")


@pytest.mark.parametrize("chunks", [(4, 6, 8), None])
def test_unwritten_data(chunks):
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset("u", DATA.shape, float, chunks=chunks)
        if chunks:
            dataset[:28] = DATA[:28]
    refused("info", "a.h5", says="never written")
    refused(
        "run", "a.h5", "--block-size", 4, says=["never written", f"snapshot {28 if chunks else 0}"]
    )
    if chunks:
        sdmd("resume", "a.sdmd", "--stop", 28, "--rank", 7)
        assert distance(modes("a.sdmd")["eigenvalues"], batch_eigenvalues(DATA[:28], 7)) < 1e-9


def test_virtual_dataset_with_a_missing_source():
    WRITERS["virtual_over_interleaved_and_single_steps"]()
    Path("odd21.h5").unlink()
    refused("run", "a.h5", says=["odd21.h5", "missing", "snapshot 21"])


def test_virtual_dataset_with_an_unmapped_region():
    virtual = h5py.VirtualLayout(DATA.shape, float)
    virtual[:30] = h5py.VirtualSource(save_h5("part.h5", u=DATA[:30]), "u", DATA[:30].shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("u", virtual)
    refused("run", "a.h5", says=["no source", "snapshot 30"])


def test_broken_links_and_xdmf_targets():
    WRITERS["external_links"]()
    Path("part9.h5").unlink()
    refused("run", "a.h5", says=["part9.h5", "missing"])
    WRITERS["meshio_through_its_xdmf"]()
    Path("a.h5").unlink()
    refused("run", "a.xdmf", says=["a.h5", "missing"])


def test_damaged_compressed_chunk():
    with h5py.File("a.h5", "w") as file:
        data = np.random.default_rng(0).random((6, 5000))
        dataset = file.create_dataset("u", data=data, chunks=(1, 5000), compression="gzip")
        offset = dataset.id.get_chunk_info(4).byte_offset
    with Path("a.h5").open("r+b") as file:
        os.pwrite(file.fileno(), b"damage", offset + 999)
    refused("run", "a.h5", says=["a.h5:/u", "does not inflate"])


def test_plugin_filter_without_the_extra():
    arguments = WRITERS["plugin_filter"]()
    refused("run", *arguments, says="sdmd-cli[filters]", env=without_module("hdf5plugin"))


@pytest.mark.parametrize(
    ("ending", "says"),
    [
        (npy_bytes(DATA[23])[:-8], "ended inside snapshot 23"),
        (npy_bytes(DATA[23])[:20], "ended inside snapshot 23"),
        (npy_bytes(DATA[23, 1:]), "snapshot 23 has shape"),
        (npy_bytes(1j * DATA[23]), "snapshot 23 is complex"),
        (npy_bytes(np.array([{}])), "pickle"),
        (b"Segmentation fault", "not NPY"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_stream_keeps_all_before_and_resumes(ending, says):
    stream = npy_bytes(*DATA[:23]) + ending
    refused("run", "-", "--block-size", 10, stdin=stream, says=[says, "sdmd resume stdin.sdmd -"])
    assert saved_snapshots("stdin.sdmd") == 23
    refused("resume", "stdin.sdmd", says="from 23 on")
    sdmd("resume", "stdin.sdmd", "-", "--rank", 7, stdin=npy_bytes(*DATA[23:]))
    assert distance(modes("stdin.sdmd")["eigenvalues"], batch_eigenvalues(DATA, 7)) < 1e-9


def test_raw_stream_that_ends_inside_a_snapshot():
    arguments = ["--raw", "float64", "--shape", "6,8"]
    refused("run", "-", *arguments, stdin=DATA.tobytes()[:-1], says=["snapshot 35", "--shape"])
    sdmd("resume", "stdin.sdmd", "-", "--rank", 7, stdin=DATA[35].tobytes())
    assert distance(modes("stdin.sdmd")["eigenvalues"], batch_eigenvalues(DATA, 7)) < 1e-9


def test_whole_record_piped_as_one_array():
    refused("run", "-", stdin=npy_bytes(DATA), says="--time-axis")


@pytest.mark.parametrize(
    ("dtype", "fill", "stored"),
    [("i2", -32767, -32767), ("f4", None, 9.969209968386869e36), ("f8", -999, -999)],
)
def test_fill_values_that_no_attribute_declares(dtype, fill, stored):
    with h5py.File("a.nc", "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        file.create_dataset("u", data=100 * DATA, dtype=dtype, fillvalue=fill)[30:] = stored
    refused("run", "a.nc", says=["snapshot 30", "--missing"])


def test_files_with_unequal_dt():
    first, second = save_h5("a.h5", {"dt": 0.1}, u=DATA), save_h5("b.h5", {"dt": 0.2}, u=DATA[1:])
    refused("run", first, second, says=["dt 0.1", "has 0.2"])


def test_a_name_alone_hides_no_field():
    directory = folder()
    for step in range(4):
        save_h5(directory / f"{step}.h5", u=DATA[step], theta=DATA[step])
    refused("run", directory, says="theta, u")
    np.save(folder("other") / "X.npy", DATA)
    np.save("other/freqs.npy", TIMES)
    refused("run", "other", says=["X", "freqs"])
