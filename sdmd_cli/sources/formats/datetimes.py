"""NumPy's datetime64 and timedelta64 as CF's times: integers, with units."""

from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array

NOT_A_TIME = np.int64(np.iinfo(np.int64).min)
TIME_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}


def _counted_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """A datetime64 or timedelta64 in a unit that CF has."""
    unit = np.datetime_data(dtype)[0]
    unit = unit if unit in TIME_UNITS else "D" if unit in "YMW" else "ns"
    return np.dtype(f"{dtype.kind}8[{unit}]")


def time_attributes(dtype: np.dtype[Any]) -> dict[str, Any]:
    """What makes the integers of a datetime64 or timedelta64 CF's times."""
    unit = TIME_UNITS[np.datetime_data(_counted_type(dtype))[0]]
    if dtype.kind == "m":
        return {"units": unit, "_FillValue": NOT_A_TIME}
    units = f"{unit} since 1970-01-01"
    return {"units": units, "calendar": "proleptic_gregorian", "_FillValue": NOT_A_TIME}


def counted(bits: Array, stored: np.dtype[Any]) -> Array:
    """From the stored integers to those that `time_attributes` describes."""
    return bits.view(stored).astype(_counted_type(stored)).view(np.int64)
