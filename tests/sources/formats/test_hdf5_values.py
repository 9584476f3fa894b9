"""What an HDF5 variable's stored values mean: fills, ranges, signs, factors and compounds."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader
from sdmd_cli.sources.formats.open_files import read_whole
from sdmd_cli.sources.protocol import ReadOptions

NAN = np.nan
RAMP = np.arange(1.0, 61).reshape(5, 3, 4)


def whole(name="u", path="a.h5"):
    return read_whole(Hdf5Reader(path).variable(name))


def snapshots(path="a.h5", window=0, **options):
    source = open_source(ReadOptions((path,), **options))
    contents = source.contents
    points = sum(int(np.prod(field.shape)) for field in contents.fields)
    out = np.empty((contents.n_snapshots, points), contents.dtype)
    source.prepare(1, window)
    source.read(range(len(out)), range(points), out)
    return out


def save(values, attributes=(), name="u", path="a.h5", netcdf=False, **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=values, **options).attrs.update(attributes)
        if netcdf:
            file.attrs["_NCProperties"] = "version=2"


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(
    ("dtype", "fill", "neighbour"),
    [
        ("i1", -128, -127),
        ("u1", 255, 254),
        (">i8", -(2**62), 1 - 2**62),
        ("u8", 2**64 - 1, 2**64 - 2),
        ("f2", -999, -998),
        ("g", 1e20, 1e19),
        ("c8", 7 - 9j, 7),
    ],
)
def test_fill_value_of_any_type_spares_its_neighbour(dtype, fill, neighbour, declared):
    values = np.array([[fill, neighbour], [neighbour, 1]], dtype)
    if declared:
        save(values, {"_FillValue": values[0, 0]})
    else:
        save(values, fillvalue=values[0, 0])
    assert_array_equal(snapshots(), np.array([[NAN, neighbour], [neighbour, 1]], complex))


@pytest.mark.parametrize(
    ("dtype", "fill", "is_missing"), [("i1", -127, 0), ("u1", 255, 0), ("i8", 2 - 2**63, 1)]
)
def test_netcdf_default_fill_spares_bytes(dtype, fill, is_missing):
    save(np.array([fill, 1], dtype), netcdf=True, fillvalue=fill)
    assert np.isnan(whole()).tolist() == [is_missing, False]


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "meant"),
    [
        ("f4", [1e20, -9, 1], {"missing_value": "1.d20, -9.f"}, [NAN, NAN, 1]),
        ("i2", [-99, 3], {"missing_value": np.bytes_("-99"), "scale_factor": "0.5"}, [NAN, 1.5]),
        ("i2", [-25536, 3], {"missing_value": np.int32(40000)}, [-25536, 3]),
        (">u2", [65535, 65534], {"_Unsigned": "False", "_FillValue": np.uint16(65534)}, [-1, NAN]),
        ("i1", [-1, -2], {"_Unsigned": "true", "valid_range": np.int8([0, -2])}, [NAN, 254]),
        ("i1", [-1, -56], {"valid_range": np.int16([0, 250])}, [NAN, 200]),
        ("u1", [0, 255], {"valid_range": [-1, 1000]}, [0, 255]),
        ("f2", [-6e4, 2], {"valid_range": [-1e30, 1]}, [-6e4, NAN]),
        ("i8", [2**60, 2**60 + 1], {"valid_max": 2**60}, [2**60, NAN]),
        ("i2", [-2, 2], {"valid_min": 0.0, "scale_factor": -0.5}, [1, NAN]),
        ("c16", [-9, -9 - 9j, -9 + 1j], {"_FillValue": -9.0}, [NAN, NAN, -9 + 1j]),
        ("i2", [2, 4], {"conversion": 0.25, "offset": 1.0}, [1.5, 2]),
        ("i2", [2, 4], {"offset": 512}, [2, 4]),
    ],
)
def test_attributes(dtype, stored, attributes, meant):
    save(np.array(stored, dtype), attributes, "data")
    assert_array_equal(whole("data"), meant)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("missing_value", "none"),
        ("_FillValue", h5py.Empty("f4")),
        ("scale_factor", [1, 2]),
        ("scale_factor", 0),
        ("add_offset", NAN),
        ("valid_range", [1]),
        ("valid_range", [9, 1]),
        ("_Unsigned", "perhaps"),
        ("conversion", "volts"),
    ],
)
def test_attribute_that_is_not_understood(name, value):
    save(RAMP, {name: value}, "data")
    with pytest.raises(SdmdError, match=f"a.h5:/data has the attribute {name},"):
        snapshots()


def test_factors_for_channels():
    for name, factors in ("same", [2, 2]), ("unlike", [2, 3]):
        save([[1, 2]], {"conversion": 0.25}, f"{name}/data")
        save(factors, name=f"{name}/channel_conversion")
    assert_array_equal(whole("same/data"), [[0.5, 1]])
    with pytest.raises(SdmdError, match="channel_conversion"):
        whole("unlike/data")


@pytest.mark.parametrize("options", [{}, {"chunks": (2, 2, 4), "compression": "gzip"}])
@pytest.mark.parametrize("names", [("r", "i"), ("Re", "Im"), ("REAL", "imag")])
def test_complex_goes_by_name(names, options):
    layouts = [(["f8", "f8"], [0, 8]), (["f4", "f4"], [4, 0]), ([">i2", "f4"], [0, 4])]
    for number, (formats, offsets) in enumerate(layouts):
        for order in 1, -1:
            dtype = {"names": names[::order], "formats": formats, "offsets": offsets}
            values = np.zeros(RAMP.shape, dtype)
            values[names[0]], values[names[1]] = RAMP, -2 * RAMP
            save(values, name=f"{number}{order}", **options)
            assert_array_equal(whole(f"{number}{order}"), RAMP * (1 - 2j))


def test_components_of_unlike_types():
    values = np.zeros(RAMP.shape, [("u", "f4"), ("T", ">f8"), ("n", "i2")])
    values["u"], values["T"], values["n"] = RAMP, RAMP / 7, -RAMP
    values["u"][1, 1, 1] = 1e20
    save(values, {"missing_value": 1e20}, "state", chunks=(2, 3, 3))
    meant = np.stack([RAMP, RAMP / 7, -RAMP], -1)
    meant[1, 1, 1, 0] = NAN
    assert_array_equal(snapshots(), meant.reshape(5, -1))
    assert_array_equal(snapshots(datasets=("state/T",)), RAMP.reshape(5, -1) / 7)


@pytest.mark.parametrize("shape", [(), (12,)])
def test_table_is_refused_with_options_that_read_it(shape):
    rows = np.zeros(5, [("time", "f8"), ("p", "f4", shape)])
    rows["time"], rows["p"] = np.arange(5) / 4, np.resize(RAMP, (5, *shape))
    save(rows, name="log")
    with pytest.raises(SdmdError, match=r"--dataset log/p .*--times log/time"):
        snapshots(datasets=("log",))
    assert_array_equal(snapshots(datasets=("log/p",), times="log/time").ravel(), rows["p"].ravel())


def test_matlab_cells_are_not_taken_for_fields():
    with h5py.File("a.h5", "w") as file:
        cells = [file.create_dataset(f"#refs#/{name}", data=RAMP).ref for name in "bc"]
        file.create_dataset("p", data=cells, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = "cell"
    with pytest.raises(SdmdError, match=r"p = cat\("):
        snapshots(datasets=("p",))
    with pytest.raises(SdmdError, match="no numeric field"):
        snapshots()


def test_constant_component_among_steps():
    for step in 1, 2:
        save(RAMP[step], name=f"data/{step}/meshes/B/z")
    with h5py.File("a.h5", "a") as file:
        file.create_group("data/0/meshes/B/z").attrs.update(value=3, shape=[3, 4], unitSI=0.5)
    assert_array_equal(snapshots(datasets=("B/z",)), [[1.5] * 12, *RAMP[1:3].reshape(2, -1)])


def test_links_in_a_circle_are_passed_over():
    save(RAMP)
    with h5py.File("a.h5", "a") as file:
        file["a"], file["t"] = h5py.SoftLink("/t"), h5py.SoftLink("/a")
    assert_array_equal(snapshots(), RAMP.reshape(5, -1))


def test_texts():
    save(["one", "zwölf"], name="variable")
    save(np.array([b"ab ", b"c"]), name="fixed")
    save(np.array([list("a b "), ["c", "", "x", ""]], "S1"), name="letters")
    save([1, 2], name="numbers")
    reader = Hdf5Reader("a.h5")
    found = [reader.variable(name).texts() for name in ("variable", "fixed", "letters", "numbers")]
    assert found == [["one", "zwölf"], ["ab", "c"], ["a b", "c"], None]
