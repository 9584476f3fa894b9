"""Fill values, valid ranges and scale factors (CF conventions, openPMD's unitSI)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.tree import Variable

NETCDF_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
}


@dataclass(frozen=True)
class Packing:
    """How an array's stored values become physical ones, with NaN for those missing."""

    fill_values: tuple[float, ...] = ()
    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, variable: Variable) -> Self:
        dtype = variable.numeric_type()

        def first(name: str, default: float) -> float:
            values = variable.numbers(name)
            return default if values is None else float(values[0])

        scale, offset = first("scale_factor", 1.0), first("add_offset", 0.0)

        def stored(name: str, may_be_unpacked: bool = False) -> list[float]:
            """In the stored type: float32's 1e20 is not float64's."""
            values = variable.numbers(name)
            if values is None:
                return []
            if dtype.kind in "iu" and values.dtype.kind == "f":
                # Older files give the range of packed integers in physical units.
                unpacked = may_be_unpacked and scale > 0
                return list(np.round((values - offset) / scale) if unpacked else values)
            with np.errstate(all="ignore"):
                return list(values.astype(dtype).real.astype(float))

        fills = stored("_FillValue") + stored("missing_value")
        if "_FillValue" not in variable.attributes:
            fills += [float(fill.astype(dtype)) for fill in variable.default_fills()]
        valid = stored("valid_range", True) or [-np.inf, np.inf]
        unit = first("unitSI", 1.0)
        return cls(
            fill_values=tuple({fill for fill in fills if not np.isnan(fill)}),
            low=(stored("valid_min", True) or valid)[0],
            high=(stored("valid_max", True) or valid)[-1],
            scale=scale * unit,
            offset=offset * unit,
        )

    def unpack(self, values: Array) -> None:
        """In place, on stored values that were widened to double precision."""
        for fill in self.fill_values:
            np.copyto(values, np.nan, where=values == fill)
        if self.low > -np.inf or self.high < np.inf:
            np.copyto(values, np.nan, where=(values.real < self.low) | (values.real > self.high))
        with np.errstate(all="ignore"):
            if self.scale != 1:
                values *= self.scale
            if self.offset:
                values += self.offset
