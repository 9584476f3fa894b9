"""Results written by each released format version. Never rewrite these files."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.cli import eigenvalues_in, modes, refused, sdmd, table
from tests.reference import batch_eigenvalues, distance


@pytest.fixture(params=["v1", "v2", "v3", "v4"], autouse=True)
def released(request, in_an_empty_directory):
    shutil.copytree(Path(__file__).parent / request.param, ".", dirs_exist_ok=True)
    return request.param


def expected_eigenvalues(delays=1):
    """The run had two weighted fields, --scale p=2, --delays 1, --center and --rank 6."""
    with h5py.File("archive.h5") as file:
        roots = np.sqrt(file["weights"][()])
        data = np.hstack([(file["u"][()] * roots).reshape(40, -1), 2 * file["p"][()] * roots])
    return batch_eigenvalues(np.nan_to_num(data), 6, delays=delays, center=True)


@pytest.mark.parametrize("name", ["finished.sdmd", "merged.sdmd"])
def test_result_opens_whole(name):
    stored = table(Path(name, "spectrum.csv").read_text())
    for column, values in table(sdmd("spectrum", name).stdout).items():
        np.testing.assert_allclose(values, stored[column], rtol=1e-8, err_msg=column)
    assert json.loads(sdmd("info", name, "--json").stdout)["n_pairs"] == 38
    assert distance(modes(name)["eigenvalues"], expected_eigenvalues()) < 1e-10


def test_stopped_run_goes_on_to_the_released_result():
    sdmd("resume", "stopped.sdmd", "archive.h5")
    resumed = modes("stopped.sdmd")
    for name, value in modes("finished.sdmd").items():
        if isinstance(value, np.ndarray):
            np.testing.assert_allclose(resumed[name], value, atol=1e-9, err_msg=name)
        assert name in resumed


@pytest.mark.parametrize("name", ["finished.sdmd", "merged.sdmd", "stopped.sdmd"])
def test_history_answers_from_version_2_on(released, name):
    if name == "stopped.sdmd":
        sdmd("resume", name, "archive.h5")
    if released == "v1":
        refused("spectrum", name, "--delays", 2, says=["history", "sdmd run --overwrite"])
    else:
        found = eigenvalues_in(sdmd("spectrum", name, "--delays", 2).stdout)
        assert distance(found, expected_eigenvalues(delays=2)) < 1e-10


def test_single_precision_goes_on_from_version_3_on(released):
    if released in ("v1", "v2"):
        assert (
            json.loads(sdmd("info", "--json").stdout)["settings"]["reading"]["precision"]
            == "double"
        )
        return
    sdmd("resume", "single.sdmd", "archive.h5")
    assert distance(modes("single.sdmd")["eigenvalues"], expected_eigenvalues()) < 1e-5


def test_sketch_goes_on_from_version_4_on(released):
    if released != "v4":
        return
    options = ["--weights", "archive.h5:weights", "--scale", "p=2", "--block-size", 16]
    sdmd("run", "archive.h5", "-d", "u", "-d", "p", *options, "--max-rank", 3, "--sketch", 8)
    sdmd("resume", "sketched.sdmd", "archive.h5")
    ours, theirs = (table(sdmd("spod", each).stdout) for each in ("sketched.sdmd", "archive.sdmd"))
    np.testing.assert_allclose(ours["total"], theirs["total"], rtol=1e-9)
    sdmd("spod", "sketched.sdmd", "-o", "s.h5", "--reread")
