"""Zarr stores: as xarray and the library write them, with chunks left out, and damaged."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
import zarr.codecs.numcodecs
from click.testing import CliRunner
from zarr import codecs

from sdmd_cli.commands.group import cli
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.saved.fingerprint import file_signature
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.zarr.reader import ZarrReader
from tests.cli import modes, sdmd
from tests.reference import distance
from tests.sources.netcdf import opened, values_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
versions = pytest.mark.parametrize("version", [2, 3])

PLANTED = np.array([0.98 * np.exp(0.4j), np.exp(1.1j)])
PATTERNS = np.random.default_rng(0).normal(size=(6, 8, 2, 2)) @ [1, 1j]
WAVE = np.moveaxis((PATTERNS @ PLANTED[:, None] ** np.arange(24)).real, -1, 0)
DATES = np.datetime64("2001-02-03", "ns") + np.arange(24) * np.timedelta64(6, "h")
CHUNKS = (4, 3, 8)


def dataset(values=WAVE, time=DATES):
    coordinates = {"time": time, "y": np.arange(6.0), "x": np.arange(8) / 2}
    return xr.Dataset({"u": (("time", "y", "x"), values)}, coordinates)


def save(data, version=3, path="a.zarr", **encoding):
    data.to_zarr(path, zarr_format=version, encoding={"u": encoding})
    return path


def bare(values=WAVE, path="a.zarr", **options):
    options.setdefault("chunks", CHUNKS)
    zarr.create_array(path, shape=values.shape, dtype=values.dtype, **options)[...] = values
    return path


def chunk(array, *at):
    return Path(array, zarr.open_array(array).metadata.encode_chunk_key(at))


def edit(file, **changes):
    Path(file).write_text(json.dumps(json.loads(Path(file).read_text()) | changes))


def read(*inputs, **options):
    return values_of(opened(*inputs, **options))


def command(line, status=0):
    done = CliRunner().invoke(cli, line.split())
    if status and isinstance(done.exception, SdmdError):
        assert done.exception.exit_status == status
        return str(done.exception)
    assert done.exit_code == status == 0, done.exception
    return done.output


def assert_planted(result="out"):
    found = modes(result)
    assert distance(found["eigenvalues"], np.concatenate([PLANTED, PLANTED.conj()])) < 1e-9
    return found


@versions
@pytest.mark.parametrize("order", [("time", "y", "x"), ("y", "x", "time")])
def test_a_planted_wave(version, order):
    save(dataset().transpose(*order), version, chunks=(5, 5, 5))
    command("run a.zarr --rank 4 --block-size 7")
    found = assert_planted("a.sdmd")
    assert (found["dt"], found["n_pairs"], found["modes/u"].shape) == (6, 23, (4, 6, 8))


@versions
def test_every_way_to_name_an_array_has_its_times_and_coordinates(version):
    save(dataset().assign(v=lambda data: -data.u), version)
    for text in "a.zarr:v", "a.zarr/v", "a.zarr/v/":
        source = opened(text)
        assert source.contents.dt == 6
        assert "3.5" in repr(source.contents.fields[0].geometry)
        assert np.array_equal(values_of(source), -WAVE)
    with pytest.raises(SdmdError, match="several fields: u, v"):
        opened("a.zarr")
    with pytest.raises(SdmdError, match="no dataset like /u"):
        opened("a.zarr/u", "a.zarr/v", trajectories=True)


def test_a_subgroup_inherits_its_times():
    data = dataset()
    tree = {"/": data.drop_vars("u"), "/sea": data.drop_vars(["time", "x", "y"])}
    xr.DataTree.from_dict(tree).to_zarr("a.zarr")
    assert {opened(text).contents.dt for text in ("a.zarr", "a.zarr/sea", "a.zarr/sea/u")} == {6}


def test_times_along_a_dimension_of_another_name_choose_the_axis():
    cube = WAVE[:6, :, :6]
    data = xr.Dataset({"u": (("a", "n", "b"), cube)}, {"time": ("n", DATES[:6])})
    assert np.array_equal(read(save(data)), cube.swapaxes(0, 1))


SHARDS = {"shards": (8, 6, 8)}
LAYOUTS = {
    "raw": {"compressors": None},
    "gzip, crc32c": {"compressors": [codecs.GzipCodec(), codecs.Crc32cCodec()]},
    "zstd": {},
    "blosc": {"compressors": codecs.BloscCodec()},
    "transposed, big": {
        "filters": codecs.TransposeCodec(order=(1, 2, 0)),
        "serializer": codecs.BytesCodec(endian="big"),
        "compressors": None,
    },
    "transposed, zstd": {"filters": codecs.TransposeCodec(order=(2, 0, 1))},
    "shards": SHARDS,
    "raw shards, index first": {
        "shards": {"shape": (8, 6, 8), "index_location": "start"},
        "compressors": None,
    },
    "filtered shards": {
        **SHARDS,
        "filters": {"name": "numcodecs.delta", "configuration": {"dtype": "<i4"}},
    },
    "dotted keys": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "2: raw F": {"zarr_format": 2, "order": "F", "compressors": None},
    "2: gzip F": {"zarr_format": 2, "order": "F", "compressors": numcodecs.GZip()},
    "2: shuffle, nested": {
        "zarr_format": 2,
        "filters": numcodecs.Shuffle(4),
        "compressors": numcodecs.Zlib(),
        "chunk_key_encoding": {"name": "v2", "separator": "/"},
    },
    "2: delta, blosc": {
        "zarr_format": 2,
        "filters": numcodecs.Delta("<i4"),
        "compressors": numcodecs.Blosc(),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_read_and_refused_once_truncated(layout):
    values = (WAVE[:11] * 1e6).astype("<i4")
    bare(values, **LAYOUTS[layout])
    assert np.array_equal(read("a.zarr"), values)
    assert np.array_equal(read("a.zarr", step=3, select="::-2,1:7"), values[::3, ::-2, 1:7])

    file = chunk("a.zarr", 0, 0, 0)
    whole = file.read_bytes()
    for length in len(whole) - 4, len(whole) // 2, 0:
        file.write_bytes(whole[:length])
        with pytest.raises(SdmdError, match=f"{file} is truncated or damaged .*copy it again"):
            read("a.zarr", accept_fill=True)


def test_threads_decode_large_chunks():
    values = np.random.default_rng(1).normal(size=(6, 2, 5000)).astype(">f8")
    source = opened(bare(values, chunks=(1, 1, 5000), zarr_format=2, compressors=numcodecs.GZip()))
    out = np.empty((6, 10000))
    source.prepare(2, 0)
    source.read(range(6), range(10000), out)
    assert np.array_equal(out, values.reshape(6, -1))


@versions
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"dtype": "f4", "_FillValue": 1e20},
        {"dtype": "i2", "_FillValue": -32767, "scale_factor": 1e-3, "add_offset": 2.0},
        {"dtype": "u2", "_FillValue": 0, "scale_factor": 1e-3, "add_offset": -20.0},
    ],
    ids=["nan", "1e20", "packed", "zero"],
)
def test_land_is_missing_whether_stored_or_left_out(version, encoding):
    values = WAVE[:8].copy()
    values[:, :4] = np.nan
    save(dataset(values, DATES[:8]), version, chunks=CHUNKS, **encoding)
    np.testing.assert_allclose(read("a.zarr"), values, atol=1e-3)


def test_a_complex_fill_value():
    values = WAVE * (1 + 2j)
    values[:, 0] = np.nan
    save(dataset(values), _FillValue=-9 + 1j)
    np.testing.assert_array_equal(np.isnan(read("a.zarr")), np.isnan(values))


def test_a_lost_snapshot_is_not_taken_for_land():
    save(dataset(), chunks=CHUNKS)
    chunk("a.zarr/u", 2, 1, 0).unlink()
    said = command("run a.zarr -o out", status=1)
    assert "snapshot 8" in said
    assert "--missing" in said


@pytest.mark.parametrize(
    "options",
    [{}, {"zarr_format": 2}, {"zarr_format": 2, "fill_value": None}, {"fill_value": 7}, SHARDS],
    ids=str,
)
def test_an_absent_chunk_is_data_only_on_request(options):
    values = WAVE.copy()
    values[12:16, 3:] = options.get("fill_value") or 0
    bare(values, **options)
    with pytest.raises(SdmdError, match=r"snapshot 12 is in an absent chunk.*--accept-fill"):
        read("a.zarr")
    assert np.array_equal(read("a.zarr", stop=12), values[:12])
    assert np.array_equal(read("a.zarr", accept_fill=True), values)


def test_a_broken_link_is_not_a_chunk_left_out():
    file = chunk(bare(fill_value=np.nan), 1, 0, 0)
    file.unlink()
    file.symlink_to("elsewhere")
    with pytest.raises(SdmdError, match="broken link"):
        read("a.zarr")


def test_accept_fill_in_the_commands():
    values = WAVE.copy()
    values[:, :3] = 0
    bare(values)
    assert "--accept-fill" in command("run a.zarr -o out", status=1)
    command("run a.zarr -o out --rank 4 --stop 12 --accept-fill --overwrite")
    command("resume out --stop 24")
    assert assert_planted()["n_pairs"] == 23
    command("project out -o own.h5")
    assert "--accept-fill" in command("project out a.zarr -o other.h5", status=1)
    command("project out a.zarr -o other.h5 --accept-fill")


@pytest.mark.parametrize(("version", "time"), [(2, np.arange(3) * 6), (3, DATES[:3])])
def test_a_store_for_each_step_whose_time_of_zero_is_left_out(version, time):
    for step in range(3):
        save(dataset(WAVE[:3], time).isel(time=step), version, f"in/s{2 - step}.zarr")
    assert not chunk("in/s2.zarr/time").exists()
    source = opened("in")
    assert np.array_equal(values_of(source), WAVE[:3])
    assert source.contents.dt == (6 if time.dtype.kind == "i" else 0.25)


def test_several_stores_and_one_that_lost_its_metadata():
    for number, start in enumerate((0, 8, 16)):
        bare(WAVE[start : start + 8], f"in/part{number}.zarr")
    assert np.array_equal(read("in/part*.zarr", time_axis=0), WAVE)
    Path("in/part2.zarr/zarr.json").unlink()
    with pytest.raises(SdmdError, match=r"part2\.zarr has no zarr\.json"):
        opened("in", time_axis=0)


@versions
@pytest.mark.parametrize(
    ("dtype", "dt", "unit"),
    [("M8[ns]", 6 * 3600e9, "nanoseconds"), (">M8[3h]", 6, "hours"), ("U19", 6, "hours")],
)
def test_numpy_dates(version, dtype, dt, unit):
    group = zarr.open_group("a.zarr", zarr_format=version)
    group.create_array("u", data=np.moveaxis(WAVE, 0, -1))
    group.create_array("time", data=DATES.astype("M8[s]").astype(dtype))
    for text in "a.zarr", "a.zarr/u":
        source = opened(text)
        assert (source.contents.dt, source.contents.time_unit) == (dt, unit)
        assert np.array_equal(values_of(source), WAVE)


@pytest.mark.parametrize("time", [np.arange(24) + 5, np.arange(24.0) + 5], ids=["int", "float"])
def test_lost_times_are_refused(time):
    dataset(time=time).to_zarr("a.zarr", encoding={"time": {"chunks": (6,)}})
    chunk("a.zarr/time", 3).unlink()
    with pytest.raises(SdmdError, match="time"):
        opened("a.zarr")


def test_zeros_left_out_can_be_accepted_alone():
    for fill in 0, 1:
        path = bare(np.full((2, 2), fill), f"{fill}.zarr", chunks=(1, 2), fill_value=fill)
        array, out = (
            ZarrReader(path).variable("field").open(OpenFiles(accept_zeros=True)),
            np.ones((2, 2)),
        )
        if fill:
            with pytest.raises(SdmdError, match="absent"):
                array.read((range(2), range(2)), out)
        else:
            array.read((range(2), range(2)), out)
            assert not out.any()


def test_a_store_that_grew_behind_its_consolidated_metadata():
    save(dataset(WAVE[:12], np.arange(12)), 2, chunks=CHUNKS)
    line = "run a.zarr -o out --rank 4"
    command(line)
    command(line)
    for name, more in ("u", WAVE[12:]), ("time", np.arange(12, 24)):
        zarr.open_array(f"a.zarr/{name}").append(more)
    assert zarr.open_group("a.zarr")["u"].shape[0] == 12
    assert "have since changed" in command(line, status=1)
    command("resume out")
    assert assert_planted()["n_pairs"] == 23
    zarr.open_array("a.zarr/u")[23] = 1
    assert "changed" in command("resume out", status=1)


def test_the_stamp_is_of_the_chunks_that_are_read():
    save(dataset().assign(v=lambda data: -data.u), chunks=CHUNKS)
    files = opened("a.zarr:u").contents.files
    for name, at, counts in ("v", (0, 0, 0), False), ("u", (5, 1, 0), True), ("time", (0,), True):
        before = file_signature(files)
        chunk(f"a.zarr/{name}", *at).write_bytes(b"other")
        assert (file_signature(files) != before) == counts


@pytest.mark.parametrize(("option", "version"), [("mask", 2), ("weights", 3)])
def test_a_mask_whose_land_is_left_out(option, version):
    sea = np.repeat([0, 1], 24).reshape(6, 8)
    bare(sea, "sea.zarr", chunks=(3, 8), zarr_format=version)
    assert not chunk("sea.zarr", 0, 0).exists()
    command(f"run {bare()} -o out --rank 4 --{option} sea.zarr")
    assert (np.isnan(assert_planted()["modes/field"]) == (sea == 0)).all()


def test_a_changed_mask_is_noticed():
    save(dataset().assign(mask=(("y", "x"), np.ones((6, 8), "i1"))))
    line = "run a.zarr -o out --rank 4 --mask a.zarr:mask"
    command(line)
    zarr.open_array("a.zarr/mask")[0] = 0
    assert "have since changed" in command(line, status=1)


def test_ranks_and_a_basis_on_disk():
    bare(**SHARDS)
    sdmd("run", "a.zarr", "-o", "out", "--rank", 4, "--mpi", "--basis", "disk", ranks=2)
    assert_planted()


def test_follow_is_refused():
    assert "sdmd resume" in command(f"run {bare()} --follow --idle-timeout 1s", status=2)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("dtype", ["|O", "<f8"])
@pytest.mark.parametrize("name", ["u", "time"])
def test_nothing_is_unpickled(dtype, name):
    save(dataset(), 2)
    for file in Path("a.zarr", name).glob("0*"):
        file.write_bytes(pickle.dumps(Trap()))
    edit(f"a.zarr/{name}/.zarray", dtype=dtype, compressor=None, filters=[{"id": "pickle"}])
    with pytest.raises(SdmdError, match=f"{name} holds Python objects .*pickle"):
        read("a.zarr:u")
    assert not Path("unpickled").exists()


def sharded(*inner):
    configuration = {"chunk_shape": CHUNKS, "codecs": inner, "index_codecs": [{"name": "bytes"}]}
    return {"name": "sharding_indexed", "configuration": configuration}


@pytest.mark.parametrize(
    ("version", "changes", "says"),
    [
        (2, {"compressor": {"id": "rare"}}, "codec rare, which is not installed"),
        (2, {"chunks": [0, 1, 1]}, "damaged"),
        (2, {"dtype": "nonsense"}, "damaged"),
        (3, {"codecs": [sharded({"name": "rare"})]}, "codec rare, which is not installed"),
        (3, {"codecs": [sharded({"name": "numcodecs.pickle"})]}, "Python objects"),
        (3, {"codecs": [sharded(sharded({"name": "bytes"}))]}, "shards within shards"),
        (3, {"storage_transformers": [{"name": "any"}]}, "storage transformer"),
        (3, {"shape": None}, "no shape"),
        (3, {"dimension_names": ["x"]}, "do not fit"),
    ],
)
def test_metadata_that_is_refused(version, changes, says):
    save(dataset(), version)
    edit("a.zarr/u/" + (".zarray" if version == 2 else "zarr.json"), **changes)
    with pytest.raises(SdmdError, match=rf"a\.zarr/u.*{says}.*;"):
        read("a.zarr")


@pytest.mark.parametrize(
    ("version", "file"),
    [
        (2, "u/.zarray"),
        (2, "u/.zattrs"),
        (2, "time/.zarray"),
        (3, "time/zarr.json"),
        (3, "zarr.json"),
    ],
)
def test_metadata_that_is_truncated_or_lost(version, file):
    path = Path(save(dataset(), version), file)
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(SdmdError, match=f"{path} is truncated"):
        read("a.zarr")
    path.unlink()
    with pytest.raises(SdmdError, match=rf"{path.parent}.*(has no zarr\.json|is missing)"):
        read("a.zarr")


def test_an_unreadable_array_does_not_bar_the_others():
    save(dataset(), 2)
    shutil.copytree("a.zarr/u", "a.zarr/v")
    edit("a.zarr/v/.zarray", compressor={"id": "rare"})
    assert np.array_equal(read("a.zarr:u"), WAVE)


def test_without_the_extra(monkeypatch):
    bare()
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(SdmdError, match=r"pip install 'sdmd-cli\[zarr\]'"):
        opened("a.zarr")


def test_recognising_imports_no_library():
    code = (
        "import sys; from sdmd_cli.sources.formats.table import format_of;"
        f"assert format_of({bare()!r}).name == 'Zarr';"
        "assert not {'zarr', 'numcodecs'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("version", [2, 3])
def test_shuffled_and_deflated(version, size):
    codecs = {"filters": [numcodecs.Shuffle(size)], "compressors": numcodecs.GZip()}
    if version == 3:
        shuffle = zarr.codecs.numcodecs.Shuffle(elementsize=size)
        codecs = {"compressors": [shuffle, zarr.codecs.GzipCodec()]}
    zarr.create_array("a.zarr", data=WAVE, chunks=(5, 5, 3), zarr_format=version, **codecs)
    np.testing.assert_array_equal(values_of(opened("a.zarr")), WAVE)
