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
    """NumPy counts a duration as one."""
    return isinstance(value, Integral) and not isinstance(value, np.timedelta64)


def positive(name: str, value: Any, expected: str = "a positive number") -> float:
    if not 0 < (number := _number(value)) < inf:
        raise UsageError(f"{name} must be {expected}, not {value!r}")
    return number


def count(name: str, value: Any, least: int, expected: str) -> int:
    if not least <= (number := _number(value)) < inf:
        raise UsageError(f"{name} must be {expected}, not {value!r}")
    if number % 1:
        text = f"{name}={value} is taken as {int(number)}; give a whole number"
        warnings.warn(text, SdmdWarning, stacklevel=3)
    return int(number)


def is_flag(value: Any) -> bool:
    return value is None or _number(value) in (0, 1)


def flag(name: str, value: Any) -> bool:
    if not abs(_number(value)) < inf:
        raise UsageError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def truth(name: str, value: Any) -> bool:
    """For a flag that has always taken whatever Python can test."""
    try:
        return bool(value)
    except (TypeError, ValueError):
        return flag(name, value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return str(value)


def as_path(value: Any) -> Path:
    if not isinstance(value, str | PathLike):
        raise UsageError(f"path must be a str or a Path, not {value!r}")
    return Path(value)


def _number(value: Any) -> float:
    """NaN for all else, even if `float` takes it, as it does text and some durations."""
    try:
        array = np.asarray(value)
        return float(array.item()) if array.dtype.kind in "biufO" else nan
    except (TypeError, ValueError, OverflowError):
        return nan
