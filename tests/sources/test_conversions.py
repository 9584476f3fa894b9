"""The commands that sdmd advises for formats that it does not read."""

import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import xarray

from tests.cli import refused
from tests.sources.netcdf import WAVE, opened, values_of


def convert(path, name):
    said = refused("run", path, says=f"is {name}, which sdmd does not read").stderr
    command = said[said.index("cdo " if name == "GRIB" else "python -c") :]
    subprocess.run(command.replace("python", sys.executable, 1), shell=True, check=True)


@pytest.mark.parametrize("order", ["<", ">"])
def test_matlab_4(order):
    values = WAVE.reshape(len(WAVE), -1)
    if order == "<":
        scipy.io.savemat("a.mat", {"X": values.T}, format="4")
    else:
        head = struct.pack(">5i", 1000, *values.T.shape, 0, 2) + b"X\0"
        Path("a.mat").write_bytes(head + values.astype(">f8").tobytes())
    convert("a.mat", "a MATLAB 4 file")
    assert np.array_equal(values_of(opened("a.mat.mat")), values)


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
@pytest.mark.parametrize("edition", ["grb", "grb2"])
def test_grib(edition):
    coordinates = {
        "time": ("time", 6.0 * np.arange(len(WAVE)), {"units": "hours since 2000-01-01"}),
        "lat": ("lat", np.arange(5.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(7.0), {"units": "degrees_east"}),
    }
    xarray.Dataset({"u": (tuple(coordinates), WAVE)}, coordinates).to_netcdf("a.nc")
    subprocess.run(["cdo", "-s", "-b", "P24", "-f", edition, "copy", "a.nc", "a.grb"], check=True)
    convert("a.grb", "GRIB")
    source = opened("out.nc")
    assert source.contents.dt == 6 and np.allclose(values_of(source), WAVE, atol=1e-4)
