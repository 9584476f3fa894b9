"""--precision single, against planted eigenvalues and against double precision."""

import json
import warnings

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli import SdmdError, SdmdWarning, StreamingDMD
from tests.cli import assert_identical, modes, read_h5, refused, sdmd
from tests.engines import engine_for, gram_in_points, hard_data, orthogonality
from tests.reference import batch_eigenvalues, distance, nearest, planted, waves
from tests.sources.netcdf import opened, values_of

SINGLE = ["--precision", "single"]
TONES = planted([0.031, 0.062, 0.093])


@given(hard_data(), st.none() | st.integers(1, 20), st.integers(1, 30))
def test_the_engine_keeps_all_that_single_precision_holds(data, max_rank, block_size):
    data = data / max(np.abs(data).max() / 1e30, 1)
    narrow = data.astype("c8" if data.dtype.kind == "c" else "f4")
    engine = engine_for(narrow, max_rank, block_size)
    assert engine.basis.storage.rows.dtype == narrow.dtype
    assert orthogonality(engine) < 2e-4
    if max_rank is None:
        expected = gram_in_points(engine_for(narrow.astype(data.dtype), None, block_size))
        scale = np.linalg.norm(data) ** 2
        np.testing.assert_allclose(
            gram_in_points(engine)[1:, 1:], expected[1:, 1:], atol=1e-5 * scale
        )


@pytest.mark.parametrize("noise", [0.3, 0.07, 0.04, 1e-2, 1e-4])
def test_a_long_record_stays_orthonormal_and_right(noise):
    data = waves(400, 4000, noise=noise)
    engine, worst = engine_for(data[:0].astype("f4"), 10, 1), 0
    for block in np.split(data.astype("f4"), 400):
        engine.absorb(block, np.ones(10, bool))
        worst = max(worst, orthogonality(engine))
    assert worst < 2e-4
    both = (StreamingDMD(10, precision=p).fit(data, 0).solve(7) for p in ("single", "double"))
    assert distance(*(result.eigenvalues for result in both)) < 2e-6


@pytest.mark.parametrize("scale", [1, 1e25, 1e-25j])
def test_resumes_to_the_bit_in_either_storage_and_at_any_scale(scale):
    data = waves(4001, 90, noise=0.05)
    np.save("a.npy", data * scale)
    arguments = ["run", "a.npy", *SINGLE, "--max-rank", 12, "--rank", 7, "--block-size", 20]
    assert "Warning" not in sdmd(*arguments, "-o", "whole").stderr
    assert distance(modes("whole")["eigenvalues"], batch_eigenvalues(data, 7)) < 1e-5
    assert read_h5("whole/checkpoint.h5")["points/basis"].dtype.char in "fF"
    sdmd(*arguments, "--max-time", "0s", status=75)
    sdmd("resume", "a.sdmd", "--basis", "disk", "--max-time", "0s", status=75)
    refused(*arguments[:2], "--max-rank", 12, says="other --precision")
    sdmd("resume", "a.sdmd", "--threads", 3)
    assert_identical("whole", "a.sdmd")


def test_merge_project_and_ranks():
    data = waves(301, 90, noise=0.05)
    np.save("a.npy", data)
    sdmd("run", "a.npy", *SINGLE, "--stop", 40, "-o", "early", "--mpi", ranks=2)
    sdmd("run", "a.npy", *SINGLE, "--start", 40, "-o", "late")
    sdmd("merge", "early", "late", "--rank", 7, "-o", "both")
    sdmd("project", "both", "-o", "c.h5")
    result = modes("both")
    assert distance(result["eigenvalues"], batch_eigenvalues(data, 7)) < 1e-5
    rebuilt = (read_h5("c.h5")["coefficients"] @ result["modes/field"]).real
    assert np.abs(rebuilt - data).std() < 0.05


@pytest.mark.parametrize(
    ("options", "dtype", "loses"),
    [
        ({"amplitudes": [1, 1e-3, 1e-8]}, "f8", True),
        ({"mean": 1e7, "noise": 0.1}, "f8", True),
        ({"mean": 1e5, "amplitudes": [0.1], "frequencies": [0.031]}, "f4", True),
        ({}, "f4", False),
        ({"noise": 0.01}, "f4", False),
        ({}, "f8", False),
        ({"noise": 0.01}, "f8", False),
        ({"amplitudes": [1, 1e-3, 1e-8]}, "f4", False),
    ],
)
def test_it_warns_only_if_structure_is_lost(options, dtype, loses):
    np.save("a.npy", data := waves(500, 100, **options).astype(dtype))
    assert ("--precision double" in sdmd("run", "a.npy", *SINGLE).stderr) == loses
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SdmdWarning)
        found = StreamingDMD(precision="single").fit(data).solve().eigenvalues
    assert len(caught) == loses
    assert not loses or all("Single precision" in sdmd(c).stderr for c in ("spectrum", "tones"))
    assert loses or np.abs(found[nearest(found, TONES[:3])] - TONES[:3]).max() < 1e-3


def test_values_beyond_its_range_are_refused():
    np.save("a.npy", data := 1e40 * waves())
    refused("run", "a.npy", *SINGLE, says="--precision double")
    with pytest.raises(SdmdError, match="values above"):
        StreamingDMD(precision="single").update(data)


def test_narrowing_makes_no_value_a_fill_value():
    with h5py.File("a.h5", "w") as file:
        file["u"] = np.array([[2**30, 2**30 + 1], [5, 2**30]], "i4")
        file["u"].attrs["_FillValue"] = 2**30
    found = values_of(opened("a.h5", precision="single"))
    np.testing.assert_array_equal(found, np.float32([[np.nan, 2**30], [5, np.nan]]))


def test_it_halves_the_memory_and_a_refusal_names_it():
    np.lib.format.open_memmap("a.npy", "w+", "f4", (200, 2_000_000))
    double, single = (
        json.loads(sdmd("info", "a.npy", "--json", "--basis", "memory", *more).stdout)
        for more in (["--memory", "9G"], ["--memory", "9G", *SINGLE])
    )
    assert single["memory_bytes"] < 0.53 * double["memory_bytes"]
    refused("run", "a.npy", "--basis", "memory", "--memory", "900M", says="--precision single")


def test_jet(real_data):
    for precision in "single", "double":
        options = ["-d", "u", "-d", "v", "--rank", 25, "--precision", precision, "-q"]
        sdmd("run", real_data / "jet_piv/jet.h5", *options, "-o", precision)
    assert distance(modes("single")["eigenvalues"], modes("double")["eigenvalues"]) < 1e-5


def test_values_below_its_range_are_not_passed_over():
    np.save("a.npy", 1e-40 * waves())
    assert "--precision double" in sdmd("run", "a.npy", *SINGLE).stderr
    np.save("b.npy", 1e-60 * waves())
    refused("run", "b.npy", *SINGLE, says="--precision double")
