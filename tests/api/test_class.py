"""fit, save and load, the solving options, and the warnings of slips."""

import copy
import pickle
import tracemalloc
import warnings
from pathlib import Path

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import xarray

from sdmd_cli import SdmdError, SdmdWarning, StreamingDMD, open_result
from tests.cli import eigenvalues_in, modes, npy_bytes, save_h5, sdmd
from tests.reference import batch_eigenvalues, distance, planted, waves

DATA = waves(12 * 25, 150, noise=0.01).reshape(150, 12, 25).astype("f4")
LAND = np.random.default_rng(0).random(DATA.shape[1:]) < 0.2
MASKED = np.ma.array(np.where(LAND, 1e20, DATA), mask=np.broadcast_to(LAND, DATA.shape))
pytestmark = pytest.mark.filterwarnings("error::sdmd_cli.SdmdWarning")


def write_netcdf(**encoding):
    array = xarray.DataArray(MASKED, dims=("time", "y", "x"), name="u")
    array.encoding = {"_FillValue": 1e20, "chunksizes": (100, 6, 25)} | encoding
    array.to_netcdf("a.nc")
    return array


def in_zarr(version):
    import zarr

    write_netcdf(chunksizes=None).to_zarr("a.zarr", zarr_format=version, consolidated=False)
    return zarr.open_array("a.zarr/u", mode="r")


def memory_mapped():
    np.save("a.npy", MASKED.filled(np.nan))
    return np.load("a.npy", mmap_mode="r")


ARRAYS = {
    "netCDF4": lambda: netCDF4.Dataset("a.nc")["u"],
    "h5py": lambda: h5py.File("a.nc")["u"],
    "xarray": lambda: xarray.open_dataset("a.nc")["u"],
    "xarray, not decoded": lambda: xarray.open_dataset("a.nc", mask_and_scale=False)["u"],
    "dask": lambda: dask.array.from_array(MASKED, chunks=(40, 5, 25), asarray=False),
    "Zarr 2": lambda: in_zarr(2),
    "Zarr 3": lambda: in_zarr(3),
    "memory-mapped": memory_mapped,
    "list": lambda: list(MASKED),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_fit_masks_the_land(kind):
    write_netcdf()
    result = StreamingDMD(None).fit(ARRAYS[kind]()).solve(7)
    assert distance(result.eigenvalues, batch_eigenvalues(DATA[:, ~LAND], 7)) < 1e-9
    assert (np.isnan(result.modes) == LAND).all()


@pytest.mark.parametrize("kind", ["netCDF4", "h5py", "list"])
def test_update_never_drops_a_mask(kind):
    write_netcdf(dtype="i2", scale_factor=0.001, _FillValue=-32000)
    dmd = StreamingDMD()
    dmd.update(ARRAYS[kind]())
    assert distance(dmd.solve(7).eigenvalues, batch_eigenvalues(DATA[:, ~LAND], 7)) < 1e-4
    with pytest.raises(SdmdError, match="snapshot 0 is masked or NaN at other points"):
        dmd.update(DATA)
    assert dmd.n_snapshots == len(DATA)


def test_fit_equals_the_command(real_data):
    path = real_data / "sea_temperature/ostia_monthly.nc"
    sdmd("run", path, "-o", "out")
    with netCDF4.Dataset(path) as file:
        result = StreamingDMD().fit(file["surface_temperature"]).solve()
    np.testing.assert_allclose(result.eigenvalues, modes("out")["eigenvalues"], rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.modes, modes("out")["modes/surface_temperature"], atol=1e-9)


def test_fit_reads_by_blocks_along_any_axis():
    data = waves(400, 4000, noise=0.01)
    with h5py.File(save_h5("a.h5", u=data.T)) as file:
        StreamingDMD(8).fit(file["u"][:, :50], time_axis=-1)  # for the imports
        tracemalloc.start()
        dmd = StreamingDMD(8).fit(file["u"], time_axis=-1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < data.nbytes / 4
    assert distance(dmd.solve(7).eigenvalues, planted([0.031, 0.062, 0.093])) < 1e-3


def test_a_fit_that_fails_leaves_the_earlier_one():
    dmd, data = StreamingDMD().fit(DATA[:20]), DATA.copy()
    data[140, 3, 3] = np.nan
    with pytest.raises(SdmdError, match="snapshot 140"):
        dmd.fit(data)
    assert dmd.n_snapshots == 20


@pytest.mark.parametrize("path", ["run.sdmd", "state.h5"])
def test_saving_loading_and_going_on_is_an_unbroken_run(path):
    long = np.ma.concatenate([MASKED] * 4)
    steps = [
        lambda dmd: dmd.update(long[:550]),
        lambda dmd: dmd.update_pairs(long[:9], long[1:10]),
        lambda dmd: dmd.update(long[20:27]),
        lambda dmd: dmd.update(long[27:90] * (1 + 0.5j)),
        lambda dmd: dmd.update(long[90:130]),
    ]
    whole, broken = StreamingDMD(10), StreamingDMD(10)
    for step in steps:
        step(whole)
        step(broken)
        broken.save(path)
        broken = StreamingDMD.load(path)
    assert broken.n_pairs == whole.n_pairs == 549 + 9 + 109
    for options in {}, {"window": (5, None), "delays": 1}:
        ours, theirs = broken.solve(7, **options), whole.solve(7, **options)
        assert ours.modes.tobytes() == theirs.modes.tobytes()
        assert ours.spectrum.tobytes() == theirs.spectrum.tobytes()
    assert sorted(each.name for each in Path().iterdir()) == [path]


def test_the_commands_and_the_class_take_over_from_each_other():
    np.save("w.npy", weights := np.linspace(1, 2, 25))
    np.save("a.npy", DATA[:50])
    sdmd("run", "a.npy", "--max-rank", "none", "--weights", "w.npy", "--rank", 7)
    dmd = StreamingDMD.load("a.sdmd")
    dmd.update(DATA[50:100])
    dmd.save("a.sdmd", dt=0.5)
    assert not Path("a.sdmd/modes.h5").exists()
    found = eigenvalues_in(sdmd("spectrum").stdout)
    assert distance(found, batch_eigenvalues(DATA[:100] * np.sqrt(weights), 7)) < 1e-9
    sdmd("resume", "-", stdin=npy_bytes(*DATA[100:]))
    result = modes("a.sdmd")
    assert distance(result["eigenvalues"], batch_eigenvalues(DATA * np.sqrt(weights), 7)) < 1e-9
    assert result["dt"] == 0.5


def test_save_replaces_no_other_file():
    save_h5("data.h5", u=DATA)
    with pytest.raises(SdmdError, match="not an sdmd file"):
        StreamingDMD().fit(DATA).save("data.h5")


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({"window": slice(10, 90), "drop": [40, (50, 52)]}, "--window 10:90 --drop 40,50:52"),
        ({"method": "opt", "center": True, "dt": 0.1}, "--method opt --center --dt 0.1"),
        ({"exact": True, "amplitudes": "optimal"}, "--exact --amplitudes optimal"),
        ({"delays": 2, "window": "5:"}, "--delays 2 --window 5:"),
        ({"control": np.cos(np.arange(150.0))}, "--control u.npy"),
    ],
)
def test_solving_options_are_the_commands(options, flags):
    np.save("a.npy", DATA)
    np.save("u.npy", np.cos(np.arange(150.0)))
    sdmd("run", "a.npy", "-o", "plain", "-q")
    sdmd("run", "a.npy", "--rank", 6, *flags.split(), "-q")
    expected = modes("a.sdmd")
    for result in (
        StreamingDMD().fit(DATA).solve(6, **options),
        open_result("plain", rank=6, **options),
    ):
        np.testing.assert_allclose(result.eigenvalues, expected["eigenvalues"], atol=1e-9)
        np.testing.assert_allclose(result.initial, expected["initial"], rtol=1e-6)
        np.testing.assert_allclose(result.modes, expected["modes/field"], atol=1e-7)
        assert result.dt == expected["dt"]


def test_a_result_reads_its_modes_only_when_asked():
    save_h5("a.h5", u=DATA, p=DATA[:, 0], t=0.5 * np.arange(150))
    sdmd("run", "a.h5", "-d", "u", "-d", "p", "--center", "-q")
    stored, result = modes("a.sdmd"), open_result("a.sdmd/modes.h5")
    np.testing.assert_allclose(result.tones.frequency, [0.062, 0.124, 0.186], rtol=1e-3)
    assert (result.findings, len(repr(result)) < 100) == ([], True)
    np.testing.assert_allclose(result.mode(2, "p"), stored["modes/p"][2], atol=1e-12)
    assert "modes" not in vars(result)
    clone = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(clone.modes[:, :300], stored["modes/u"].reshape(-1, 300), atol=1e-12)
    np.testing.assert_allclose(clone.offset[300:], stored["offset/p"], atol=1e-12)
    with pytest.raises(TypeError, match="there are rank, dt"):
        open_result(max_rank=3)


def test_findings_are_of_the_record_as_it_was_solved():
    noisy = waves(300, 1200, noise=1.0)
    dmd = StreamingDMD(20).fit(noisy[:600], time_axis=0)
    result = dmd.solve()
    dmd.update(np.zeros((600, 300)))
    assert [finding.kind for finding in result.findings] == ["misfit"]
    np.testing.assert_allclose(result.tones.frequency, [0.031, 0.062, 0.093], rtol=1e-3)


FLAT = waves(300, 40)
MOVING = np.exp(-np.linspace(0, 3, 20))[:, None] * waves(30, 5)[:, None]


@pytest.mark.parametrize(
    ("calls", "says"),
    [
        (lambda dmd: dmd.update(FLAT.T), "time_axis=-1"),
        (lambda dmd: dmd.fit(FLAT.T), "time_axis=-1"),
        (lambda dmd: dmd.fit(xarray.DataArray(DATA, dims=("y", "x", "time"))), "time_axis=2"),
        (lambda dmd: dmd.update(FLAT[0]), r"x\[None\]"),
        (lambda dmd: [dmd.update(each) for each in MOVING], r"x\[None\]"),
    ],
)
def test_slips_warn_once_and_go_on(calls, says):
    dmd = StreamingDMD()
    with pytest.warns(SdmdWarning, match=says) as caught:
        calls(dmd)
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert dmd.n_snapshots >= 100


@pytest.mark.parametrize("size", [4, 10, 31, 32, 33, 65])
def test_right_calls_do_not_warn(size):
    dmd, data = StreamingDMD(), waves(300, 130, noise=0.01)
    with warnings.catch_warnings(action="error"):
        for start in range(0, len(data), size):
            dmd.update(data[start : start + size])
    assert dmd.n_pairs == 129


@pytest.mark.parametrize("kind", ["h5py", "netCDF4, raw"])
def test_fit_masks_what_is_out_of_range_or_was_never_written(kind):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 40), file.createDimension("x", 300)
        variable = file.createVariable("u", "f4", ("time", "x"))
        variable[:, 1:] = np.where(np.arange(1, 300) == 5, -999, FLAT[:, 1:])
        variable.valid_range = [-10, 10]
    array = ARRAYS[kind.removesuffix(", raw")]()
    if "raw" in kind:
        array.set_auto_maskandscale(False)
    found = StreamingDMD().fit(array).solve().modes[0]
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 5]


def test_a_copy_goes_its_own_way():
    dmd = StreamingDMD(10).fit(DATA[:64])
    copies = [copy.deepcopy(dmd), pickle.loads(pickle.dumps(dmd))]
    for each in dmd, *copies:
        each.update(DATA[64:])
    assert len({each.solve(dt=np.float32(0.5)).modes.tobytes() for each in (dmd, *copies)}) == 1
    dmd.save("a.sdmd", dt=np.float32(0.5))
    assert open_result().dt == 0.5


def test_xarrays_names_are_kept_and_their_order_is_watched():
    coordinates = {"y": ("y", 2.0 * np.arange(12), {"units": "m"})}
    array = xarray.DataArray(DATA[..., :12], coordinates, ("time", "y", "x"), "u")
    dmd = StreamingDMD().fit(array.transpose("y", "time", "x"), "time")
    xarray.testing.assert_identical(dmd.solve().to_xarray()["u"].y, array.y)
    with pytest.warns(SdmdWarning, match="are now x, y"):
        dmd.update(array.transpose("time", "x", "y"))


@pytest.mark.parametrize("exact", [False, True])
def test_pydmds_amplitudes_and_full_rank_are_as_the_manual_says(exact):
    from pydmd import DMD

    data = DATA.reshape(150, -1).astype(float)
    dmd = StreamingDMD(None).fit(data)
    ours, theirs = dmd.solve(7, exact=exact), DMD(svd_rank=7, exact=exact).fit(data.T)
    order = [np.argmin(abs(theirs.eigs - each)) for each in ours.eigenvalues]
    products = (theirs.modes * theirs.amplitudes).T[order]
    np.testing.assert_allclose(ours.modes * ours.initial[:, None], products, atol=1e-9)
    assert np.allclose(ours.initial, abs(theirs.amplitudes[order]), rtol=1e-9) != exact
    assert (dmd.solve("all").rank, StreamingDMD().fit(data).solve("all").rank) == (149, 64)
