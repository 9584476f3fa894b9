"""From stored to physical values: fill values, valid ranges, scale factors and datetimes.

The attributes are those of the CF conventions, of openPMD (unitSI) and of NWB.
"""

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
        """Read the packing from a variable's attributes, and raise if one makes no sense."""
        variable.numeric_type()
        if "_Unsigned" in variable.attributes and _says_unsigned(variable) is None:
            raise _attribute_error(variable, "_Unsigned", '"true" or "false"')
        scale = _factor_attribute(variable, "scale_factor")
        offset = _scalar_attribute(variable, "add_offset", 0.0)
        low, high = _valid_range(variable, scale, offset)
        fills = declared_fills(variable)
        if "_FillValue" not in variable.attributes:
            for fill in variable.default_fills():
                fills += _in_stored_type(variable, np.ravel(fill))
        unit, zero = _factor_attribute(variable, "unitSI") * variable.gain(), 0.0
        # Outside an NWB series, these two words could mean anything.
        if leaf(variable.name) == "data" and "conversion" in variable.attributes:
            unit *= _factor_attribute(variable, "conversion")
            zero = _scalar_attribute(variable, "offset", 0.0)
        numbers = tuple({fill for fill in fills if fill == fill})
        return cls(numbers, low, high, scale * unit, offset * unit + zero)

    @property
    def has_range(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    @property
    def scaling(self) -> "Packing":
        """Return only the scale and offset: what is left to do once missing values are NaN."""
        return Packing(scale=self.scale, offset=self.offset)

    def unpack(self, values: Array) -> None:
        """Mask and scale, in place, stored values that were widened to double precision."""
        self._set_missing_to_nan(values, values)
        with np.errstate(all="ignore"):
            if self.scale != 1:
                values *= self.scale
            if self.offset:
                values += self.offset

    def masked(self, stored: Array) -> Array:
        """Return a copy in double precision, with NaN where missing. Integers compare exactly."""
        values = stored.astype(working_dtype(stored.dtype))
        self._set_missing_to_nan(stored if stored.dtype.kind in "iu" else values, values)
        return values

    def mask_before_widening(
        self, array: StoredArray, variable: Variable
    ) -> tuple[StoredArray, "Packing"]:
        """Return the array and what unpacks it, such that rounding makes no int64 a fill value."""
        marks = (*self.fill_values, self.low, self.high)
        dtype = variable.numeric_type()
        is_long = dtype.kind in "iu" and dtype.itemsize == 8
        if is_long and any(EXACT_INTEGERS <= abs(mark) < np.inf for mark in marks):
            chunks = variable.chunks()
            masked = ConvertedArray(array, variable.shape, chunks, np.dtype(float), self.masked)
            return masked, self.scaling
        return array, self

    def also_missing(self, fills: tuple[complex, ...], dtype: np.dtype[Any]) -> "Packing":
        """Return this packing with further fill values, as `dtype` would hold them."""
        with np.errstate(all="ignore"):
            if dtype.kind == "c" or (dtype.kind == "f" and not np.iscomplexobj(fills)):
                fills = tuple(_python_numbers(np.array(fills).astype(dtype)))
        return replace(self, fill_values=tuple({*self.fill_values, *fills}))

    def _set_missing_to_nan(self, stored: Array, values: Array) -> None:
        for fill in self.fill_values:
            np.copyto(values, np.nan, where=stored == fill)
        if self.has_range:
            for part in (stored.real, stored.imag) if stored.dtype.kind == "c" else (stored,):
                np.copyto(values, np.nan, where=(part < self.low) | (part > self.high))


def declared_fills(variable: Variable) -> list[Any]:
    """Return the values that the variable's attributes call missing, as its type holds them."""
    return [
        fill
        for name in ("_FillValue", "missing_value")
        for fill in _in_stored_type(variable, _numeric_attribute(variable, name))
    ]


def _says_unsigned(variable: Variable) -> bool | None:
    """Return what the attribute _Unsigned says; None if nothing that can be understood."""
    value = np.ravel(variable.attributes.get("_Unsigned", ""))
    word = variable.text("_Unsigned") or (str(value[0]) if value.size == 1 else "")
    return {"true": True, "1": True, "false": False, "0": False}.get(word.lower())


def with_declared_sign(variable: Variable, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the integer type that is meant, where a format lacks signed or unsigned ones."""
    if dtype.kind not in "iu":
        return dtype
    unsigned = _says_unsigned(variable)
    if unsigned is None and dtype.kind == "i" and dtype.itemsize <= 2:
        # CF's older way for bytes and shorts: a valid range that only the unsigned type holds.
        both = variable.numbers("valid_range")
        low, high = (variable.numbers(name) for name in ("valid_min", "valid_max"))
        low, high = (both if bound is None else bound for bound in (low, high))
        if low is not None and high is not None and high.dtype.kind in "iu":
            largest = np.iinfo(dtype).max
            if low[0] >= 0 and largest < int(high[-1]) <= 2 * largest + 1:
                unsigned = True
    if unsigned is None or unsigned == (dtype.kind == "u"):
        return dtype
    return np.dtype(f"{dtype.str[0]}{'u' if unsigned else 'i'}{dtype.itemsize}")


def _attribute_error(variable: Variable, name: str, expected: str) -> SdmdError:
    value = variable.attributes.get(name)
    shown = repr(variable.text(name) or np.asarray(value).ravel()[:4].tolist())
    return SdmdError(
        f"{variable.label} has the attribute {name}, which bears on its values, "
        f"but is {'empty or unreadable' if value is None else shown} and not {expected}; "
        "correct or delete the attribute, with h5py or ncatted"
    )


def _numeric_attribute(variable: Variable, name: str) -> Array:
    """Return the attribute as a vector, which is empty if there is none. Text is parsed."""
    if name not in variable.attributes:
        return np.empty(0)
    values = np.ravel(variable.attributes[name])
    try:
        if values.dtype.kind in "SUO":
            texts = (each.decode() if isinstance(each, bytes) else each for each in values)
            words = re.findall(r"[^\s,\[\]]+", " ".join(texts))
            values = np.array([_parse_number(word) for word in words])
        elif parts := complex_members(values.dtype):
            values = values[parts[0]] + 1j * values[parts[1]]
        elif values.dtype.names:
            values = structured_to_unstructured(values).ravel()
    except (TypeError, ValueError):
        raise _attribute_error(variable, name, "a number") from None
    if values.dtype.kind not in ("biufc" if variable.numeric_type().kind == "c" else "biuf"):
        raise _attribute_error(variable, name, "a number of its type")
    return values


def _parse_number(word: str) -> float:
    """Parse a number, also as C and Fortran write them: -999.f, 1d20."""
    if re.fullmatch(r"[-+]?\d+", word) and -(2**63) <= int(word) < 2**64:
        return int(word)
    return float(re.sub(r"(?<=[\d.])d", "e", re.sub(r"(?<=[\d.])[fd]$", "", word.lower())))


def _scalar_attribute(variable: Variable, name: str, default: float) -> float:
    values = _numeric_attribute(variable, name)
    if not values.size:
        return default
    if values.dtype.kind == "c" or not np.isfinite(values[0]) or (values != values[0]).any():
        raise _attribute_error(variable, name, "one finite number")
    return float(values[0])


def _factor_attribute(variable: Variable, name: str) -> float:
    """Return the attribute as one number other than 0; if there is none, 1."""
    if not (factor := _scalar_attribute(variable, name, 1.0)):
        raise _attribute_error(variable, name, "a factor other than 0")
    return factor


def _python_numbers(values: Array) -> list[Any]:
    """Return the values as Python's numbers, which a long double's `tolist` does not give."""
    exact = values.dtype.kind in "iu"
    return list((values if exact else values.astype(working_dtype(values.dtype))).tolist())


def _in_stored_type(variable: Variable, fills: Array) -> list[Any]:
    """Return all forms in which these fill values may be stored; float32 has its own 1e20."""
    found: list[Any] = []
    for dtype in variable.member_types():
        if dtype.kind in "fc":
            with np.errstate(all="ignore"):
                found += _python_numbers((fills if dtype.kind == "c" else fills.real).astype(dtype))
                if dtype.kind == "c" and fills.dtype.kind != "c":  # it may be in both parts
                    found += _python_numbers((fills * (1 + 1j)).astype(dtype))
        elif dtype.kind in "iu" and fills.dtype.kind in "iu":
            same_bits = dtype.kind == "u" or fills.itemsize == dtype.itemsize
            wraps = same_bits or "_Unsigned" in variable.attributes
            found += [_with_sign_of(fill, dtype) if wraps else fill for fill in fills.tolist()]
        else:
            found += _python_numbers(fills)
    return found


def _with_sign_of(number: int, dtype: np.dtype[Any]) -> int:
    """Reinterpret in `dtype` the bits of a number that fits only the other signedness."""
    span: int = 256**dtype.itemsize
    if dtype.kind == "u":
        return number + span if -span // 2 <= number < 0 else number
    return number - span if span // 2 <= number < span else number


def _valid_range(variable: Variable, scale: float, offset: float) -> tuple[float, float]:
    """Return the lowest and highest valid value, in stored units. They may exceed the type."""
    dtype = variable.numeric_type()
    bounds = [-np.inf, np.inf]
    for name, ends in ("valid_range", (0, 1)), ("valid_min", (0,)), ("valid_max", (1,)):
        values = _numeric_attribute(variable, name)
        if not values.size:
            continue
        if len(values) != len(ends) or values.dtype.kind == "c":
            raise _attribute_error(variable, name, "two real numbers" if ends[1:] else "one number")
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
        for place, bound in zip(places, _python_numbers(values), strict=True):
            if bound == bound:  # NaN sets no bound
                bounds[place] = bound
        if bounds[0] > bounds[1]:
            raise _attribute_error(variable, name, "a range from low to high")
    return bounds[0], bounds[1]


def _in_cf_unit(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the datetime64 or timedelta64 type with the nearest unit that CF has."""
    unit = np.datetime_data(dtype)[0]
    if unit not in TIME_UNITS:
        unit = "D" if unit in "YMW" else "ns"
    return np.dtype(f"{dtype.kind}8[{unit}]")


def time_attributes(dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the attributes that make a datetime64's or timedelta64's integers CF's times."""
    unit = TIME_UNITS[np.datetime_data(_in_cf_unit(dtype))[0]]
    if dtype.kind == "m":
        return {"units": unit, "_FillValue": NOT_A_TIME}
    units = f"{unit} since 1970-01-01"
    return {"units": units, "calendar": "proleptic_gregorian", "_FillValue": NOT_A_TIME}


def as_cf_times(array: StoredArray, variable: Variable, stored: np.dtype[Any]) -> StoredArray:
    """Return a datetime64's or timedelta64's integers in CF's unit, and other arrays unchanged."""
    if stored.kind not in "mM":
        return array

    def convert(bits: Array) -> Array:
        return bits.view(stored).astype(_in_cf_unit(stored)).view(np.int64)

    return ConvertedArray(
        array, variable.shape, variable.chunks(), variable.numeric_type(), convert
    )
