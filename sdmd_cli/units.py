"""The units in which times, periods and frequencies are shown to people."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import isfinite
from typing import Self

# Within these, neither frequencies nor the duration of any record nor their squares overflow.
SMALLEST_DT, LARGEST_DT = 1e-100, 1e100
HOUR, DAY = 3600.0, 86400.0
_SECONDS = {
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], HOUR),
    **dict.fromkeys(["d", "day"], DAY),
    **{"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9},
}
_DAYS_IN_A_YEAR = {"360_day": 360, "365_day": 365, "noleap": 365, "366_day": 366, "all_leap": 366}
# The shortest period shown in each unit: the semiannual cycle is in years, the daily in hours.
_LEAST_PERIOD = {"years": 0.45, "days": 2, "hours": 2}
_ROMS_CALENDARS = {
    "360.0 days in every year": "360_day",
    "365.0 days in every year": "noleap",
    "365.25 days per year": "julian",
    "gregorian_proleptic": "proleptic_gregorian",
}


def cf_calendar(name: str) -> str:
    """Return a calendar's name as the CF conventions spell it."""
    return _ROMS_CALENDARS.get(name.lower(), name.lower())


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit such as "hours", or None if it has no fixed one."""
    return _SECONDS.get(TimeUnit(unit).singular.lower())


@dataclass(frozen=True)
class TimeUnit:
    """A unit of time. `name` is empty if it is unknown, and None if there is not even a dt."""

    name: str | None
    calendar: str | None = None  # if the times are dates
    size: float = 1.0  # in the stored unit

    @property
    def singular(self) -> str:
        """Return the unit's name in the singular: "hour" for hours, but "ms" for ms."""
        name = "snapshot" if self.name is None else self.name
        return name.removesuffix("s") if len(name) > 3 or name == "hrs" else name

    @property
    def time(self) -> str:
        """Return the label for times and periods."""
        return "snapshots" if self.name is None else self.name

    @property
    def rate(self) -> str:
        """Return the label for growth rates, such as 1/s."""
        if not self.singular:
            return ""
        return f"1/{self.singular}" if self.singular.isalnum() else f"1/({self.singular})"

    @property
    def frequency(self) -> str:
        """Return the label for frequencies: Hz for seconds, and otherwise that of rates."""
        return "Hz" if _SECONDS.get(self.singular.lower()) == 1 else self.rate

    @property
    def per(self) -> str:
        """Return the words that follow a rate in a sentence, such as " per day"."""
        return f" per {self.singular}" if self.name else ""

    def for_periods(self, periods: Iterable[float]) -> Self:
        """Return years, days or hours if times are dates and the first period is that long."""
        period = next((abs(each) for each in periods if isfinite(each)), 0.0) * self.size
        seconds = _SECONDS.get(self.singular.lower(), 0.0) / self.size
        if self.calendar is None or not seconds:
            return self
        year = DAY * _DAYS_IN_A_YEAR.get(cf_calendar(self.calendar), 365.25)
        for name, length in ("years", year), ("days", DAY), ("hours", HOUR):
            if period * seconds >= _LEAST_PERIOD[name] * length:
                return type(self)(name, self.calendar, length / seconds)
        return self

    def frequency_text(self, frequency: float, digits: int = 4) -> str:
        """Format a frequency with its unit, and its period if a calendar has a unit for that."""
        text = f"{frequency:.{digits}g}" + (" Hz" if self.frequency == "Hz" else self.per)
        if frequency and (unit := self.for_periods([1 / frequency])) != self:
            text += f" (period {1 / abs(frequency) / unit.size:#.{min(digits, 3)}g}".rstrip(".")
            text += f" {unit.time})"
        return text
