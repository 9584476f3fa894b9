"""An xarray array's times, for their step and to tell when they are not evenly spaced."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sdmd_cli.api.libraries import dimension_names, is_from, units_of
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import UsageError
from sdmd_cli.sources.conventions import TIME_NAMES
from sdmd_cli.sources.timing.timeline import TOLERATED_VARIATION
from sdmd_cli.units import HOUR, seconds_in

# Enough of the earlier times to know the usual step.
REMEMBERED = 32


@dataclass(frozen=True)
class Clock:
    """The latest values of a time coordinate. Released pickles hold it by this name."""

    name: str = ""
    times: Array = field(default_factory=lambda: np.empty(0))
    n_earlier: int = 0  # so many of them are of earlier blocks
    unit: str = ""  # of numbers; for dates, the one in which their file stored them

    @classmethod
    def of(cls, array: Any, axis: int = 0) -> Self:
        """Return the time coordinate along an axis; an empty one unless the array is xarray's."""
        if not is_from(array, "xarray") or not (names := dimension_names(array)):
            return cls()
        coordinates = getattr(array, "coords", {}).items()
        along = {str(name): each for name, each in coordinates if each.dims == (names[axis],)}
        named = [name for usual in TIME_NAMES for name in along if name.lower() == usual]
        dated = [name for name in along if along[name].dtype.kind in "mM"]
        # T is as often a temperature.
        found = [name for name in named if name != "T"] + [names[axis], *dated]
        name = next((name for name in found if name in along), "")
        if not name:
            return cls()
        units = units_of(along[name]) or along[name].encoding.get("units", "")
        return cls(name, np.array(along[name]), unit=units.split(" since ")[0].strip())

    def followed_by(self, later: Self) -> Self:
        """Return a later block's times after the last few of these, if they are of one kind."""
        kinds = {self.times.dtype.kind, later.times.dtype.kind}
        if not (self.name and later.name and (len(kinds) == 1 or kinds <= set("iuf"))):
            return later
        earlier = self.times[-REMEMBERED:]
        times = np.concatenate([earlier, later.times])
        return type(self)(later.name, times, len(earlier), self.unit or later.unit)

    def step(self) -> tuple[float, str]:
        """Return the mean step, or NaN, and its unit. Dates count as stored, or else in hours."""
        steps, _ = _steps(self.times)
        step = float(steps.mean()) if len(steps) else np.nan
        if self.times.dtype.kind in "iuf":
            return step, self.unit
        seconds = seconds_in(self.unit)
        return (step / seconds, self.unit) if seconds else (step / HOUR, "hours")

    def step_named(self, name: str) -> tuple[float, str]:
        """Return the step and its unit for dt=`name`; refuse another name, or uneven times."""
        if not self.name or name != self.name:
            other = f'; the times are in "{self.name}"' if self.name else ""
            raise UsageError(
                f"dt must be a positive number, or the name of an xarray array's time coordinate, "
                f"not {name!r}{other}"
            )
        if fault := replace(self, n_earlier=0).warning_of_uneven_steps():
            raise UsageError(f"dt={name!r}: {fault}")
        if not self.step()[0] > 0:
            raise UsageError(f"the coordinate {name} gives no time step; give dt as a number")
        return self.step()

    def warning_of_unused_step(self) -> str:
        """Return a warning, for a solution without dt, if these times have another step than 1."""
        step, unit = self.step()
        if not step > 0 or (step == 1 and not unit):
            return ""
        length = f"{step:g} {unit}".strip()
        return (
            f"frequencies are per snapshot, though the coordinate {self.name} has steps of "
            f'{length}; give dt="{self.name}" to use them, or dt=1'
        )

    def warning_of_uneven_steps(self, first: int = 0) -> str:
        """Return a warning of a gap, repeat or step back in the block from snapshot `first`."""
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
    """Return the steps, in seconds for dates, and how far rounding may have moved one."""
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
