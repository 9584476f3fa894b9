"""What xarray makes of the NetCDF that export and reconstruct write, and of to_xarray."""

from pathlib import Path

import numpy as np
import pytest
import xarray

from sdmd_cli import open_result
from tests.cli import modes, refused, sdmd
from tests.sources.netcdf import WAVE

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")
ENGINES = ["netcdf4", "h5netcdf"]
LAND = np.arange(35).reshape(5, 7) % 6 == 0


def ocean():
    """With a coordinate in order, one out of order, a 2-D one, and a dimension that has none."""
    grid = ("lat", "station")
    return xarray.Dataset(
        {
            "sea temp": (("time", *grid), np.where(LAND, np.nan, WAVE), {"units": "K"}),
            "flux": (("time", "layer"), WAVE[:, 0, :3], {"units": "W m-2"}),
        },
        {
            "time": np.datetime64("2001-03-01") + np.arange(24) * np.timedelta64(6, "h"),
            "lat": ("lat", np.linspace(10, -10, 5), {"units": "degrees_north"}),
            "station": ("station", [3, 1, 4, 15, 9, 2, 6]),
            "depth": (grid, np.arange(35.0).reshape(5, 7), {"units": "µm"}),
        },
    )


@pytest.mark.parametrize("select", [slice(None), slice(None, None, -2)])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_modes_and_snapshots_lie_on_the_inputs_coordinates(form, select):
    ocean().to_netcdf("a.nc", format=form)
    sdmd("run", "a.nc", "-d", "sea temp", "-d", "flux", "--select", f"::{select.step or 1}", "-q")
    sdmd("export", "-o", "m.nc")
    sdmd("reconstruct", "-o", "r.nc")
    given, stored = ocean().isel(lat=select, layer=select), modes("a.sdmd")
    for engine in ENGINES:
        with xarray.open_dataset("m.nc", engine=engine) as found:
            mode = found["sea_temp_real"] + 1j * found["sea_temp_imag"]
            np.testing.assert_array_equal(mode, stored["modes/sea temp"][:1])
            assert (mode.dims, found["flux_magnitude"].dims) == (
                ("mode", "lat", "station"),
                ("mode", "layer"),
            )
            for name in "lat", "station", "depth":
                xarray.testing.assert_identical(found[name].variable, given[name].variable)
            np.testing.assert_allclose(mode.period, [60])
            assert (mode.period.units, mode.frequency.units) == ("hour", "hour-1")
        with xarray.open_dataset("r.nc", engine=engine) as found:
            xarray.testing.assert_allclose(found["sea_temp"], given["sea temp"], atol=1e-10)
            assert found["flux"].units == "W m-2"
    labelled = open_result().to_xarray()
    np.testing.assert_allclose(labelled["sea_temp"], stored["modes/sea temp"], atol=1e-12)
    np.testing.assert_allclose(labelled.frequency, [1 / 60, -1 / 60])
    xarray.testing.assert_equal(labelled.depth, given.depth)


def test_bare_complex_data():
    data = np.exp(0.3j * np.arange(80))[:, None, None] * np.arange(1.0, 10).reshape(3, 3)
    np.save("a.npy", data)
    sdmd("run", "a.npy", "-q")
    sdmd("reconstruct", "-o", "r.nc")
    sdmd("spod", "-o", "s.h5")
    sdmd("export", "s.h5", "-o", "s.nc")
    for engine in ENGINES:
        with xarray.open_dataset("r.nc", engine=engine) as found:
            np.testing.assert_allclose(found.field_real + 1j * found.field_imag, data)
        with xarray.open_dataset("s.nc", engine=engine) as found:
            assert found.field_real.dims == ("mode", "axis0", "axis1")
            assert found.frequency[0] == pytest.approx(0.3 / (2 * np.pi), abs=0.04)


def test_a_coordinate_that_has_gone_is_named():
    ocean().to_netcdf("a.nc")
    sdmd("run", "a.nc", "-d", "sea temp", "-q")
    Path("a.nc").unlink()
    assert "coordinate depth is left out" in sdmd("export", "-o", "m.nc").stderr
    with xarray.open_dataset("m.nc") as found:
        assert "lat" in found.coords


def test_the_name_of_another_format_is_refused():
    np.save("a.npy", WAVE)
    sdmd("run", "a.npy", "-q")
    refused("export", "-o", "m.mat", says=[".mat", ".xdmf or .vtu or .nc"], status=2)
    assert "is written as HDF5" in sdmd("reconstruct", "-o", "r.npy").stderr
    sdmd("export", "-o", "modes.v2")
    assert "<Xdmf" in Path("modes.v2").read_text()


@pytest.mark.parametrize("engine", ENGINES)
def test_sea_temperature(real_data, engine):
    path = real_data / "sea_temperature/ostia_monthly.nc"
    shown = sdmd("run", path, "-o", "out", "--format", "table", "-q").stdout.splitlines()
    assert (shown[1].split()[1], float(shown[3].split()[2])) == (
        "years",
        pytest.approx(1, abs=0.01),
    )
    sdmd("export", "out", "-o", "m.nc")
    with xarray.open_dataset("m.nc", engine=engine) as found, xarray.open_dataset(path) as given:
        mode, land = found["surface_temperature_real"][1], given["surface_temperature"][0].isnull()
        assert mode.dims == land.dims == ("latitude", "longitude")
        assert (mode.isnull() == land).sum() == land.size
        assert found.longitude.units == "degrees_east"


def test_calendar_months_line_up_with_the_inputs():
    months = np.arange("2001-01", "2003-01", dtype="M8[M]").astype("M8[ns]")
    ocean().assign_coords(time=months).to_netcdf("a.nc")
    sdmd("run", "a.nc", "-d", "flux", "-q")
    sdmd("reconstruct", "-o", "r.nc", "--start", 2, "--stop", 25)
    with xarray.open_dataset("r.nc") as found:
        np.testing.assert_array_equal(found.time[:-1], months[2:])
        assert str(found.time.values[-1]).startswith("2002-12-31")


@pytest.mark.parametrize(
    ("units", "calendar", "last"),
    [
        ("days since 0001-01-01", "360.0 days in every year", "0001-02-30 00:00:00"),
        ("days since 0001-01-01", "NoLeap", "0001-03-01 00:00:00"),
        ("days since 0001-01-01", "martian", "59.0"),
        ("seconds since initialization", "standard", "59.0"),
        ("weeks since 2001-01-01", "standard", "59.0"),
    ],
)
def test_snapshots_open_whatever_the_inputs_calendar(units, calendar, last):
    time = "time", 36.0 + np.arange(24), {"units": units, "calendar": calendar}
    ocean().assign_coords(time=time).to_netcdf("a.nc")
    sdmd("run", "a.nc", "-d", "flux", "-q")
    sdmd("reconstruct", "-o", "r.nc")
    with xarray.open_dataset("r.nc") as found:
        assert str(found.time.values[-1]) == last
