"""Any input to a parser gives a value or a clean error."""

import contextlib
import io
import os
import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli import SdmdError
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery.fields import candidates_among
from sdmd_cli.sources.formats.npy import read_header
from sdmd_cli.sources.formats.refs import stored_times
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.selection import resolve_selection, shape_of
from sdmd_cli.sources.stdin import Pipe, StandardInput
from sdmd_cli.sources.timing.calendars import in_units_of
from tests.cli import npy_bytes

STREAM = npy_bytes(*np.arange(24.0).reshape(4, 2, 3))


@given(st.text() | st.text("0123456789-+:,. "))
def test_selection(text):
    with contextlib.suppress(SdmdError):
        assert all(0 < n <= 9 for n in shape_of(resolve_selection(text, (4, 9, 2))))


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


@given(st.binary(max_size=60), st.integers(0, 128))
def test_npy_header(junk, at):
    with contextlib.suppress(SdmdError):
        header = read_header(io.BytesIO(STREAM[:at] + junk + STREAM[at + len(junk) :]).read)
        assert header.dtype.kind in "biufc"


@given(st.binary(max_size=4), st.integers(0, len(STREAM)), st.integers(0, len(STREAM)))
def test_npy_stream(junk, at, length):
    with tempfile.TemporaryFile() as file, contextlib.suppress(SdmdError):
        os.write(file.fileno(), (STREAM[:at] + junk + STREAM[at + len(junk) :])[:length])
        file.seek(0)
        stream = StandardInput(Pipe(file.fileno(), lambda: False, None), ReadOptions(("-",)))
        size = stream.contents.n_points
        count = stream.read(range(9), range(size), np.empty((9, size), stream.contents.dtype))
        assert count <= length // 176 or junk


@pytest.mark.parametrize(
    ("calendar", "days"), [("standard", 366), ("noleap", 365), ("360_day", 360), ("all_leap", 366)]
)
def test_time_origins(calendar, days):
    first = stored_times([0], "", units="days since 2000-01-01", calendar=calendar)
    later = stored_times([12], "", units="hours since 2001-1-1T12:00:00Z", calendar=calendar)
    assert in_units_of(later, first, "").values == [days + 1]
