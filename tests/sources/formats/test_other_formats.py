"""NetCDF-3, MATLAB before 7.3 and NPZ, as their libraries write them; and what is not read."""

import itertools
import json
import os
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray
from PIL import Image

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats import matlab
from sdmd_cli.sources.formats.netcdf3 import read_header
from tests.cli import BIN, assert_identical, modes, refused, save_h5, sdmd
from tests.reference import distance, planted
from tests.sources.netcdf import WAVE, opened, values_of

TIMES = 0.25 * np.arange(len(WAVE))
DIMENSIONS = ("time", "y", "x")
UNITS = {"hours": "h", "minutes": "m", "seconds": "s", "nanoseconds": "ns"}


def netcdf(path, order=DIMENSIONS, steps=slice(None), **options):
    dataset = xarray.Dataset({"u": (DIMENSIONS, WAVE)}, {"time": TIMES, "x": np.arange(7.0)})
    dataset.isel(time=steps).transpose(*order).to_netcdf(path, **{"engine": "scipy"} | options)


WRITERS = {
    "classic": lambda path: netcdf(path, engine="netcdf4", format="NETCDF3_CLASSIC"),
    "CDF-5": lambda path: netcdf(path, engine="netcdf4", format="NETCDF3_64BIT_DATA"),
    "records": lambda path: netcdf(path, unlimited_dims=["time"]),
    "time last": lambda path: netcdf(path, order=("y", "x", "time")),
    "mat 5": lambda path: scipy.io.savemat(path, {"u": WAVE.T, "t": TIMES, "name": "wave"}, False),
    "mat 7": lambda path: scipy.io.savemat(
        path, {"u": WAVE.T, "dt": 0.25}, False, do_compression=True
    ),
    "mat struct": lambda path: scipy.io.savemat(
        path, {"a": {"b": {"u": WAVE.T}, "t": TIMES}}, False
    ),
    "npz": lambda path: np.savez(path, u=WAVE, t=TIMES),
    "npz compressed": lambda path: np.savez_compressed(path, u=WAVE, t=TIMES, by={"a": 1}),
    "npz time last": lambda path: np.savez_compressed(path, u=WAVE.transpose(1, 2, 0), t=TIMES),
    "npz Fortran": lambda path: np.savez_compressed(path, u=np.asfortranarray(WAVE), t=TIMES),
}


@pytest.fixture(params=WRITERS)
def archive(request):
    WRITERS[request.param]("a.npz")  # formats go by their content
    return "a.npz"


def test_planted_wave(archive):
    sdmd("run", archive, "--rank", 2, "--block-size", 5, "--basis", "disk")
    result = modes("a.sdmd")
    assert distance(result["eigenvalues"], planted([0.1], mean=False)) < 1e-12
    assert (result["dt"], result["modes/u"].shape) == (0.25, (2, 5, 7))
    source = opened(archive, select="::-2,1:", start=3, step=2)
    np.testing.assert_array_equal(values_of(source), WAVE[3::2, ::-2, 1:])


@pytest.mark.parametrize("kept", [0.02, 0.5, 0.99])
def test_truncated_file_is_refused_by_name(archive, kept):
    os.truncate(archive, int(kept * Path(archive).stat().st_size) + 40 * (kept < 0.1))
    with pytest.raises(SdmdError, match=r"a\.npz is truncated"):
        opened(archive)


@pytest.mark.parametrize("name", ["records", "mat 7", "npz compressed"])
def test_resume_and_ranks(name):
    WRITERS[name]("a.npz")
    arguments = ["run", "a.npz", "--rank", 2, "--block-size", 5]
    sdmd(*arguments, "-o", "whole")
    sdmd(*arguments, "--max-time", "0s", status=75)
    sdmd("resume", "a.sdmd")
    assert_identical("whole", "a.sdmd")
    sdmd(*arguments, "--mpi", "-o", "ranks", ranks=2)
    np.testing.assert_allclose(modes("ranks")["modes/u"], modes("whole")["modes/u"], atol=1e-12)


@pytest.mark.parametrize("others", [[], ["i1", "f8"]])
@pytest.mark.parametrize(
    ("dtype", "form"),
    [
        *itertools.product(["i1", "i2", "f4"], ["CLASSIC", "64BIT_OFFSET"]),
        *itertools.product(["i1", "u2", "u4", "i8", "u8", "f8"], ["64BIT_DATA"]),
    ],
)
def test_records_are_read_as_netcdf_reads_them(dtype, form, others):
    with netCDF4.Dataset("a.nc", "w", format=f"NETCDF3_{form}") as file:
        file.setncatts({"title": "waves", "levels": np.arange(3, dtype=dtype), "none": ""})
        for name, length in zip(("Time", "y", "x"), (None, 5, 7), strict=True):
            file.createDimension(name, length)
        for other in others:
            file.createVariable(f"a_{other}", other, ("Time", "x"))[:] = 5 * WAVE[:, 0]
        variable = file.createVariable("é", dtype, ("Time", "y", "x"))
        variable.scale_factor, variable.add_offset = 0.01, -1.125 if dtype[0] == "u" else 0.125
        # The first row is never written, which only bytes cannot show.
        variable[:, dtype != "i1" :] = WAVE[:, dtype != "i1" :]
    with netCDF4.Dataset("a.nc") as file:
        expected = file["é"][:].filled(np.nan)
    np.testing.assert_allclose(values_of(opened("a.nc:é")), expected, rtol=1e-7)
    with Path("a.nc").open("r+b") as file:
        file.seek(4)
        # The number of records was never filled in.
        file.write(b"\xff" * (8 if form == "64BIT_DATA" else 4))
    assert opened("a.nc:é").contents.n_snapshots == len(WAVE)


@pytest.mark.parametrize("name", ["records", "CDF-5"])
def test_any_damage_to_a_netcdf_header_is_a_message_or_harmless(name):
    WRITERS[name]("a.nc")
    content, n_refused = Path("a.nc").read_bytes(), 0
    for at in range(4, min(each.begin for each in read_header("a.nc").variables)):
        Path("a.nc").write_bytes(content[:at] + b"\x7f" + content[at + 1 :])
        try:
            values_of(opened("a.nc"))
        except SdmdError:
            n_refused += 1
    assert n_refused > 100


def test_years_in_both_kinds_of_netcdf_are_one_record():
    Path("in").mkdir()
    netcdf("in/u_1.nc", steps=slice(9))
    netcdf("in/u_2.nc", steps=slice(9, 15), engine="netcdf4")
    netcdf("in/u_3.nc", steps=slice(15, None))
    np.testing.assert_array_equal(values_of(opened("in")), WAVE)


def test_matlab_types(monkeypatch):
    arrays = {"z": (WAVE + 1j * WAVE[::-1]).astype("c8"), "n": (90 * WAVE).astype("i1")}
    others = {"c": np.array([1, "a"], object), "s": scipy.sparse.eye(3), "big": {"u": WAVE.T}}
    scipy.io.savemat("a.mat", {name: values.T for name, values in arrays.items()} | others)
    monkeypatch.setattr(matlab, "MAX_STRUCT_BYTES", 100)
    for name, values in (arrays | {"big/u": WAVE}).items():
        np.testing.assert_array_equal(values_of(opened(f"a.mat:{name}")), values)
    for name, says in ("c", "cell array"), ("s", "sparse"), ("big", "--dataset big/u"):
        with pytest.raises(SdmdError, match=says):
            opened(f"a.mat:{name}")


def test_a_matlab_variable_counts_against_the_memory():
    scipy.io.savemat("a.mat", {"u": np.zeros((3000, 4000))}, do_compression=True)
    refused("run", "a.mat", "--memory", "170M", says=["of memory", "loaded whole", "-v7.3"])


@pytest.mark.parametrize("name", ["mat 7", "npz compressed"])
def test_damage_in_compressed_values_is_seen(name):
    WRITERS[name]("a.npz")
    content = bytearray(Path("a.npz").read_bytes())
    content[len(content) // 2] ^= 4
    Path("a.npz").write_bytes(content)
    with pytest.raises(SdmdError, match=r"a\.npz.*write or copy it again"):
        values_of(opened("a.npz"))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("dtype", ["<M8[ns]", ">M8[h]", "m8[s]", "M8[15m]"])
def test_dates_in_npz_are_times(save, dtype):
    hours = 6 * np.arange(len(WAVE)).astype("m8[h]")
    times = hours if dtype[0] == "m" else np.datetime64("2020-02-27") + hours
    save("a.npz", u=WAVE.transpose(1, 2, 0), time=times.astype(dtype))
    source = opened("a.npz")
    assert np.timedelta64(round(source.contents.dt), UNITS[source.contents.time_unit]) == hours[1]
    np.testing.assert_array_equal(values_of(source), WAVE)


def test_objects_in_npz_are_not_loaded():
    WRITERS["npz compressed"]("a.npz")
    with pytest.raises(SdmdError, match="pickle"):
        opened("a.npz:by")


def test_other_formats_in_a_directory_give_way_and_are_named():
    Path("in").mkdir()
    for step in range(3):
        scipy.io.savemat(f"in/step{step}.mat", {"u": -WAVE[step].T})
    np.save("in/mean.npy", WAVE[0])
    np.testing.assert_array_equal(values_of(opened("in")), -WAVE[:3])
    np.testing.assert_array_equal(values_of(opened("in", datasets=("u",))), -WAVE[:3])
    for step in range(3):
        save_h5(f"in/step{step}.h5", u=WAVE[step])
    np.savetxt("in/forces.csv", WAVE[0], delimiter=",")
    source = opened("in")
    np.testing.assert_array_equal(values_of(source), WAVE[:3])
    assert any("forces.csv, mean.npy, step0.mat" in note.text for note in source.contents.notes)


GREY = np.uint8(100 + 90 * WAVE)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("CSV", lambda p, x: np.savetxt(p, x, delimiter=",", header="a,b", comments="")),
        ("CSV", lambda p, x: np.savetxt(p, x, header="from a solver\nstep 3")),
        ("an image", lambda p, x: Image.fromarray(x).convert("P").save(p, "PNG")),
    ],
)
def test_the_conversion_that_is_named_works(name, write):
    Path("my steps").mkdir()
    for step, snapshot in enumerate(GREY[:12]):
        write(f"my steps/s{step}.dat", snapshot)
    with pytest.raises(SdmdError, match=f"is {name}") as refusal:
        opened("my steps")
    line = str(refusal.value).partition("\n")[2] + " 'my steps'/*.dat"
    subprocess.run(line, shell=True, check=True, env={"PATH": str(BIN)})
    np.testing.assert_array_equal(values_of(opened("my steps")), GREY[:12])


def test_real_netcdf3(real_data):
    facts = json.loads(sdmd("info", real_data / "netcdf3", "--json").stdout)
    assert (facts["fields"], facts["n_snapshots"]) == ({"tos": [170, 180]}, 24)
    assert (facts["dt"], facts["time_unit"], facts["n_masked"]) == (30, "days", 9510)


def test_real_matlab(real_data):
    stored = scipy.io.loadmat(real_data / "matlab5/KS.mat")
    source = opened(str(real_data / "matlab5/KS.mat"))
    np.testing.assert_array_equal(values_of(source), stored["uu"].T)
    assert source.contents.dt == pytest.approx(np.diff(stored["tt"]).mean())
