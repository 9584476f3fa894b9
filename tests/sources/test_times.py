"""Where times are found, and what they mean."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest

from sdmd_cli.errors import SdmdError
from tests.cli import save_h5
from tests.sources.layouts import scale
from tests.sources.netcdf import WAVE, cf, opened, values_of

STEPS = np.arange(24)
DATES = [datetime(2020, 2, 26) + timedelta(hours=6 * int(step)) for step in STEPS]


@pytest.mark.parametrize(
    ("calendar", "first", "second", "later"),
    [
        ("standard", "days since 1582-10-01", "days since 1582-10-23", 0),
        ("julian", "days since 1900-02-20", "days since 1900-03-01", 2),
        ("proleptic_gregorian", "days since 1900-02-20", "days since 1900-03-01", 3),
        ("360_day", "d since 2001-02-20", "d since 2001-02-30", 2),
        ("360_day", "months since 2000-01-01", "months since 2001-01-01", 0),
        ("noleap", "days since 0000-12-25", "days since 0001-01-01", 5),
        ("all_leap", "days since 2001-02-20", "days since 2001-03-01", 2),
        ("standard", "hours since 2000-01-01", "hours since 2000-01-01 12", 0),
        ("standard", "hours since 2000-01-01T00:00Z", "hours since 2000-1-1 6:00 -6:00", 0),
        ("standard", "hrs since 2000-01-01", "hrs since 2000-01-01 17:30:00 +0530", 0),
        ("standard", "ns since 2024-05-01", "ns since 2024-05-01 0:0:0.000000012", 0),
    ],
)
def test_files_with_other_origins_join(calendar, first, second, later):
    cf("b.nc", STEPS[:12], first, calendar=calendar)
    cf("a.nc", STEPS[:12] + later, second, WAVE[12:], calendar=calendar)
    source = opened("b.nc", "a.nc")
    assert source.contents.times.tolist() == STEPS.tolist()
    assert np.array_equal(values_of(source), WAVE)


@pytest.mark.parametrize(
    ("units", "calendar"),
    [("days since 2000-01-01", "360_day"), ("days since 2000-01-01 00:00 EST", "standard")],
)
def test_times_that_cannot_be_compared(units, calendar):
    cf("a.nc", STEPS, "days since 2000-01-01", calendar="standard")
    cf("b.nc", STEPS + 24, units, calendar=calendar)
    with pytest.raises(SdmdError, match="cannot be converted"):
        opened("a.nc", "b.nc")


@pytest.mark.parametrize("dtype", ["i8", ">i8", "u8"])
def test_long_integers_keep_their_digits(dtype):
    times = (1_700_000_000 * 10**9 + 3 * STEPS).astype(dtype)
    for number in 0, 1:
        cf(f"a{number}.nc", times[12 * number :][:12], "nanoseconds since 1970-01-01")
    contents = opened("a0.nc", "a1.nc").contents
    assert (contents.dt, contents.time_of(0)) == (3, 1.7e18)


def test_stacked_fields_and_pairs_go_by_instants():
    cf("u.nc", 6.0 * STEPS, "hours since 2000-01-02")
    cf("v.nc", 1 + STEPS / 4, "days since 2000-01-01", name="v")
    assert opened("*.nc", datasets=("u", "v")).contents.dt == 6
    cf("v.nc", 1 + STEPS / 8, "days since 2000-01-01", name="v")
    with pytest.raises(SdmdError, match="not stored at the same times"):
        opened("*.nc", datasets=("u", "v"))
    cf("y.nc", 360.0 * STEPS, "minutes since 2000-01-02 02:00")
    assert opened("u.nc", "y.nc", pairs=True).contents.dt == 2


def dates_as_characters(file):
    file["u"], file.attrs["DT"] = WAVE, 60.0  # the solver's step
    file["Times"] = np.array([list(f"{date:%Y-%m-%d_%H:%M:%S}") for date in DATES], "S1")


def dates_as_strings(file):
    file["u"], file["time"] = WAVE, [date.isoformat() for date in DATES]


def dates_as_digits(file):
    days = [float(f"{date:%Y%m%d}") + date.hour / 24 for date in DATES]
    file["u"] = WAVE
    file["u"].dims[0].attach_scale(scale(file, "time", days, units="day as %Y%m%d.%f"))


def a_scalar_for_each_step(file):
    for step in STEPS:
        file[f"u_{step}"], file[f"time_{step}"] = WAVE[step], step / 4


def in_the_names(file):
    for step in STEPS:
        file[f"time_{step / 4 - 1:g}/u"] = WAVE[step]


def a_rate(file):
    file["series/data"], file["series/starting_time"] = WAVE, 3.0
    file["series/starting_time"].attrs["rate"] = np.float32(4)


def pandas_dates(file):
    file["df/block0_values"] = WAVE
    file["df/axis1"] = np.array(DATES, "datetime64[us]").view("i8")
    file["df"].attrs["pandas_type"], file["df/axis1"].attrs["kind"] = "frame", "datetime64[us]"


def two_groups_up(file):
    file["a/b/u"], file["date"] = WAVE, STEPS / 4
    file["a/b/u"].attrs["coordinates"], file["date"].attrs["standard_name"] = "date", "time"


def forecast_steps(file):
    file["u"] = np.moveaxis(WAVE, 0, -1)
    file["issued"], file["u"].attrs["coordinates"] = 7, "issued"
    file["issued"].attrs["units"] = "days since 2020-01-01"
    file["u"].dims[2].attach_scale(scale(file, "lead_time", 6 * STEPS, units="hours"))


@pytest.mark.parametrize(
    ("write", "dt", "unit"),
    [
        (dates_as_characters, 6, "hours"),
        (dates_as_strings, 6, "hours"),
        (dates_as_digits, 0.25, "days"),
        (a_scalar_for_each_step, 0.25, ""),
        (in_the_names, 0.25, ""),
        (a_rate, 0.25, ""),
        (pandas_dates, 6 * 3600e6, "microseconds"),
        (two_groups_up, 0.25, ""),
        (forecast_steps, 6, "hours"),
    ],
)
def test_times_are_found(write, dt, unit):
    with h5py.File("a.h5", "w") as file:
        write(file)
    source = opened("a.h5")
    assert (source.contents.dt, source.contents.time_unit) == (dt, unit)
    assert np.array_equal(values_of(source), WAVE)


def test_step_numbers_are_no_times():
    save_h5("a.h5", **{f"t{10 * step}/u": WAVE[step] for step in STEPS}, **{"parameters/u": 1.0})
    contents = opened("a.h5", datasets=("t*/u",)).contents
    assert (contents.dt, contents.n_snapshots) == (None, 24)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("evidence", ["vectors", "matrices", "unlimited"])
def test_time_axis_from_evidence(axis, evidence):
    stored = np.moveaxis(WAVE, 0, axis)
    with h5py.File("a.h5", "w") as file:
        most = [
            None if evidence == "unlimited" and a == axis else n for a, n in enumerate(stored.shape)
        ]
        file.create_dataset("u", data=stored, maxshape=most)
        if evidence == "vectors":
            file["grid/x"], file["grid/y"] = np.arange(7.0)[None], np.arange(5.0)[None]
        elif evidence == "matrices":
            file["X"], file["Y"] = np.meshgrid(np.arange(7.0), np.arange(5.0))
    assert np.array_equal(values_of(opened("a.h5")), WAVE)


def test_coordinates_settle_two_axes_as_long_as_the_times():
    square = WAVE[:5].transpose(1, 2, 0)
    x, y = np.meshgrid(np.arange(7.0), np.arange(5.0))
    save_h5("a.h5", u=square, t=STEPS[:5], x=x, y=y)
    assert np.array_equal(values_of(opened("a.h5:u")), WAVE[:5])


@pytest.mark.parametrize(
    "others",
    [{"y": STEPS}, {"y": np.ones((24, 5))}, {"theta": STEPS, "x": np.arange(7.0)}],
    ids=["a displacement", "a moving grid", "an angle"],
)
def test_a_time_series_is_no_coordinate(others):
    save_h5("a.h5", u=WAVE, **others)
    assert np.array_equal(values_of(opened("a.h5:u")), WAVE)


def test_a_stored_dt_outranks_a_clock():
    save_h5("a.h5", {"dt": 0.05}, u=WAVE, timestamps=1.7e9 + 3 * STEPS)
    contents = opened("a.h5").contents
    assert contents.dt == 0.05
    assert any("--dt 3" in note.text for note in contents.notes)
    assert opened("a.h5", times="timestamps").contents.dt == 3


def test_text_dates_follow_the_files_calendar():
    dates = ["0004-02-27", "0004-02-28", "0004-03-01", "0004-03-02"]
    save_h5("a.h5", {"config_calendar_type": "gregorian_noleap"}, u=WAVE[:4], xtime=dates)
    assert opened("a.h5").contents.dt == 24


def test_a_file_for_each_forecast_step():
    for step in STEPS:
        with h5py.File(
            cf(f"f{step}.nc", [3], "days since 2020-01-01", WAVE[step][None]), "a"
        ) as file:
            file["step"], file["u"].attrs["coordinates"] = 6 * step, "step"
            file["step"].attrs["units"] = "hours"
    assert opened("f*.nc").contents.dt == 0.25


def test_the_calendar_of_roms_joins_files_of_different_origins():
    cf("a.nc", np.arange(348.0, 360), "days since 0001-01-01", calendar="360.0 days in every year")
    cf("b.nc", np.arange(12.0), "days since 0002-01-01", WAVE[12:], calendar="360_day")
    source = opened("b.nc", "a.nc")
    assert source.contents.dt == 1
    assert np.array_equal(values_of(source), WAVE)


def test_a_stored_dt_grows_with_the_step_except_within_pairs():
    for name in "x.h5", "y.h5":
        save_h5(name, {"dt": 0.25}, u=WAVE)
    assert opened("x.h5", step=3).contents.dt == 0.75
    assert opened("x.h5", "y.h5", step=3, pairs=True).contents.dt == 0.25
