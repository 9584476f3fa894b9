"""The types of the options' values. Each parser gives a value or raises ValueError."""

import re
from collections.abc import Callable
from math import inf, prod
from typing import Any

import click

from sdmd_cli.units import LARGEST_DT, SMALLEST_DT

# Anything smaller is taken for zero, well before its reciprocal overflows.
SMALLEST_POSITIVE = 1e-200
# The most axes that every NumPy allows, and a count of values that int64 holds with room to spare.
MAX_SKETCH_SIZE = 4096  # its scatter is then a few per cent, and an analysis takes gigabytes
MAX_AXES, MAX_VALUES = 32, 2**62

_NUMBER = r"(?:[0-9]{1,15}(?:\.[0-9]{0,15})?|\.[0-9]{1,15})"
_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION_PART = re.compile(rf"({_NUMBER})\s*(ms|min|s|m|h|d)\s*")


def parse_duration(text: str) -> float:
    """Return the seconds in a text like 90, 90s, 5m, 1h30m or 01:30:00."""
    text = text.strip().lower()
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if clock := re.fullmatch(r"(?:([0-9]{1,4})-)?([0-9]{1,6}):([0-5][0-9]):([0-5][0-9])", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if not text or _DURATION_PART.sub("", text):
        raise ValueError("write a duration like 30s, 5m, 1h30m or 01:30:00")
    return sum(float(number) * _SECONDS[unit] for number, unit in _DURATION_PART.findall(text))


def parse_size(text: str) -> int:
    """Return the bytes in a text like 300M or 4G; the units are powers of 1024, as SLURM's are."""
    match = re.fullmatch(rf"({_NUMBER})\s*(?:([kmgtp])i?)?b?", text.strip().lower())
    size = int(float(match[1]) * 1024 ** " kmgtp".index(match[2] or " ")) if match else 0
    if size < 1:
        raise ValueError("write a size like 300M or 4G")
    return size


def parse_positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = 0
    if not SMALLEST_POSITIVE < value < inf:
        raise ValueError("give a positive number")
    return value


def parse_dt(text: str) -> float:
    if not SMALLEST_DT <= (value := parse_positive(text)) <= LARGEST_DT:
        raise ValueError(f"the limits are {SMALLEST_DT:g} and {LARGEST_DT:g}; use another unit")
    return value


def parse_fraction(text: str) -> float:
    if (value := parse_positive(text)) > 1:
        raise ValueError("give a fraction up to 1, such as 0.99")
    return value


def count_or(*words: str) -> Callable[[str], int | str]:
    """Return a parser that takes a positive integer or one of the words."""

    def parse(text: str) -> int | str:
        if text.lower() in words:
            return text.lower()
        if not re.fullmatch(r"0*[1-9][0-9]{0,8}", text):
            hint = "; for a fraction there is --energy" if "auto" in words and "." in text else ""
            raise ValueError(f"give a positive integer or {' or '.join(words)}{hint}")
        return int(text)

    return parse


def parse_integers(text: str) -> tuple[int, ...]:
    words = [word.strip() for word in text.removesuffix(",").split(",")]
    if not all(re.fullmatch(r"[0-9]{1,15}", word) for word in words):
        raise ValueError("give whole numbers with commas between them, such as 1,3")
    return tuple(map(int, words))


def parse_frequencies(text: str) -> tuple[float | tuple[float, float], ...]:
    """Parse frequencies and bands, such as 240,500:520; the word all is the band of everything."""

    def parse(word: str) -> float | tuple[float, float]:
        low, is_band, high = word.lower().replace("all", ":").partition(":")
        return (float(low or "-inf"), float(high or "inf")) if is_band else float(low)

    try:
        return tuple(map(parse, text.removesuffix(",").split(",")))
    except ValueError:
        raise ValueError(
            "give frequencies such as 240,515, a band such as 200:300, or all"
        ) from None


def parse_overlap(text: str) -> float:
    if not 0 <= (value := float(text)) < 1:
        raise ValueError("give a fraction from 0 to below 1, such as 0.5")
    return value


def parse_sketch_size(text: str) -> int:
    size = count_or("none")(text)
    if isinstance(size, int) and size > MAX_SKETCH_SIZE:
        raise ValueError(f"give at most {MAX_SKETCH_SIZE}, or none")
    return size if isinstance(size, int) else 0


def parse_shape(text: str) -> tuple[int, ...]:
    shape = parse_integers(text.lower().replace("x", ","))
    if not 0 < prod(shape) < MAX_VALUES or len(shape) > MAX_AXES:
        raise ValueError("give the lengths of a snapshot's axes, such as 80,135")
    return shape


def parse_raw_type(text: str) -> str:
    """Return the NumPy type string, with its byte order, for a name like float32."""
    import numpy as np

    try:
        dtype = np.dtype(text) if re.fullmatch(r"[<>=|]?[A-Za-z]+[0-9]{0,3}", text) else None
    except (TypeError, DeprecationWarning):
        dtype = None
    if dtype is None or dtype.kind not in "biufc":
        raise ValueError("give a NumPy number type, such as float32 or '>f8'")
    return dtype.str


def parse_scale(text: str) -> tuple[str, float]:
    """Split FIELD=FACTOR into the field's name and a positive factor."""
    name, _, value = text.rpartition("=")
    if not name:
        raise ValueError("write it as FIELD=FACTOR, such as p=0.01")
    return name, parse_positive(value)


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A click type made of a parser, and of the name that --help shows for its value."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> Any:
        return click.Path().shell_complete(ctx, param, incomplete) if "FILE" in self.name else []

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{value!r}: {error}", param, ctx)


DURATION = Parsed("TIME", parse_duration)
POSITIVE = Parsed("X", parse_positive)
INTEGERS = Parsed("I,J,…", parse_integers)
