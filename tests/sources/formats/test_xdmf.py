"""XDMF in the forms that its specification allows and that solvers write."""

from pathlib import Path

import numpy as np
import pytest

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import ReadOptions
from tests.cli import modes, save_h5, sdmd

STEPS = range(6)
A, B = np.random.default_rng(0).normal(size=(2, 6, 3, 4))
BOTH = np.stack([A, B], 1)
FORCED = [{}, {"dt_is_given": True}, {"skip_gaps": True}]


@pytest.fixture(autouse=True)
def heavy_data(in_an_empty_directory):
    steps = {f"{name}{k}": data[k] for name, data in [("a", A), ("b", B)] for k in STEPS}
    save_h5("d.h5", a=A, flat=A.reshape(6, 12), t=np.arange(18) / 6, **steps)


def item(text, about='Format="HDF" Dimensions="3 4"'):
    return f"<DataItem {about}>{text}</DataItem>"


def slab(selection, inner, about=""):
    return item(item(selection, "") + inner, f'ItemType="HyperSlab" {about}')


def time(k):
    return f'<Time Value="{k / 2}"/>'


def grid(k, data=None, block="a", name="", timed=True, about=""):
    attribute = f'<Attribute Name="u" {about}>{data or item(f"d.h5:/{block}{k}")}</Attribute>'
    return f'<Grid Name="{name}">{time(k) * timed}{attribute}</Grid>'


def collection(kind, *members):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(members)}</Grid>'


def series(step=grid, head="", steps=STEPS):
    return collection("Temporal", head, *map(step, steps))


def untimed(k, **options):
    return grid(k, timed=False, **options)


def write(body, path="a.xdmf", prolog="", encoding="utf-8"):
    root = '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">'
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"{prolog}{root}<Domain>{body}</Domain></Xdmf>", encoding)
    return path


def read(path, *datasets, **options):
    source = open_source(ReadOptions((str(path),), datasets, **options))
    contents = source.contents
    values = np.empty((contents.n_snapshots, contents.n_points))
    source.read(range(len(values)), range(contents.n_points), values)
    return contents, values


def check(path, expected=A, *datasets, dt=0.5, **options):
    contents, values = read(path, *datasets, **options)
    np.testing.assert_array_equal(values, expected.reshape(len(expected), -1))
    assert contents.dt == dt
    return contents


def refusal(path, *datasets, **options):
    with pytest.raises(SdmdError) as caught:
        read(path, *datasets, **options)
    assert Path(path).suffix in str(caught.value)
    assert "HDF5" not in str(caught.value)
    return str(caught.value)


WHOLE = item("d.h5:/a", 'Format="HDF"')
ITEMS = {
    "bar": lambda k: item(f"d.h5:/a|{k} 0 0:1 1 1:1 3 4:6 3 4"),
    "bar, stale length": lambda k: item(f"d.h5:flat|{k} 0:1 1:1 12:{k + 1} 12"),
    "slab of a slab": lambda k: slab(f"{k % 2} 0 0 1 1 1 1 3 4", pair(k)),
    "petsc": lambda k: slab(
        f"{k} 0 0 1 1 1 1 12 1", item("d.h5:/flat", 'Format="HDF" Dimensions="6 12 1"')
    ),
    "inline": lambda k: item(" ".join(map(str, A[k].ravel())), 'Dimensions="3 4"'),
    "slab of inline": lambda k: slab(
        f"{k} 0 1 1 1 12", item(" ".join(map(str, A.ravel())), 'Dimensions="6 12"')
    ),
    "HDF5": lambda k: item(f"FILE:.\\d.h5:/a{k}", 'Format="HDF5" Compression="gzip"'),
    "flattened": lambda k: item(f"d.h5:/a{k}", 'Format="HDF" Dimensions="12"'),
}


def pair(k):
    return slab(f"{k - k % 2} 0 0 1 1 1 2 3 4", WHOLE)


@pytest.mark.parametrize("name", ITEMS)
def test_items(name):
    check(write(series(lambda k: grid(k, ITEMS[name](k)))))


def test_chains_of_references():
    named = "".join(item(f"d.h5:/a{k}", f'Name="a/{k}" Format="HDF"') for k in STEPS)
    links = "".join(item(f"//DataItem[@Name='a/{k}']", 'Reference="XML"') for k in STEPS)
    steps = series(lambda k: grid(k, item("", f'Reference="/Xdmf/Domain/DataItem[{k + 7}]"')))
    check(write(named + links + steps))


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (item(WHOLE, 'ItemType="Function" Function="2 * $0"'), 'ItemType="Function"'),
        (item(WHOLE * 2, 'Type="Coordinates"'), "Coordinates"),
        (item("d.h5:/a0", 'Format="HDF" Major="Column"'), "Major"),
        (item("d.h5:/a0", 'Format="HDF" Scale="2"'), "Scale"),
        (item("d.h5:/a0", 'Format="TIFF"'), "TIFF"),
        (item("d.bin", 'Format="Binary" Dimensions="12" Compression="BZip2"'), "BZip2"),
        (item("d.bin", 'Format="Binary" Dimensions="12" Endian="Middle"'), "Middle"),
        (item("d.bin", 'Format="Binary" Dimensions="12"'), "48 bytes"),
        (item("d.h5:/a"), "shape (6, 3, 4)"),
        (item("d.h5:/a|0 0 0:1 1 1:2 3 4:6 3 4"), "shape (2, 3, 4)"),
        (item("d.h5:/a|0 0 0:1 1 1:1 3 4:6 4 3"), '"6 4 3"'),
        (item("d.h5:/a|6 0 0:1 1 1:1 3 4:6 3 4"), "outside"),
        (item("1 2 3", 'Dimensions="4"'), "shape (3,)"),
        (item("1,5 2,5", 'Dimensions="2"'), "not all numbers"),
        (f'<Function Expression="A">{WHOLE}</Function>', "<Function>"),
        (WHOLE * 2, "2 data items"),
        (item("", 'Reference="/Xdmf/Domain/DataItem"'), "Reference"),
        (item("", 'Reference="//DataItem"'), "itself"),
    ],
)
def test_what_is_not_understood_is_named(data, says):
    A[0].tofile("d.bin")
    assert says in refusal(write(series(lambda k: grid(k, data))))


def test_only_the_chosen_field_has_to_be_understood():
    other = '<Attribute Name="v"><DataItem ItemType="Function"/></Attribute><Attribute'
    check(write(series().replace("<Attribute", other)), A, "u")


@pytest.mark.parametrize(
    "head",
    [
        "<Time TimeType='List'>" + slab("0 3 6", item("d.h5:/t", 'Format="HDF"')) + "</Time>",
        f'<Time Type="HyperSlab">{item("0 0.5 6", "")}</Time>',
        "<Time>" + item("t.bin", 'Format="Binary" Endian="Big" Dimensions="6"') + "</Time>",
    ],
)
def test_times_of_the_collection(head):
    (np.arange(6) / 2).astype(">f4").tofile("t.bin")
    check(write(series(untimed, head)))


def test_a_range_is_no_list_of_times():
    head = f'<Time TimeType="Range">{item("0 9", "")}</Time>'
    check(write(series(grid, head, range(2))), A[:2])
    check(write(series(untimed, head)), dt=None)


def test_two_sets_of_times_get_a_warning():
    head = f'<Time TimeType="HyperSlab">{item("0 2 6", "")}</Time>'
    assert "collection's times" in check(write(series(grid, head)), dt=2).notes[0].text


def named_blocks(k, **options):
    """In another order at each step."""
    return [grid(k, block=block, name=block, **options) for block in ("ab", "ba")[k % 2]]


BLOCKS = {
    "in each step": series(lambda k: collection("Spatial", *named_blocks(k))),
    "time on the wrapper": series(
        lambda k: collection("Spatial", time(k), untimed(k), untimed(k, block="b"))
    ),
    "a series each": collection("Spatial", series(), series(lambda k: grid(k, block="b"))),
    "side by side": series() + series(lambda k: grid(k, block="b")),
    "listed as steps": series(lambda k: "".join(named_blocks(k))),
}


@pytest.mark.parametrize("options", FORCED)
@pytest.mark.parametrize("name", BLOCKS)
def test_blocks_are_stacked(name, options):
    assert len(check(write(BLOCKS[name]), BOTH, **options).fields) == 2


def test_blocks_in_the_file_of_each_step():
    for k in STEPS:
        write("".join(named_blocks(k)), f"s{k}.xmf")
    assert [field.name for field in check("s*.xmf", BOTH, "u").fields] == ["u_a", "u_b"]
    check("s*.xmf", B, "u/b")


@pytest.mark.parametrize("options", FORCED)
@pytest.mark.parametrize(
    "body",
    [
        series() + series(steps=range(4)),
        collection("Spatial", series(steps=range(3)), series(steps=range(3, 6))),
        collection("Temporal", series(), series()),
        series(lambda k: grid(k) * 2),
        series(lambda k: grid(k) * (1 + (k > 0))),
        series(lambda k: grid(k // 2, name=f"step{k}")),
        series(lambda k: collection("Spatial", grid(k) * (1 + k % 2))),
    ],
    ids=range(7),
)
def test_blocks_that_do_not_fit_together(body, options):
    assert "parts of space" in refusal(write(body), **options)


def test_collections_that_follow_each_other_are_one_series():
    check(write(series(steps=range(3, 6)) + series(steps=range(3))))


@pytest.mark.parametrize("pointer", ["xpointer(//Xdmf/Domain/Grid[2])", "element(/1/1/2)"])
def test_included_steps(pointer):
    for k in STEPS:
        step = collection("Spatial", time(k), untimed(k, data=item("own.h5:/u")))
        write(grid(k, block="b") + step, f"{k}/s.xmf")
        save_h5(f"{k}/own.h5", u=A[k])
    contents = check(
        write(series(lambda k: f'<xi:include href="{k}/s.xmf" xpointer="{pointer}"/>'))
    )
    assert "5/s.xmf" in contents.files


@pytest.mark.parametrize(
    ("about", "says"),
    [
        ('href="a.xdmf"', "itself"),
        ('href="gone.xmf"', "missing"),
        ('href="a.xdmf" parse="text"', "local files of XML"),
        ('xpointer="xpointer(//Grid[position() > 1])"', "position()"),
    ],
)
def test_bad_includes(about, says):
    assert says in refusal(write(series(head=f"<xi:include {about}/>")))


def test_finite_element_functions():
    save_h5("n.h5", same=np.arange(12), copy=np.arange(12), other=np.arange(12)[::-1])

    def steps(last):
        def step(k):
            data = item(f"n.h5:/{last if k == 5 else 'same'}") + item(f"d.h5:/a{k}")
            return grid(k, data, about='ItemType="FiniteElementFunction" ElementFamily="CG"')

        return write(series(step))

    assert check(steps("copy")).fields[0].geometry is None
    assert "anew at step 5" in refusal(steps("other"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_root_behind_a_long_comment(encoding):
    check(write(series(), prolog=f"<!-- {'<deck> ' * 2000}-->", encoding=encoding))


def test_opengeosys(real_data):
    (index,), (heavy,) = (list((real_data / "opengeosys").glob(e)) for e in ("*.xdmf", "*.h5"))
    done = sdmd("run", index, "-d", "temperature", "-o", "out")
    assert "97 snapshots of 190 values" in done.stderr
    assert modes("out")["dt"] == 900
    check(index, read(heavy, "temperature")[1], "temperature", dt=900)


def test_the_kept_mesh_has_absolute_paths_and_its_hyperslab():
    points = item("d.h5:/a|2 0 0:1 1 1:1 3 4:6 3 4", 'Format="HDF" Dimensions="4 3"')
    mesh = f'<Grid><Topology TopologyType="Polyvertex"/><Geometry>{points}</Geometry></Grid>'
    (field,) = check(write(mesh + series())).fields
    assert f"{Path('d.h5').absolute()}:/a|2 0 0:1 1 1:1 3 4:6 3 4<" in field.geometry.xml
