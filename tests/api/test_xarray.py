"""What a DataArray's attributes and coordinates say about its values."""

import re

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


CURVED = ARRAY.drop_vars(PLACES).assign_coords(depth=(("lat", "lon"), DATA[0]))
STATIONS = ARRAY.assign_coords(lat=list("fbcdea"))


@pytest.mark.parametrize(
    ("first", "later", "name"),
    [
        (ARRAY, ARRAY[:, ::-1], "lat"),
        (ARRAY, ARRAY[:, ::-1].rename(lat="latitude"), "latitude"),
        (ARRAY, ARRAY.roll(lon=4, roll_coords=True), "lon"),
        (ARRAY, ARRAY.assign_coords(lon=ARRAY.lon + 0.05), "lon"),
        (CURVED, CURVED[:, ::-1], "depth"),
        (STATIONS, STATIONS.sortby("lat"), "lat"),
        (ARRAY.stack(p=["lat", "lon"]), ARRAY.stack(p=["lon", "lat"]), "p"),
    ],
)
def test_later_blocks_on_other_points_are_warned_of(first, later, name):
    says, dmd = f"coordinate {name} differs", StreamingDMD()
    dmd.update(first[:10])
    dmd.update(first[10:20])
    assert says in warning_of(dmd.update, later[20:30])
    dmd.update(first[30:])
    assert dmd.n_snapshots == 40
    assert says in warning_of(StreamingDMD().fit(first[:20]).update, later[20:])
    assert says in warning_of(StreamingDMD().update_pairs, first[:-1], later[1:])
    dmd.fit(later[:20]).update(later[20:])


def test_the_points_are_known_after_loading_and_in_either_precision():
    StreamingDMD().fit(ARRAY[:20]).save("a.sdmd")
    dmd = StreamingDMD.load("a.sdmd")
    assert "coordinate lat differs" in warning_of(dmd.update, ARRAY[20:25, ::-1])
    dmd.update(ARRAY[25:30].assign_coords(lon=ARRAY.lon.astype("f4"), member=3))
    dmd.update(DATA[30:])


MONTHS = {"start": "2001-02-01", "periods": 50, "freq": "MS"}
CLOCKS = {
    "float32": np.float32(1000 + 0.1 * np.arange(50)),
    "unsigned": np.arange(50, dtype="u2"),
    "months": xarray.date_range(**MONTHS).values,
    "timedelta64": np.arange(50) * np.timedelta64(6, "h"),
    "cftime": xarray.date_range(**MONTHS, calendar="noleap", use_cftime=True).values,
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    ("steps", "says"),
    [
        (np.r_[:20, 21:41], "a gap between snapshots 19 and 20.*new_trajectory"),
        (np.r_[:20, 19:39], "a repeat between snapshots 19 and 20.*drop_duplicates"),
        (np.r_[:10, 30:40, 10:30], "a step back between snapshots 19 and 20.*sortby"),
    ],
)
def test_uneven_times_are_warned_of(clock, steps, says):
    array = ARRAY.assign_coords(time=CLOCKS[clock][steps])
    assert re.search(says, warning_of(StreamingDMD().fit, array))
    assert re.search(says, warning_of(StreamingDMD().fit, array.transpose(..., "time"), -1))
    assert re.search(says, warning_of(StreamingDMD().update, array))
    dmd = StreamingDMD().fit(array[10:20])
    assert re.search(says.replace("19 and 20", "9 and 10"), warning_of(dmd.update, array[20:21]))
    dmd.update(array[21:])
    StreamingDMD().fit(array[10:20]).update(array[20:], new_trajectory=True)


@pytest.mark.parametrize("size", [1, 2, 7, 40])
@pytest.mark.parametrize("clock", CLOCKS)
def test_even_times_get_no_warning(clock, size):
    array, dmd = ARRAY.assign_coords(time=CLOCKS[clock][:40]), StreamingDMD()
    for start in range(0, 40, size):
        dmd.update(array[start : start + size])
    assert dmd.n_pairs == StreamingDMD().fit(array).n_pairs == 39


@pytest.mark.parametrize(
    ("coordinates", "says"),
    [
        ({"time": -np.arange(40)}, "a step back between snapshots 0 and 1"),
        ({"time": np.r_[:39, np.nan]}, "a missing time between snapshots 38 and 39"),
        ({"time": np.r_[:39, 38.5]}, "an uneven step between snapshots 38 and 39"),
        ({"time": np.float32(1e8 + np.arange(40))}, "too coarsely"),
        ({"time": np.arange(40), "valid_time": ("time", np.r_[:39, 50])}, "valid_time has a gap"),
    ],
)
def test_other_faults_of_the_times(coordinates, says):
    assert says in warning_of(StreamingDMD().fit, ARRAY.assign_coords(coordinates))


def test_labels_that_are_no_times_are_left_alone():
    array = ARRAY.assign_coords(time=[f"frame {n}" for n in range(40)])
    for each in array, array.assign_coords(time=array.time.astype(object)):
        assert StreamingDMD().fit(each).n_snapshots == 40


def test_blocks_are_compared_as_the_commands_compare_files():
    east = ARRAY.assign_coords(lon=150.0 + 10 * np.arange(9)).assign_attrs(units="kelvin")
    dmd = StreamingDMD()
    dmd.update(east[:10])
    dmd.update(east[10:20].assign_coords(lon=(east.lon + 180) % 360 - 180).assign_attrs(units="K"))
    said = warning_of(dmd.update, east[20:].assign_attrs(units="degC"))
    assert "in degC, and the first in kelvin" in said


@pytest.mark.parametrize(
    ("times", "dt", "unit"),
    [
        (xarray.Variable("time", 0.1 * np.arange(40), {"units": "s"}), 0.1, "s"),
        (np.datetime64("2020-01-01", "ns") + np.timedelta64(6, "h") * np.arange(40), 6, "hours"),
    ],
)
def test_dt_comes_from_the_coordinate_when_asked(times, dt, unit):
    dmd = StreamingDMD().fit(ARRAY.assign_coords(time=times))
    assert f'steps of {dt} {unit}; give dt="time"' in warning_of(dmd.solve)
    result = dmd.solve(dt="time")
    assert (result.dt, result.time_unit) == (pytest.approx(dt), unit)
    np.testing.assert_allclose(result.spectrum.frequency, dmd.spectrum(dt=1).frequency / dt)
    with pytest.raises(ValueError, match='the times are in "time"'):
        dmd.solve(dt="t")


def test_uneven_coordinate_gives_no_dt():
    dmd = StreamingDMD()
    warning_of(dmd.fit, ARRAY.assign_coords(time=np.arange(41.0)[np.arange(41) != 7]))
    with pytest.raises(ValueError, match="a gap between snapshots 6 and 7"):
        dmd.solve(dt="time")
