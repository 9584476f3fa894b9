from datetime import timedelta
from math import isfinite

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.commands import values

TEXTS = st.text() | st.text("0123456789.:-+e smhdMGKiB,x=²")


@pytest.mark.parametrize("parse", [values.parse_duration, values.parse_size, values.parse_positive])
@given(text=TEXTS)
def test_any_text_gives_a_number_or_an_error_that_says_what_to_write(parse, text):
    try:
        number = parse(text)
    except ValueError as error:
        assert str(error).startswith(("write a", "give a"))
    else:
        assert isfinite(number)
        assert number >= 0


@given(st.integers(0, 99), st.integers(0, 23), st.integers(0, 59), st.integers(0, 59))
def test_every_spelling_of_a_duration(days, hours, minutes, seconds):
    total = timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds).total_seconds()
    for text in [
        f"{days}-{hours:02}:{minutes:02}:{seconds:02}",
        f"{24 * days + hours}:{minutes:02}:{seconds:02}",
        f"{days}d {hours}H{minutes}min{seconds}s",
        f"{total}",
        f"{1000 * total}ms",
    ]:
        assert values.parse_duration(text) == pytest.approx(total, rel=1e-15)


@given(st.integers(1, 10**6), st.integers(1, 5), st.sampled_from(["", "B", "iB", "b"]))
def test_every_spelling_of_a_size(count, power, suffix):
    assert values.parse_size(f"{count}{' KMGTP'[power]}{suffix}") == count << 10 * power


@given(st.floats(1e-199, 1e300))
def test_positive_numbers_keep_every_digit(number):
    assert values.parse_positive(repr(number)) == number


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
