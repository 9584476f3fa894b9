"""Fill values, valid ranges and scale factors (CF conventions, openPMD's unitSI, NWB)."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import ConvertedArray, StoredArray
from sdmd_cli.sources.formats.tree import Variable, complex_members
from sdmd_cli.sources.names import leaf

# From here on, double precision does not tell an integer from its neighbours.
EXACT_INTEGERS = 2**53
NETCDF_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}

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


@dataclass(frozen=True)
class Packing:
    """How an array's stored values become physical ones, with NaN for those missing."""

    fill_values: tuple[complex, ...] = ()  # integers stay int, and so exact
    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, variable: Variable) -> Self:
        variable.numeric_type()
        if "_Unsigned" in variable.attributes and says_unsigned(variable) is None:
            raise _not_understood(variable, "_Unsigned", '"true" or "false"')
        scale, offset = _factor(variable, "scale_factor"), _one(variable, "add_offset", 0.0)
        low, high = _valid_range(variable, scale, offset)
        fills = declared_fills(variable)
        if "_FillValue" not in variable.attributes:
            for fill in variable.default_fills():
                fills += _as_stored(variable, np.ravel(fill))
        unit, zero = _factor(variable, "unitSI") * variable.gain(), 0.0
        # Outside an NWB series, these two words could mean anything.
        if leaf(variable.name) == "data" and "conversion" in variable.attributes:
            unit, zero = unit * _factor(variable, "conversion"), _one(variable, "offset", 0.0)
        numbers = tuple({fill for fill in fills if fill == fill})
        return cls(numbers, low, high, scale * unit, offset * unit + zero)

    @property
    def has_range(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    @property
    def scaling(self) -> "Packing":
        """What is left to do once the missing values are NaN."""
        return Packing(scale=self.scale, offset=self.offset)

    def unpack(self, values: Array) -> None:
        """In place, on stored values that were widened to double precision."""
        self._mask(values, values)
        with np.errstate(all="ignore"):
            if self.scale != 1:
                values *= self.scale
            if self.offset:
                values += self.offset

    def masked(self, stored: Array) -> Array:
        """A copy in double precision, with NaN for what is missing. Integers compare exactly."""
        values = stored.astype(working_dtype(stored.dtype))
        self._mask(stored if stored.dtype.kind in "iu" else values, values)
        return values

    def exactly(self, array: StoredArray, variable: Variable) -> tuple[StoredArray, "Packing"]:
        """The array and what unpacks it, such that widening cannot make a value a fill value."""
        marks = (*self.fill_values, self.low, self.high)
        dtype = variable.numeric_type()
        is_long = dtype.kind in "iu" and dtype.itemsize == 8
        if is_long and any(EXACT_INTEGERS <= abs(mark) < np.inf for mark in marks):
            chunks = variable.chunks()
            masked = ConvertedArray(array, variable.shape, chunks, np.dtype(float), self.masked)
            return masked, self.scaling
        return array, self

    def also_missing(self, fills: tuple[complex, ...], dtype: np.dtype[Any]) -> "Packing":
        """With the fill values of another array, as this one's type would hold them."""
        with np.errstate(all="ignore"):
            if dtype.kind == "c" or (dtype.kind == "f" and not np.iscomplexobj(fills)):
                fills = tuple(_plain(np.array(fills).astype(dtype)))
        return replace(self, fill_values=tuple({*self.fill_values, *fills}))

    def _mask(self, stored: Array, values: Array) -> None:
        for fill in self.fill_values:
            np.copyto(values, np.nan, where=stored == fill)
        if self.has_range:
            for part in (stored.real, stored.imag) if stored.dtype.kind == "c" else (stored,):
                np.copyto(values, np.nan, where=(part < self.low) | (part > self.high))


def declared_fills(variable: Variable) -> list[Any]:
    """The values that the variable's attributes call missing, as its type holds them."""
    return [
        fill
        for name in ("_FillValue", "missing_value")
        for fill in _as_stored(variable, _numbers(variable, name))
    ]


def says_unsigned(variable: Variable) -> bool | None:
    """What _Unsigned says; None if nothing that can be understood."""
    value = np.ravel(variable.attributes.get("_Unsigned", ""))
    word = variable.text("_Unsigned") or (str(value[0]) if value.size == 1 else "")
    return {"true": True, "1": True, "false": False, "0": False}.get(word.lower())


def with_declared_sign(variable: Variable, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The integer type that is meant, by a format that has only signed or only unsigned ones."""
    if dtype.kind not in "iu":
        return dtype
    unsigned = says_unsigned(variable)
    if unsigned is None and dtype.kind == "i" and dtype.itemsize <= 2:
        # CF's older way for bytes and shorts: a valid range that only the unsigned type holds.
        both = variable.numbers("valid_range")
        low, high = (variable.numbers(name) for name in ("valid_min", "valid_max"))
        low, high = (both if bound is None else bound for bound in (low, high))
        if low is not None and high is not None and high.dtype.kind in "iu":
            largest = np.iinfo(dtype).max
            unsigned = (low[0] >= 0 and largest < int(high[-1]) <= 2 * largest + 1) or None
    if unsigned is None or unsigned == (dtype.kind == "u"):
        return dtype
    return np.dtype(f"{dtype.str[0]}{'u' if unsigned else 'i'}{dtype.itemsize}")


def _not_understood(variable: Variable, name: str, expected: str) -> SdmdError:
    value = variable.attributes.get(name)
    shown = repr(variable.text(name) or np.asarray(value).ravel()[:4].tolist())
    return SdmdError(
        f"{variable.path}:{variable.name} has the attribute {name}, which bears on its values, "
        f"but is {'empty or unreadable' if value is None else shown} and not {expected}; "
        "correct or delete the attribute, with h5py or ncatted"
    )


def _numbers(variable: Variable, name: str) -> Array:
    """The attribute as a vector, which is empty if there is none. Text is parsed."""
    if name not in variable.attributes:
        return np.empty(0)
    values = np.ravel(variable.attributes[name])
    try:
        if values.dtype.kind in "SUO":
            texts = (each.decode() if isinstance(each, bytes) else each for each in values)
            words = re.findall(r"[^\s,\[\]]+", " ".join(texts))
            values = np.array([_parse(word) for word in words])
        elif parts := complex_members(values.dtype):
            values = values[parts[0]] + 1j * values[parts[1]]
        elif values.dtype.names:
            values = structured_to_unstructured(values).ravel()
    except (TypeError, ValueError):
        raise _not_understood(variable, name, "a number") from None
    if values.dtype.kind not in "biuf" + "c" * (variable.numeric_type().kind == "c"):
        raise _not_understood(variable, name, "a number of its type")
    return values


def _parse(word: str) -> float:
    """Also as C and Fortran write them: -999.f, 1d20."""
    if re.fullmatch(r"[-+]?\d+", word) and -(2**63) <= int(word) < 2**64:
        return int(word)
    return float(re.sub(r"(?<=[\d.])d", "e", re.sub(r"(?<=[\d.])[fd]$", "", word.lower())))


def _one(variable: Variable, name: str, default: float) -> float:
    values = _numbers(variable, name)
    if not values.size:
        return default
    if values.dtype.kind == "c" or not np.isfinite(values[0]) or (values != values[0]).any():
        raise _not_understood(variable, name, "one finite number")
    return float(values[0])


def _factor(variable: Variable, name: str) -> float:
    if not (factor := _one(variable, name, 1.0)):
        raise _not_understood(variable, name, "a factor other than 0")
    return factor


def _plain(values: Array) -> list[Any]:
    """As Python's numbers, which a long double's `tolist` does not give."""
    exact = values.dtype.kind in "iu"
    return list((values if exact else values.astype(working_dtype(values.dtype))).tolist())


def _as_stored(variable: Variable, fills: Array) -> list[Any]:
    """Fill values in the stored type: float32's 1e20 is not float64's."""
    found: list[Any] = []
    for dtype in variable.member_types():
        if dtype.kind in "fc":
            with np.errstate(all="ignore"):
                found += _plain((fills if dtype.kind == "c" else fills.real).astype(dtype))
                if dtype.kind == "c" and fills.dtype.kind != "c":  # it may be in both parts
                    found += _plain((fills * (1 + 1j)).astype(dtype))
        elif dtype.kind in "iu" and fills.dtype.kind in "iu":
            same_bits = dtype.kind == "u" or fills.itemsize == dtype.itemsize
            wraps = same_bits or "_Unsigned" in variable.attributes
            found += [_wrapped(fill, dtype) if wraps else fill for fill in _plain(fills)]
        else:
            found += _plain(fills)
    return found


def _wrapped(number: int, dtype: np.dtype[Any]) -> int:
    """A number that fits only the type of the other signedness stands for the same bits."""
    span: int = 256**dtype.itemsize
    if dtype.kind == "u":
        return number + span if -span // 2 <= number < 0 else number
    return number - span if span // 2 <= number < span else number


def _valid_range(variable: Variable, scale: float, offset: float) -> tuple[float, float]:
    """In stored units. It may be wider than the type."""
    dtype = variable.numeric_type()
    bounds = [-np.inf, np.inf]
    for name, ends in ("valid_range", (0, 1)), ("valid_min", (0,)), ("valid_max", (1,)):
        values = _numbers(variable, name)
        if not values.size:
            continue
        if len(values) != len(ends) or values.dtype.kind == "c":
            raise _not_understood(variable, name, "two real numbers" if ends[1:] else "one number")
        places = list(ends)
        if dtype.kind in "fc":
            with np.errstate(all="ignore"):
                values = values.astype(dtype).real
        elif values.dtype.kind == "f" and (scale, offset) != (1, 0):
            # Older files give the range of packed integers in physical units.
            values = np.round((values.astype(float) - offset) / scale)
            places = [1 - end if scale < 0 else end for end in ends]
        elif values.dtype.kind in "iu" and "_Unsigned" in variable.attributes:
            if values.itemsize == dtype.itemsize or values[0] > values[-1]:
                values = values.astype(dtype)
        for place, bound in zip(places, _plain(values), strict=True):
            bounds[place] = bound if bound == bound else bounds[place]
        if bounds[0] > bounds[1]:
            raise _not_understood(variable, name, "a range from low to high")
    return bounds[0], bounds[1]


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
