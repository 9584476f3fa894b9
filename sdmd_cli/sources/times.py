"""Times with their units, as a file stores them."""

import sys
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array

LARGE_INTEGER = 2**52  # beyond it, as in nanoseconds since 1970, doubles soon lose whole steps


@dataclass(frozen=True, slots=True)
class Times:
    """Times as a file stores them, before any change of units."""

    values: Array  # float64
    origin: str  # where they are stored, for messages
    resolution: float = float(np.finfo(float).eps)  # relative, of the stored type
    units: str = ""
    calendar: str = ""
    offset: Fraction = Fraction(0)  # that the values count from, where they would lose digits
    is_weak: bool = False  # a wall clock's perhaps, or rounded, so that a stored dt outranks them
    is_attribute: bool = False  # and so not an array that grows with the field

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "Times":
        """Return the times from `start` to `stop`, with the same units."""
        if start == 0 and stop >= len(self):
            return self  # an archive may have one of these for every snapshot
        return replace(self, values=self.values[start:stop])


def stored_times(
    values: Any, origin: str, stored: Any = None, units: str = "", calendar: str = ""
) -> Times:
    """Wrap numbers as times. `stored` is their type in the file, if they have lost that."""
    dtype: Any = np.asarray(values).dtype if stored is None else stored
    resolution = float(np.finfo(dtype if dtype.kind == "f" else float).eps)
    vector, offset = np.ravel(values), 0
    if vector.dtype.kind in "iu" and vector.size and abs(int(vector[0])) > LARGE_INTEGER:
        vector, offset = (vector - vector[0]).astype(np.int64), int(vector[0])
    # An archive may have one of these for every snapshot, so they share what they can.
    origin, units, calendar = map(sys.intern, map(str, (origin, units, calendar)))
    times = Times(vector.astype(float), origin, resolution, units, calendar)
    return replace(times, offset=Fraction(offset)) if offset else times
