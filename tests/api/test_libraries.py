"""The names and the packing that each library's arrays come with."""

import h5netcdf
import h5netcdf.legacyapi
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray
import zarr

from sdmd_cli import SdmdWarning, StreamingDMD
from tests.reference import batch_eigenvalues, distance, waves

DATA = waves(6 * 9, 40, noise=0.01).reshape(40, 6, 9)
ARRAY = xarray.DataArray(DATA, dims=("time", "lat", "lon"), name="u")
FILES = []  # a variable of h5netcdf or scipy does not keep its file open
pytestmark = pytest.mark.filterwarnings("error::sdmd_cli.SdmdWarning")


@pytest.fixture(autouse=True)
def _close_files():
    yield
    while FILES:
        FILES.pop().close()


def error_of(dmd, data):
    return distance(dmd.solve(7).eigenvalues, batch_eigenvalues(data.reshape(len(data), -1), 7))


def in_zarr(array, version):
    array.to_zarr("a.zarr", zarr_format=version, consolidated=False)
    return zarr.open_array("a.zarr/u", mode="r")


def in_netcdf(array, opener, **options):
    array.to_netcdf("a.nc", **options)
    FILES.append(opener("a.nc"))
    return FILES[-1]


def in_hdf5(array, has_scale):
    """Only the last axis is named."""
    file = h5py.File("a.h5", "w")
    file["u"] = array.values
    if has_scale:
        file["clock"] = np.arange(40)
        file["clock"].make_scale("time")
        file["u"].dims[2].attach_scale(file["clock"])
    else:
        file["u"].dims[2].label = "time"
    return file["u"]


NAMED = {
    "Zarr 2": lambda array: in_zarr(array, 2),
    "Zarr 3": lambda array: in_zarr(array, 3),
    "Zarr 3, in part": lambda array: zarr.create_array(
        {}, data=array.values, dimension_names=(None, None, "time")
    ),
    "h5py, NetCDF": lambda array: in_netcdf(array, h5py.File)["u"],
    "h5py, label": lambda array: in_hdf5(array, False),
    "h5py, scale": lambda array: in_hdf5(array, True),
    "h5netcdf": lambda array: in_netcdf(array, h5netcdf.File)["u"],
}


@pytest.mark.parametrize("kind", NAMED)
def test_fit_reads_the_names_of_dimensions(kind):
    array = NAMED[kind](ARRAY.transpose("lat", "lon", "time"))
    with pytest.warns(SdmdWarning, match="time_axis=2"):
        StreamingDMD().fit(array)
    dmd = StreamingDMD(None).fit(array, "time")
    assert error_of(dmd, DATA) < 1e-9
    assert [each.shape for each in dmd.solve(7).to_xarray().values()].count((7, 6, 9)) == 1


def test_a_first_axis_of_space_is_doubted_whatever_time_is_called():
    array = in_zarr(ARRAY.rename(time="ocean_time").transpose("lat", "lon", ...), 3)
    with pytest.warns(SdmdWarning, match="axis 0 is lat"):
        StreamingDMD().fit(array)
    assert error_of(StreamingDMD(None).fit(array, "ocean_time"), DATA) < 1e-9


def write_packed(path, data, file_format, fill):
    """The first point is never written, and the second is out of range."""
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        file.createDimension("time", None), file.createDimension("x", data.shape[1])
        variable = file.createVariable("u", "i2", ("time", "x"), fill_value=fill)
        variable.setncatts({"scale_factor": 0.001, "add_offset": 5.0, "units": "K"})
        variable.valid_max = np.int16(30000)
        variable[:, 2:] = data[:, 2:]
        variable[:, 1] = 36
    return path


def several_files(data, fill):
    parts = enumerate(np.split(data, [15]))
    paths = [write_packed(f"{n}.nc", part, "NETCDF3_CLASSIC", fill) for n, part in parts]
    return netCDF4.MFDataset(paths)


def one_file(opener, file_format, **options):
    return lambda data, fill: opener(write_packed("a.nc", data, file_format, fill), **options)


PACKED = {
    "MFDataset": several_files,
    "scipy": one_file(scipy.io.netcdf_file, "NETCDF3_CLASSIC", mmap=False),
    "scipy, scaling": one_file(
        scipy.io.netcdf_file, "NETCDF3_CLASSIC", mmap=False, maskandscale=True
    ),
    "h5netcdf": one_file(h5netcdf.File, "NETCDF4"),
    "h5netcdf, legacy": one_file(h5netcdf.legacyapi.Dataset, "NETCDF4", mode="r"),
}


@pytest.mark.parametrize("fill", [None, -32000])
@pytest.mark.parametrize("call", ["fit", "update"])
@pytest.mark.parametrize("kind", PACKED)
def test_every_netcdf_library_is_masked_and_unpacked(kind, call, fill):
    data = DATA.reshape(40, -1).round(3)
    file, dmd = PACKED[kind](data, fill), StreamingDMD(None)
    getattr(dmd, call)(file.variables["u"])
    result = dmd.solve(7)
    assert np.flatnonzero(np.isnan(result.modes[0])).tolist() == [0, 1]
    assert error_of(dmd, data[:, 2:]) < 1e-9
    assert result.singular_values[0] == pytest.approx(np.linalg.norm(data[:-1, 2:], 2))


def test_several_files_are_unpacked_and_left_as_they_were_set():
    data = DATA.reshape(40, -1).round(3)
    variable = several_files(data, None)["u"]
    variable.set_auto_maskandscale(False)
    assert error_of(StreamingDMD(None).fit(variable), data[:, 2:]) < 1e-9
    assert variable[:].dtype == "i2"
