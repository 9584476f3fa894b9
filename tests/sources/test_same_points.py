"""Files, masks and weights that say by their dimensions that their points lie otherwise."""

from pathlib import Path

import numpy as np
import pytest
import xarray

from sdmd_cli import SdmdError
from sdmd_cli.sources.array_files import read_point_values
from tests.cli import modes, refused, sdmd
from tests.reference import waves
from tests.sources.netcdf import opened, values_of

LAT, LON = np.linspace(-50.1, 50.3, 6), np.arange(0.0, 360, 60)
U = xarray.DataArray(
    waves(36, 40).reshape(40, 6, 6),
    {"time": np.arange(40.0), "lat": LAT, "lon": ("lon", LON, {"units": "degrees_east"})},
    ("time", "lat", "lon"),
    "u",
    {"units": "K"},
)
WRITERS = {
    "NetCDF-3": lambda data, name: data.to_netcdf(name, engine="scipy"),
    "NetCDF-4": lambda data, name: data.to_netcdf(name, engine="netcdf4"),
    "Zarr": lambda data, name: data.to_zarr(name, consolidated=False),
}
REORDERINGS = {
    "lat in another order": lambda u: u[:, ::-1],
    "lon in another order": lambda u: u[:, :, [1, 0, 2, 3, 4, 5]],
    "the dimensions (time, lon, lat)": lambda u: u.transpose("time", "lon", "lat"),
}


def rolled(data):
    return data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon")


def in_two_files(change, write=WRITERS["NetCDF-4"], data=U):
    write(data[:20], "u_1")
    write(change(data[20:]), "u_2")
    return "u_1", "u_2"


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("says", REORDERINGS)
def test_a_later_file_in_another_order_is_refused(says, form):
    with pytest.raises(SdmdError) as refusal:
        opened(*in_two_files(REORDERINGS[says], WRITERS[form]))
    assert f"u_2:/u has {says}" in str(refusal.value)


@pytest.mark.parametrize("names", [[7, 3, 9, 1, 2, 8], list("abcdef")])
def test_stations_in_another_order_are_refused(names):
    stations = U[:, 0].rename(lon="station").assign_coords(station=names)
    with pytest.raises(SdmdError, match="station in another order"):
        opened(*in_two_files(lambda u: u[:, [1, 0, 2, 3, 4, 5]], data=stations))


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda u: u.assign_coords(lat=LAT + 1), "u_2:/u has other values of lat, unlike u_1:/u"),
        (lambda u: u.assign_coords(lon=np.roll(LON, 2)), "u_2:/u has lon rolled by 2 places"),
        (lambda u: u.assign_attrs(units="kelvin"), None),
        (lambda u: u.assign_attrs(units="degC"), "u_2:/u is in degC, and u_1:/u in K"),
        (lambda u: u.assign_coords(lat=LAT.astype("f4")), None),
        (lambda u: u.assign_coords(lon=(LON + 180) % 360 - 180), None),
        (lambda u: u.rename(lat="latitude"), None),
    ],
)
def test_other_differences_are_warned_of_if_they_matter(change, says):
    source = opened(*in_two_files(change))
    assert np.array_equal(values_of(source), U)
    assert [note.text[: len(says or "")] for note in source.contents.notes] == [says] * bool(says)


@pytest.mark.parametrize("inputs", [("u_1:u", "v:v"), ("u_1", "u_2:/u"), ("both:run*/u",)])
def test_it_is_seen_however_the_arrays_are_named(inputs):
    in_two_files(lambda u: u[:, ::-1])
    U[20:, ::-1].rename("v").to_netcdf("v")
    U[:20].to_netcdf("both", group="run1"), U[20:, ::-1].to_netcdf("both", "a", group="run2")
    with pytest.raises(SdmdError, match="lat in another order"):
        opened(*inputs)


@pytest.mark.parametrize("options", [{"stop": 20}, {"start": 20}, {"select": ":,2:"}])
def test_what_is_not_taken_does_not_count(options):
    assert not opened(*in_two_files(REORDERINGS["lon in another order"]), **options).contents.notes


def test_merge_project_and_pairs_warn_too():
    in_two_files(lambda u: rolled(u).assign_attrs(units="degC"))
    sdmd("run", "u_1", "-q"), sdmd("run", "u_2", "-q")
    for line in (
        "merge u_1.sdmd u_2.sdmd -o both",
        "project u_1.sdmd u_2 -o c.h5",
        "run u_1 u_2 --pairs -o pairs",
    ):
        said = sdmd(*line.split()).stderr
        assert "lon rolled by 3 places" in said and "is in degC" in said


@pytest.mark.parametrize("says", ["lat in another order", "the dimensions (time, lon, lat)"])
def test_merge_project_and_pairs_refuse_another_order(says):
    in_two_files(REORDERINGS[says])
    says = says.replace("time, ", "")
    sdmd("run", "u_1", "-q"), sdmd("run", "u_2", "-q")
    refused("merge", "u_1.sdmd", "u_2.sdmd", "-o", "both", says=says)
    refused("project", "u_1.sdmd", "u_2", "-o", "c.h5", says=says)
    refused("run", "u_1", "u_2", "--pairs", "-o", "pairs", says=says)


WEIGHTS = xarray.DataArray(
    np.arange(1.0, 37).reshape(6, 6), U[0].drop_vars("time").coords, name="w"
)


@pytest.mark.parametrize("select", [None, "1:5,::-2", "2"])
@pytest.mark.parametrize(
    "weights",
    [WEIGHTS, WEIGHTS.T, WEIGHTS[::-1], WEIGHTS[::-1, ::-1].T, WEIGHTS[:, 0], WEIGHTS[0, ::-1]],
    ids=["alike", "transposed", "flipped", "both", "by latitude", "by longitude"],
)
def test_weights_go_by_their_dimensions(weights, select):
    U.to_netcdf("u.nc"), weights.reset_coords(drop=True).to_netcdf("w.nc")
    fields = opened("u.nc", select=select).contents.fields
    expected = weights.reset_coords(drop=True).broadcast_like(U[0]).sel(lat=LAT, lon=LON)
    taken = {None: ..., "1:5,::-2": np.s_[1:5, ::-2], "2": 2}[select]
    expected = expected.transpose("lat", "lon").values[taken].ravel()
    found = read_point_values("weights", ["w.nc"], fields, select, range(len(expected)))
    assert np.array_equal(found, expected)


def test_weights_along_a_middle_axis_and_a_rolled_mask():
    U.expand_dims(level=[1.0, 2.0], axis=1).to_netcdf("u.nc")
    WEIGHTS[:, 0].reset_coords(drop=True).to_netcdf("w.nc")
    fields = opened("u.nc").contents.fields
    found = read_point_values("weights", ["w.nc"], fields, None, range(72))
    assert np.array_equal(found.reshape(2, 6, 6), np.tile(WEIGHTS.values[:, :1], (2, 1, 6)))
    rolled(WEIGHTS).to_netcdf("m.nc")
    refused("run", "u.nc", "--mask", "m.nc", says="lon rolled")


@pytest.mark.parametrize(
    ("columns", "weights"),
    [
        (1, WEIGHTS[::-1, 0].reset_coords(drop=True)),
        (6, WEIGHTS.T.rename(lat="latitude", lon="longitude")),
        (6, WEIGHTS[::-1].assign_coords(lat=LAT[::-1] + 0.5)),
    ],
    ids=["one column", "other names", "staggered"],
)
def test_weights_go_by_their_coordinates(columns, weights):
    U[:, :, :columns].to_netcdf("u.nc"), weights.to_netcdf("w.nc")
    fields = opened("u.nc").contents.fields
    found = read_point_values("weights", ["w.nc"], fields, None, range(6 * columns))
    assert np.array_equal(found, WEIGHTS.values[:, :columns].ravel())


def test_coordinates_follow_an_archive_that_has_moved():
    curved = U.rename(lat="j", lon="i").drop_vars(["j", "i"])
    curved = curved.assign_coords(
        lon=(("j", "i"), WEIGHTS.values), lat=(("j", "i"), WEIGHTS.values.T)
    )
    curved.to_netcdf("old.nc")
    sdmd("run", "old.nc", "--rank", 7)
    Path("old.nc").rename("new.nc")
    curved.assign_coords(lon=curved.lon + 100).to_netcdf("old.nc")
    before = modes("old.sdmd")["eigenvalues"]
    sdmd("resume", "old.sdmd", "new.nc")
    sdmd("export", "old.sdmd", "-o", "m.nc")
    with xarray.open_dataset("m.nc") as exported:
        assert np.array_equal(exported.lon, WEIGHTS.values)
    assert np.array_equal(modes("old.sdmd")["eigenvalues"], before)
