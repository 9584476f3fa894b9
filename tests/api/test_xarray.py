"""What a DataArray's attributes and coordinates say about its values."""

import numpy as np
import pytest
import xarray

from sdmd_cli import SdmdWarning, StreamingDMD
from tests.reference import batch_eigenvalues, distance, waves

DATA = waves(6 * 9, 40, noise=0.01).reshape(40, 6, 9)
PLACES = {"lat": np.linspace(-1, 1, 6), "lon": 0.1 * np.arange(9)}
ARRAY = xarray.DataArray(DATA, PLACES, ("time", "lat", "lon"), "u")
pytestmark = pytest.mark.filterwarnings("error::sdmd_cli.SdmdWarning")


def warning_of(call, *arguments):
    with pytest.warns(SdmdWarning) as caught:
        call(*arguments)
    assert [each.filename for each in caught] == [__file__]
    return str(caught[0].message)


def packed(largest):
    """From about 295 to 305, with a range that is of the packed values."""
    array = ARRAY / abs(ARRAY).max() * 5 + 300
    array.attrs["valid_range"] = np.int16([-largest, largest])
    array.encoding = {"dtype": "i2", "scale_factor": 0.02, "add_offset": 300.0, "_FillValue": -999}
    array.to_netcdf("a.nc")
    return xarray.load_dataarray("a.nc")


def in_place():
    ARRAY.assign_attrs(valid_min=0.0).to_netcdf("a.nc")
    array = xarray.load_dataarray("a.nc")
    array -= array.mean("time")
    return array


@pytest.mark.parametrize("call", ["fit", "update"])
@pytest.mark.parametrize(
    "changed",
    [
        lambda: packed(300).astype("f4"),
        lambda: packed(300).where(True),
        lambda: packed(100),
        lambda: (ARRAY - ARRAY.mean("time")).assign_attrs(valid_range=[270, 310]),
        in_place,
    ],
)
def test_a_valid_range_masks_nothing_and_is_warned_of(changed, call):
    array, dmd = changed(), StreamingDMD(None)
    assert "where" in warning_of(getattr(dmd, call), array)
    expected = batch_eigenvalues(array.values.reshape(40, -1).astype(float), 6)
    assert distance(dmd.solve(6).eigenvalues, expected) < 1e-8


def test_values_within_their_range_get_no_warning():
    array = packed(250)
    for each in array, array.where(array.lat > 0).assign_attrs(valid_range=[290, 310]):
        assert StreamingDMD().fit(each).n_snapshots == 40


def test_what_was_never_written_is_masked():
    array = ARRAY.copy().assign_attrs(valid_range=[-10, 10])
    array[:, 0, 0] = 9.969209968386869e36
    assert np.flatnonzero(np.isnan(StreamingDMD().fit(array).solve().modes[0])).tolist() == [0]
