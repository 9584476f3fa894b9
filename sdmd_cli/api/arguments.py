"""Single arguments as plain Python values, or an error that names them."""

import warnings
from collections.abc import Sequence
from math import inf, nan
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.errors import SdmdWarning, UsageError


def is_integer(value: Any) -> bool:
    """Tell whether a value is an integer, and not a duration, which NumPy counts as one."""
    return isinstance(value, Integral) and not isinstance(value, np.timedelta64)


def positive(name: str, value: Any, expected: str = "a positive number") -> float:
    """Return the argument `name` as a finite positive float, or say what is `expected`."""
    if not 0 < (number := as_number(value)) < inf:
        raise UsageError(f"{name} must be {expected}, not {value!r}")
    return number


def count(name: str, value: Any, least: int, expected: str) -> int:
    """Return the argument `name` as an integer from `least` up, or say what is `expected`."""
    if not least <= (number := as_number(value)) < inf:
        raise UsageError(f"{name} must be {expected}, not {value!r}")
    if number % 1:
        text = f"{name}={value} is taken as {int(number)}; give a whole number"
        warnings.warn(text, SdmdWarning, stacklevel=3)
    return int(number)


def is_flag(value: Any) -> bool:
    """Tell whether a value is None, or equals True or False."""
    return value is None or as_number(value) in (0, 1)


def flag(name: str, value: Any) -> bool:
    """Return the argument `name` as a bool; refuse anything but a finite number."""
    if not abs(as_number(value)) < inf:
        raise UsageError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def truth(name: str, value: Any) -> bool:
    """Return the argument `name` as a bool; it may be anything that Python can test."""
    try:
        return bool(value)
    except (TypeError, ValueError):
        return flag(name, value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return the argument `name`; refuse it unless it is among the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return str(value)


def as_path(value: Any) -> Path:
    if not isinstance(value, str | PathLike):
        raise UsageError(f"path must be a str or a Path, not {value!r}")
    return Path(value)


def as_number(value: Any) -> float:
    """Return a real number as a float, and NaN for all else, such as text or a duration."""
    try:
        array = np.asarray(value)
        return float(array.item()) if array.dtype.kind in "biufO" else nan
    except (TypeError, ValueError, OverflowError):
        return nan
