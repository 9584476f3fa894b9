"""An xarray array's times, to tell when they are not evenly spaced."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from sdmd_cli.api.libraries import dimension_names, is_from
from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.conventions import TIME_NAMES
from sdmd_cli.sources.timing.timeline import TOLERATED_VARIATION

# Enough of the earlier times to know the usual step.
REMEMBERED = 32


@dataclass(frozen=True)
class Clock:
    name: str = ""
    times: Array = field(default_factory=lambda: np.empty(0))
    n_earlier: int = 0  # so many of them are of earlier blocks

    @classmethod
    def of(cls, array: Any, axis: int = 0) -> Self:
        if not is_from(array, "xarray") or not (names := dimension_names(array)):
            return cls()
        coordinates = getattr(array, "coords", {}).items()
        along = {str(name): each for name, each in coordinates if each.dims == (names[axis],)}
        named = [name for usual in TIME_NAMES for name in along if name.lower() == usual]
        dated = [name for name in along if along[name].dtype.kind in "mM"]
        # T is as often a temperature.
        found = [name for name in named if name != "T"] + [names[axis], *dated]
        name = next((name for name in found if name in along), "")
        return cls(name, np.array(along[name])) if name else cls()

    def followed_by(self, later: Self) -> Self:
        kinds = {self.times.dtype.kind, later.times.dtype.kind}
        if not (self.name and later.name and (len(kinds) == 1 or kinds <= set("iuf"))):
            return later
        earlier = self.times[-REMEMBERED:]
        return type(self)(later.name, np.concatenate([earlier, later.times]), len(earlier))

    def slip(self, first: int = 0) -> str:
        """`first` is the number of the new block's first snapshot."""
        steps, slack = _steps(self.times)
        is_new = np.arange(1, len(steps) + 1) >= self.n_earlier
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.nan
        if slack > usual / 2 and not (steps < 0).any():
            return f"the coordinate {self.name} is stored too coarsely to show a gap"
        uneven = is_new & ~(np.abs(steps - usual) <= TOLERATED_VARIATION * usual + slack)
        if not uneven.any():
            return ""
        # Files in the wrong order also leave gaps, which sorting closes.
        backward = uneven & (steps <= 0)
        at = int(np.argmax(backward if backward.any() else uneven))
        step, number = steps[at], first - self.n_earlier + at
        kind = "a gap" if step > usual else "an uneven step" if step > 0 else "a missing time"
        way_out = "pass each even stretch after the first to update(…, new_trajectory=True)"
        if step <= 0:
            kind = "a step back" if step else "a repeat"
            way_out = f"put them in order with sortby and drop_duplicates, or {way_out}"
        return (
            f"the coordinate {self.name} has {kind} between snapshots {number} and {number + 1} "
            f"({self.times[at]!s} and {self.times[at + 1]!s}), but all steps are taken as equal; "
            f"{way_out}. If only the times are wrong, use X.drop_vars({self.name!r})"
        )


def _steps(times: Array) -> tuple[Array, float]:
    """Also gives how far rounding may have moved one. There are none between mere labels."""
    if times.dtype.kind in "iuf":
        values = times.astype(float)
        eps = np.finfo(times.dtype if times.dtype.kind == "f" else float).eps
        values[~np.isfinite(values)] = np.nan
        return np.diff(values), float(eps * np.nanmax(np.abs(values), initial=0))
    if times.dtype.kind in "mM":
        return np.diff(times) / np.timedelta64(1, "s"), 0.0
    try:  # the dates of cftime
        return np.array([step.total_seconds() for step in np.diff(times)], float), 0.0
    except (TypeError, AttributeError):
        return np.empty(0), 0.0
