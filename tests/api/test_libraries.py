"""The names and the packing that each library's arrays come with."""

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray
import zarr

from sdmd_cli import SdmdWarning, StreamingDMD
from tests.reference import batch_eigenvalues, distance, waves

DATA = waves(6 * 9, 40, noise=0.01).reshape(40, 6, 9)
ARRAY = xarray.DataArray(DATA, dims=("time", "lat", "lon"), name="u")
FILES = []  # a variable of h5netcdf or scipy does not keep its file open
pytestmark = pytest.mark.filterwarnings("error::sdmd_cli.SdmdWarning")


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
