"""Virtual datasets: their mappings, and what their sources say of the values."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader
from sdmd_cli.sources.formats.open_files import OpenFiles
from tests.sources.formats.test_hdf5_values import NAN, RAMP, save, snapshots, whole

ENDLESS = h5py.h5s.UNLIMITED


def join(layout, attributes=(), path="a.h5", **options):
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("u", layout, **options).attrs.update(attributes)


def over(dtype, *sources, attributes=()):
    """A row for each source, given as values and attributes."""
    layout = h5py.VirtualLayout((len(sources), len(sources[0][0])), dtype)
    for row, (values, own) in enumerate(sources):
        save(values, own, path=f"{row}.h5")
        layout[row] = h5py.VirtualSource(f"{row}.h5", "u", values.shape)
    join(layout, attributes)


def ranks(*lengths):
    layout = h5py.VirtualLayout((1, 3, 4), "f8", maxshape=(None, 3, 4))
    for rank, length in enumerate(lengths):
        save(RAMP[:length, rank : rank + 1], path=f"p{rank}.h5")
        source = h5py.VirtualSource(f"p{rank}.h5", "u", (1, 1, 4), maxshape=(None, 1, 4))
        layout[:ENDLESS, rank : rank + 1] = source[:ENDLESS]
    join(layout)


def test_unlimited_mappings_follow_their_sources():
    ranks(5, 5, 5)
    assert_array_equal(snapshots(), RAMP.reshape(5, -1))


def test_rank_that_lags_or_is_missing():
    ranks(5, 3, 5)
    with pytest.raises(SdmdError, match=r"snapshot 3 lies past the end of p1.h5.*--stop 3"):
        snapshots()
    assert_array_equal(snapshots(stop=3), RAMP[:3].reshape(3, -1))
    for rank in range(3):
        Path(f"p{rank}.h5").unlink()
        with pytest.raises(SdmdError, match=r"p0.h5.* is missing"):
            snapshots(datasets=("u",))


def test_numbered_sources():
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    space = h5py.h5s.create_simple((0, 3, 4), (ENDLESS, 3, 4))
    space.select_hyperslab((0, 0, 0), (ENDLESS, 1, 1), (1, 1, 1), (1, 3, 4))
    properties.set_virtual(space, b"s%b.h5", b"9%%b", h5py.h5s.create_simple((3, 4)))
    for step, values in enumerate(RAMP):
        save(values, name="9%b", path=f"s{step}.h5")
    with h5py.File("a.h5", "w") as file:
        h5py.h5d.create(file.id, b"u", h5py.h5t.IEEE_F64LE, space, properties)
    assert_array_equal(snapshots(), RAMP.reshape(5, -1))
    Path("s3.h5").unlink()
    with pytest.raises(SdmdError, match=r"s3.h5.* is missing"):
        snapshots()


@pytest.mark.parametrize(("block", "source_block"), [(1, 4), (2, 3), (3, 2), (12, 1), (6, 6)])
def test_blocks_dealt_in_turn(block, source_block):
    layout = h5py.VirtualLayout((48, 2), "i4")
    for turn in 0, 1:
        save(np.arange(200).reshape(100, 2) + 1000 * turn, path=f"{turn}.h5")
        taken = h5py.MultiBlockSlice(1, source_block + 2, 24 // source_block, source_block)
        source = h5py.VirtualSource(f"{turn}.h5", "u", (100, 2))[taken]
        layout[h5py.MultiBlockSlice(turn * block, 2 * block, 24 // block, block)] = source
    join(layout)
    with h5py.File("a.h5") as file:
        meant = file["u"][...]
    array = Hdf5Reader("a.h5").variable("u").open(OpenFiles())
    for rows in range(48), range(5, 6), range(7, 12), range(3, 47, 5), range(1, 40, 2):
        out = np.empty((len(rows), 2))
        array.read((rows, range(2)), out)
        assert_array_equal(out, meant[rows])


@pytest.mark.parametrize(
    ("dtype", "attributes", "stored", "own", "meant"),
    [
        ("i2", {"_Unsigned": "true"}, np.int16([-2, -1]), {"_FillValue": -1}, [65534, NAN]),
        ("i1", {}, np.int8([-2, 1]), {"_Unsigned": "true"}, [254, 1]),
        ("i8", {}, np.int64([2**60, 2**60 + 1]), {"_FillValue": 2**60 + 1}, [2**60, NAN]),
        ("f8", {"_FillValue": 1e20}, np.float32([1e20, 1]), {}, [NAN, 1]),
        ("f4", {"_FillValue": 1e20}, np.float64([1e20, 0.1]), {}, [NAN, np.float32(0.1)]),
        ("f4", {}, np.float32([5, 1]), {"valid_max": 2}, [NAN, 1]),
        ("i2", {}, np.int16([3, 1]), {"scale_factor": 0.5}, [1.5, 0.5]),
        ("i2", {"scale_factor": 0.5}, np.int16([3, 1]), {"scale_factor": 0.5}, [1.5, 0.5]),
    ],
)
def test_what_sources_say_of_their_values(dtype, attributes, stored, own, meant):
    over(dtype, (stored, own), (stored, own), attributes=attributes)
    assert_array_equal(whole(), [meant, meant])
    # A window holds values in the array's own type.
    assert_array_equal(snapshots(time_axis=1, window=2).T, [meant, meant])


def test_factors_that_contradict():
    over("i2", (np.int16([1, 2]), {"scale_factor": 2}), attributes={"scale_factor": 3})
    with pytest.raises(SdmdError, match="differ in scale_factor"):
        whole()


def test_compound_sources_go_by_name():
    source = np.array([(1, 2), (3, 4)], [("v", "f4"), ("u", "f4")])
    over(np.dtype([("u", "f4"), ("v", "f4")]), (source, {}))
    assert_array_equal(whole(), [[[2, 1], [4, 3]]])


def test_unmapped_part_left_to_a_declared_fill_value():
    save(RAMP[:, :2], path="sea.h5")
    layout = h5py.VirtualLayout(RAMP.shape, "f8")
    layout[:, :2] = h5py.VirtualSource("sea.h5", "u", (5, 2, 4))
    join(layout, {"_FillValue": -1.0}, fillvalue=-1)
    assert_array_equal(whole(), np.where(np.arange(3)[:, None] < 2, RAMP, NAN))


def test_sources_of_sources_are_inputs():
    save(RAMP, path="c.h5", external=[("c.bin", 0, RAMP.nbytes)])
    for path, source in ("b.h5", "c.h5"), ("a.h5", "b.h5"):
        layout = h5py.VirtualLayout(RAMP.shape, "f8")
        layout[...] = h5py.VirtualSource(source, "u", RAMP.shape)
        join(layout, path=path)
    assert Hdf5Reader("a.h5").variable("u").files() == {"a.h5", "b.h5", "c.h5", "c.bin"}
    assert_array_equal(whole(), RAMP)
