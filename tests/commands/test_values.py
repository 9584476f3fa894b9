import contextlib
from math import isfinite

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.commands import values

TEXTS = st.text() | st.text("0123456789.:-+e smhdMGKiB,x=²")


@pytest.mark.parametrize("parse", [values.parse_duration, values.parse_size, values.parse_positive])
@given(text=TEXTS)
def test_any_text_gives_a_number_or_a_clean_error(parse, text):
    with contextlib.suppress(ValueError):
        number = parse(text)
        assert isfinite(number)
        assert number >= 0


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("0s", 0),
        ("90", 90),
        ("1.5m", 90),
        ("1h30m", 5400),
        ("01:30:00", 5400),
        ("2-00:00:01", 172801),
    ],
)
def test_durations(text, seconds):
    assert values.parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("text", "size"), [("300M", 300 << 20), ("1.5GiB", 3 << 29), ("4gb", 4 << 30)]
)
def test_sizes(text, size):
    assert values.parse_size(text) == size


@pytest.mark.parametrize("text", ["", "-1", "nan", "inf", "5x", "1:30", "1h30"])
@pytest.mark.parametrize("parse", [values.parse_duration, values.parse_size])
def test_refusals_show_the_form(parse, text):
    with pytest.raises(ValueError, match="like"):
        parse(text)
