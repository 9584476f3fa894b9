"""Valid input to a parser gives what NumPy does; any other, a value or a clean error."""

import contextlib
import io
import tempfile
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from sdmd_cli import SdmdError
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery.fields import candidates_among
from sdmd_cli.sources.formats.npy import read_header
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.selection import resolve_selection, shape_of
from sdmd_cli.sources.stdin import Pipe, StandardInput
from sdmd_cli.sources.times import stored_times
from sdmd_cli.sources.timing.calendars import in_units_of
from tests.cli import npy_bytes

STREAM = npy_bytes(*np.arange(24.0).reshape(4, 2, 3))
NUMBER_TYPES = (
    npst.boolean_dtypes()
    | npst.integer_dtypes()
    | npst.unsigned_integer_dtypes()
    | npst.floating_dtypes()
    | npst.complex_number_dtypes()
)
SHAPES = npst.array_shapes(min_dims=0, max_dims=4, max_side=5)


@st.composite
def arrays(draw, shape=SHAPES):
    """Of any numeric type, byte order and memory order, with values that tell their places."""
    shape = draw(shape)
    values = draw(st.integers(0, 50)) + np.arange(prod(shape)).reshape(shape)
    return np.asarray(values).astype(draw(NUMBER_TYPES), order=draw(st.sampled_from("CF")))


def as_text(item):
    if isinstance(item, slice):
        parts = (item.start, item.stop, item.step)
        return ":".join("" if part is None else str(part) for part in parts)
    return "..." if item is ... else str(item)


@given(st.data(), npst.array_shapes(max_dims=4, min_side=2, max_side=9))
def test_selection_takes_what_numpy_does(data, shape):
    values = np.arange(prod(shape)).reshape(shape)
    indices = npst.basic_indices(shape).map(np.index_exp.__getitem__)
    index = data.draw(indices.filter(lambda index: index and values[index].size))
    text = data.draw(st.sampled_from([",", " , "])).join(map(as_text, index))
    taken = resolve_selection(text, shape)
    assert shape_of(taken) == values[index].shape
    positions = np.ix_(*map(np.atleast_1d, taken))
    np.testing.assert_array_equal(values[positions].ravel(), values[index].ravel())


@given(st.text() | st.text("0123456789-+:,. "))
def test_any_selection_fails_cleanly(text):
    with contextlib.suppress(SdmdError):
        resolve_selection(text, (4, 9, 2))


@given(st.lists(st.text(min_size=1) | st.text("t_.-e019²٣*", min_size=1), unique=True))
def test_step_names_are_all_kept(texts):
    assert sorted(name for family in names.families(texts).values() for name in family) == sorted(
        texts
    )
    paths = ["/" + text for text in texts if "/" not in text]
    assert sorted(path for each in candidates_among(paths) for path in each.members) == sorted(
        paths
    )


@given(
    st.lists(st.floats(-1e30, 1e30), unique=True, min_size=1),
    st.sampled_from(["u_{!r}", "t={!r}.h5"]),
)
def test_names_sort_as_their_numbers(numbers, form):
    (family,) = names.families(map(form.format, numbers)).values()
    assert family == list(map(form.format, sorted(numbers)))


@pytest.mark.parametrize(
    "ordered",
    [
        ["step2", "step10", "Step11"],
        ["t0.05", "t0.1", "t1"],
        ["t0_05", "t0_1", "t0_15"],
        ["a-2", "a-10"],
        ["2015-01-31", "2015-02-01", "2016-01-31"],
        ["s1_98", "s1_99", "s1_100"],
    ],
)
def test_natural_order(ordered):
    assert list(names.families(reversed(ordered)).values()) == [ordered]


@given(arrays(), st.sampled_from([(1, 0), (2, 0), (3, 0)]))
def test_npy_header_leads_to_what_numpy_wrote(array, version):
    file = io.BytesIO()
    np.lib.format.write_array(file, array, version)
    file.seek(0)
    header = read_header(file.read)
    data = file.read()
    assert header.data_bytes == len(data)
    found = np.ndarray(header.shape, header.dtype, data, order="F" if header.fortran_order else "C")
    np.testing.assert_array_equal(found, array, strict=True)


@given(st.binary(max_size=60), st.integers(0, 128))
def test_any_npy_header_fails_cleanly(junk, at):
    with contextlib.suppress(SdmdError):
        read_header(io.BytesIO(STREAM[:at] + junk + STREAM[at + len(junk) :]).read)


@contextlib.contextmanager
def piped(data):
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        yield StandardInput(Pipe(file.fileno(), lambda: False, None), ReadOptions(("-",)))


def read_snapshots(source):
    size = source.contents.n_points
    block = np.empty((9, size), source.contents.dtype)
    return block[: source.read(range(9), range(size), block)]


@given(arrays(npst.array_shapes(min_dims=2, max_dims=4, min_side=2, max_side=5)), st.data())
def test_npy_stream_gives_every_whole_snapshot(snapshots, data):
    order = data.draw(st.sampled_from("CF"))
    stream = npy_bytes(*(snapshot.copy(order) for snapshot in snapshots))
    size = len(stream) // len(snapshots)
    whole = data.draw(st.integers(1, len(snapshots)))
    cut = stream[: whole * size + data.draw(st.just(0) | st.integers(1, size - 1))]
    with piped(cut) as source:
        np.testing.assert_array_equal(read_snapshots(source), snapshots[:whole].reshape(whole, -1))
        if len(cut) % size:
            with pytest.raises(SdmdError, match=f"ended inside snapshot {whole},"):
                read_snapshots(source)
        else:
            assert not len(read_snapshots(source))


@given(st.binary(max_size=4), st.integers(0, len(STREAM)), st.integers(0, len(STREAM)))
def test_any_npy_stream_fails_cleanly(junk, at, length):
    damaged = (STREAM[:at] + junk + STREAM[at + len(junk) :])[:length]
    with contextlib.suppress(SdmdError), piped(damaged) as source:
        read_snapshots(source)


@pytest.mark.parametrize(
    ("calendar", "days"),
    [
        ("standard", 366),
        ("noleap", 365),
        ("360_day", 360),
        ("all_leap", 366),
        ("360.0 days in every year", 360),
        ("365.0 days in every year", 365),
    ],
)
def test_time_origins(calendar, days):
    first = stored_times([0], "", units="days since 2000-01-01", calendar=calendar)
    later = stored_times([12], "", units="hours since 2001-1-1T12:00:00Z", calendar=calendar)
    assert in_units_of(later, first, "").values == [days + 1]
