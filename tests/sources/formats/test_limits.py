"""Small files that branch, nest or claim a size, and large ones that share much and are fine."""

import io
import json
import struct
import zlib
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

from sdmd_cli import SdmdError
from sdmd_cli.sources.formats import limits
from sdmd_cli.sources.formats.matlab import StructCheck
from tests.cli import refused, save_h5
from tests.sources.netcdf import opened, values_of

DATA = np.arange(24.0).reshape(4, 6)
WORK, DEPTH = "limit of 2,000 visits", "limit of 64 levels"


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(limits, "BASE_WORK", 2000)


def hdf5_groups(link, levels=20, names=("left", "right")):
    with h5py.File("a.h5", "w") as file:
        groups = [file.create_group(f"g{level}") for level in range(levels)]
        for upper, lower in pairwise(groups):
            upper.update({name: link(lower) for name in names})
    return "a.h5"


def hdf5_files_branch():
    for level in range(15):
        below = h5py.ExternalLink(f"f{level + 1}.h5", "/")
        save_h5(f"f{level}.h5", left=below, right=below)
    return "f0.h5"


def virtual(sources):
    with h5py.File("a.h5", "w") as file:
        file["end"] = DATA
        for name, below in sources.items():
            layout = h5py.VirtualLayout(DATA.shape, float)
            for each in below:
                layout[:] = h5py.VirtualSource(".", each, DATA.shape)
            file.create_virtual_dataset(name, layout)
    return "a.h5:v0"


def xdmf(body, path="a.xdmf"):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    Path(path).write_text(f"<Xdmf {namespace}><Domain>{body}</Domain></Xdmf>")
    return path


def steps(item, count=2):
    step = f'<Grid><Attribute Name="u">{item}</Attribute></Grid>'
    return f'<Grid GridType="Collection" CollectionType="Temporal">{step * count}</Grid>'


def reference(tag, name):
    return f'<{tag} Reference="XML">//{tag}[@Name="{name}"]</{tag}>'


def xdmf_includes_branch(folders=("", "")):
    for folder in "ab":
        Path(folder).mkdir()
    for level in range(15):
        includes = (f'<xi:include href="{each}{level + 1}.xml"/>' for each in folders)
        xdmf("".join(includes), f"{level}.xml")
    xdmf("", "15.xml")
    return "0.xml"


def xdmf_grids_branch():
    return xdmf(
        "".join(f'<Grid Name="{n}">{reference("Grid", n + 1) * 2}</Grid>' for n in range(30))
        + '<Grid Name="30"/>'
    )


def xdmf_slab_selects_itself():
    inner = reference("DataItem", "a") + "<DataItem>1 2</DataItem>"
    return xdmf(steps(f'<DataItem Name="a" ItemType="HyperSlab">{inner}</DataItem>'))


def vtm(below):
    for level, names in enumerate(below):
        parts = "".join(f'<DataSet file="{name}.vtm"/>' for name in names)
        Path(f"{level}.vtm").write_text(f'<VTKFile type="vtkMultiBlockDataSet">{parts}</VTKFile>')
    return "0.vtm"


def vtkhdf_claims_steps():
    with h5py.File("a.h5", "w") as file:
        file["VTKHDF/PointData/p"] = DATA
        file.create_group("VTKHDF/Steps").attrs["NSteps"] = 10**10
    return "a.h5"


def hdf5_claims_times():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (10**8, 4), float, chunks=(1, 4))
        file.create_dataset("t", (10**8,), float, chunks=(1000,))
    return "a.h5"


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_array(kind, content, shape=(1, 1), name=b""):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape))
    fields = struct.pack("<HHi", 5, 4, 8) + element(1, b"a".ljust(8, b"\0")) if kind == 2 else b""
    return element(14, head + element(1, name) + fields + content)


def matlab(content, levels=0):
    for _ in range(levels):
        content = matlab_array(2, content)
    packed = zlib.compress(matlab_array(2, content, name=b"s"))
    with Path("a.mat").open("wb") as file:
        scipy.io.savemat(file, {"X": DATA})
        file.write(struct.pack("<II", 15, len(packed)) + packed)
    return "a.mat"


def npy_with_axes(count):
    header = f"{{'descr':'<f8','fortran_order':False,'shape':{(4,) + (1,) * (count - 1)}}}\n"
    start = b"\x93NUMPY\1\0" + struct.pack("<H", len(header)) + header.encode()
    Path("a.npy").write_bytes(start + DATA[:, 1].tobytes())
    return "a.npy"


def npz_nests():
    np.savez("a.npz", **{"a/" * 2000 + "u": DATA})
    return "a.npz"


def netcdf3_with_axes():
    words = [0, 10, 1, 1, ord("x") << 24, 2**31, 0, 0, 11, 1, 1, ord("u") << 24, 999]
    words += [0] * 999 + [0, 0, 6, 0, 0]
    Path("a.nc").write_bytes(b"CDF\1" + np.array(words, ">u4").tobytes())
    return "a.nc"


def zarr_links_branch():
    for name in "", *map(str, range(20)):
        Path("a.zarr", name).mkdir()
        Path("a.zarr", name, ".zgroup").write_text('{"zarr_format": 2}')
    for level in range(19):
        for name in "left", "right":
            Path(f"a.zarr/{level}/{name}").symlink_to(f"../{level + 1}")
    return "a.zarr"


def zarr_claims(shape):
    zarr.save_array("a.zarr", DATA)
    document = Path("a.zarr/zarr.json")
    document.write_text(json.dumps(json.loads(document.read_text()) | {"shape": shape}))
    return "a.zarr"


def huge_xml():
    with Path(xdmf("")).open("r+b") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    return "a.xdmf"


EMPTY, MANY = element(14, b""), (20_000, 20_000)
PAST_A_LIMIT = {
    "hard links": (lambda: hdf5_groups(lambda group: group), WORK),
    "soft links": (lambda: hdf5_groups(lambda group: h5py.SoftLink(group.name)), WORK),
    "external links": (hdf5_files_branch, WORK),
    "deep groups": (lambda: hdf5_groups(lambda group: group, 1200, ["a"]), DEPTH),
    "virtual loop": (lambda: virtual({"v0": ["v0"]}), DEPTH),
    "virtual tree": (lambda: virtual({f"v{n}": [f"v{n + 1}"] * 2 for n in range(30)}), WORK),
    "includes": (xdmf_includes_branch, WORK),
    "includes, spelled anew": (lambda: xdmf_includes_branch(("a/../", "b/../")), WORK),
    "references": (xdmf_grids_branch, WORK),
    "slab": (xdmf_slab_selects_itself, DEPTH),
    "deep XML": (lambda: xdmf("<Information>" * 5000 + "</Information>" * 5000), DEPTH),
    "huge XML": (huge_xml, "512 MiB"),
    "blocks": (lambda: vtm([*([n + 1] * 20 for n in range(7)), []]), "limit of 250,000 visits"),
    "block loop": (lambda: vtm([[0]]), DEPTH),
    "steps": (vtkhdf_claims_steps, "limit is 10,000,000"),
    "times": (hdf5_claims_times, "limit is 10,000,000"),
    "deep struct": (lambda: matlab(EMPTY, 3000), DEPTH),
    "struct's size": (lambda: matlab(matlab_array(2, EMPTY, MANY)), WORK),
    "cell's size": (lambda: matlab(matlab_array(1, EMPTY, MANY)), WORK),
    "text's size": (lambda: matlab(matlab_array(4, element(16, b""), MANY)), WORK),
    "NPY axes": (lambda: npy_with_axes(101), "101 axes, and the limit is 31"),
    "NPZ folders": (npz_nests, DEPTH),
    "NetCDF axes": (netcdf3_with_axes, "999 axes"),
    "Zarr links": (zarr_links_branch, WORK),
    "Zarr axes": (lambda: zarr_claims([1] * 101), "101 axes"),
    "Zarr size": (lambda: zarr_claims([2**40, 2**40]), "limit of 2\\^62"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_and_the_limit_named(name):
    write, says = PAST_A_LIMIT[name]
    path = write()
    with pytest.raises(SdmdError, match=says):
        values_of(opened(path))


def test_axes_on_standard_input():
    refused("run", "-", stdin=Path(npy_with_axes(101)).read_bytes(), says="101 axes")


def test_the_bound_grows_with_the_steps(monkeypatch):
    monkeypatch.setattr(limits, "BASE_WORK", 0)
    with h5py.File("a.h5", "w") as file:
        file.update({f"mesh/{name}": [0.0] for name in "abcdefghijklmnopqrst"})
        for step in range(200):
            file[f"step{step}/u"], file[f"step{step}/mesh"] = DATA[0] + step, file["mesh"]
    expected = DATA[0] + np.arange(200)[:, None]
    np.testing.assert_array_equal(values_of(opened("a.h5", datasets=("u",))), expected)
    shared = '<DataItem Name="a">1 2</DataItem>'
    assert values_of(opened(xdmf(shared + steps(reference("DataItem", "a"), 500)))).shape == (
        500,
        2,
    )


def test_virtual_datasets_may_nest():
    path = virtual({f"v{n}": [f"v{n + 1}"] for n in range(3)} | {"v3": ["end"]})
    np.testing.assert_array_equal(values_of(opened(path)), DATA)


@pytest.mark.parametrize("compress", [False, True])
def test_the_check_of_a_struct_follows_every_kind_of_member(compress):
    members = {"z": DATA * 1j, "text": "abc", "none": "", "sparse": scipy.sparse.eye(3) * 1j}
    members |= {"cell": np.array([1, "a"], object), "inner": {"n": np.int8(1)}, "last": DATA}
    stream = io.BytesIO()
    scipy.io.savemat(stream, {"s": members}, do_compression=compress)
    data = stream.getvalue()[128:]
    StructCheck(io.BytesIO(data), "<", "s").check()
    with pytest.raises(EOFError):
        StructCheck(io.BytesIO(data[:-20]), "<", "s").check()
