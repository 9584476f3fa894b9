"""Objects that a release saved or pickled after 20 snapshots of RECORD. Never rewrite them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray

from sdmd_cli import SdmdWarning, StreamingDMD
from tests.reference import distance

FOLDER = Path(__file__).parent / "v3_python"
STEPS, X = np.arange(40)[:, None], np.linspace(0, 3, 6)
RECORD = xarray.DataArray(
    np.cos(0.3 * STEPS - X) * 0.99**STEPS + 0.5 * np.cos(0.8 * STEPS - 2 * X),
    {"time": 0.5 * np.arange(40), "x": X},
    ("time", "x"),
)
PLANTED = np.array([0.99 * np.exp(0.3j), 0.99 * np.exp(-0.3j), np.exp(0.8j), np.exp(-0.8j)])


def unpickled(name):
    return pickle.loads((FOLDER / name).read_bytes())


@pytest.mark.parametrize(
    "opened",
    [lambda: unpickled("streaming.pickle"), lambda: StreamingDMD.load(FOLDER / "saved.h5")],
)
def test_released_object_goes_on(opened):
    dmd = opened()
    dmd.update(RECORD[20:])
    assert dmd.n_pairs == 39
    assert distance(dmd.solve(dt=0.5).eigenvalues, PLANTED) < 1e-10
    with pytest.warns(SdmdWarning, match="coordinate x differs"):
        dmd.update(RECORD[:2, ::-1].drop_vars("time"))


def test_released_result_keeps_its_arrays():
    result = unpickled("result.pickle")
    assert distance(result.eigenvalues, PLANTED) < 1e-10
    np.testing.assert_allclose(result.initial @ result.modes, RECORD[0], atol=1e-10)
