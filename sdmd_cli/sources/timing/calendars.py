"""CF time units and calendars: times of different origins on one axis, with no digit lost."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.times import Times
from sdmd_cli.units import cf_calendar

EPOCH = "1970-01-01"
WALL_CLOCK_SECONDS = 60  # dates that are closer may only stamp the writing, as a camera's do
SAME_INSTANT = 1e-3  # in steps: two writers may round one time differently
CALENDAR_ALIASES = {
    "": "standard",
    "gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}
REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
# cftime passes over what it cannot parse at the end of a date (a bare hour, a zone such as -6:00,
# nanoseconds), so it is given only the day.
_DATE = re.compile(
    r"(?P<day>-?\d{1,5}-\d\d?-\d\d?)"
    r"(?:[ T_]+(?P<h>\d\d?)(?::(?P<m>\d\d?)(?::(?P<s>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[-+ ])(?P<zone_h>\d\d?):?(?P<zone_m>\d\d)?)?"
)
_SINCE = re.compile(r"\s+since\s+", re.IGNORECASE)
_NANOSECONDS = ("ns", "nanosecond", "nanoseconds")


def unit_of(times: Times) -> str:
    """Return the times' unit without its origin: "hours" for "hours since 1970-01-01"."""
    return _SINCE.split(times.units)[0].strip()


def is_duration(units: str) -> bool:
    """Tell whether units such as "hours" have a fixed length."""
    try:
        return bool(_seconds_in(units, "standard"))
    except ValueError:
        return False


def in_units_of(times: Times, reference: Times, label: str) -> Times:
    """Convert times to the units and origin of `reference`, or raise, naming `label`."""
    calendars = {_canonical_calendar(each) for each in (times, reference) if each.calendar}
    scale, shift = Fraction(1), Fraction(0)
    if times.units != reference.units or len(calendars) > 1:
        try:
            (unit, origin, kind), (new_unit, new_origin, new_kind) = map(
                _unit_and_origin, (times, reference)
            )
            if kind != new_kind:
                raise ValueError(kind)
        except ValueError:
            raise SdmdError(
                f"{label} gives its times in {_units_text(times)} but another array in "
                f"{_units_text(reference)}, and one cannot be converted to the other; correct the "
                "attributes, or give --dt if the snapshots are evenly spaced in the order of names"
            ) from None
        scale, shift = unit / new_unit, (origin - new_origin) / new_unit
    elif times.offset == reference.offset:
        return times
    shift += times.offset * scale - reference.offset
    values = times.values * scale.numerator / scale.denominator + float(shift)
    return replace(reference, values=values, origin=times.origin, resolution=times.resolution)


def comparable(times: Times, reference: Times, label: str) -> Array:
    """Return the values in the units of `reference`; as they are if either has no known unit."""
    try:
        return in_units_of(times, reference, label).values
    except SdmdError:
        if all(_SINCE.search(each.units) for each in (times, reference)):
            raise
    return times.values + float(times.offset - reference.offset)


def coincide(first: Times, second: Times) -> bool:
    """Tell whether two sets of times are the same instants, as far as both go."""
    ours, theirs = first.values[: len(second)], comparable(second, first, second.origin)
    slack = 2 * max(first.resolution, second.resolution) * np.abs(ours)
    if len(ours) > 1:
        step = np.median(np.abs(np.diff(ours)))
        slack = np.minimum(slack, step / 2) + SAME_INSTANT * step
    return not (np.abs(ours - theirs[: len(ours)]) > slack).any()


def valid_times(leads: Times, issued: Times) -> Times:
    """Turn a forecast's lead times into instants, given the one time at which it was issued."""
    try:
        (unit, _, _), (issue_unit, _, _) = _unit_and_origin(leads), _unit_and_origin(issued)
        origin = _SINCE.split(issued.units)[1]
        start = (issued.offset + Fraction(float(issued.values[0]))) * issue_unit / unit
    except (ValueError, IndexError, OverflowError):
        return leads
    units = f"{leads.units} since {origin}"
    return replace(leads, units=units, calendar=issued.calendar, offset=leads.offset + start)


def from_dates(dates: Sequence[str], origin: str, calendar: str) -> Times | None:
    """Parse text such as 2020-01-31_06:00:00 into hours; None if any is no date."""
    try:
        epoch, *seconds = (_date_in_seconds(date, calendar) for date in [EPOCH, *dates])
    except ValueError:
        return None
    values = np.array([float((each - seconds[0]) / 3600) for each in seconds])
    is_weak = len(dates) > 1 and seconds[1] - seconds[0] < WALL_CLOCK_SECONDS
    start, units = (seconds[0] - epoch) / 3600, f"hours since {EPOCH}"
    return Times(values, origin, units=units, calendar=calendar, offset=start, is_weak=is_weak)


def decode_absolute_times(times: Times) -> Times:
    """Turn CDO's absolute times, where 20200131.5 is noon on 31 January, into days or months."""
    form, values = times.units.lower(), times.values
    if not re.fullmatch(r"(day as %y%m%d|month as %y%m)(\.%f)?", form):
        return times
    if not np.isfinite(values).all():
        return times
    whole = np.floor(values).astype(int)
    if form.startswith("month"):
        return replace(
            times, values=whole // 100 * 12 + (values - whole // 100 * 100), units="months"
        )
    try:
        days = [
            _day_number(f"{n // 10000}-{n // 100 % 100}-{n % 100}", times.calendar) for n in whole
        ]
    except ValueError as error:
        raise SdmdError(f"{times.origin} is in {times.units!r}, but {error}; correct it") from None
    count = np.array(days) - _day_number(EPOCH, times.calendar) + (values - whole)
    # The fraction of a day has only the digits that the date leaves.
    resolution = times.resolution * np.abs(values).max() / max(np.abs(count).max(), 1)
    return replace(times, values=count, units=f"days since {EPOCH}", resolution=resolution)


def _canonical_calendar(times: Times) -> str:
    name = cf_calendar(times.calendar)
    return CALENDAR_ALIASES.get(name, name)


def _units_text(times: Times) -> str:
    return repr(times.units) + (f" ({times.calendar})" if times.calendar else "")


def _unit_and_origin(times: Times) -> tuple[Fraction, Fraction, str]:
    """Return the unit and the origin in seconds, and a word that comparable calendars share."""
    unit, *date = _SINCE.split(times.units.strip(), maxsplit=1)
    calendar = _canonical_calendar(times)
    if not date:
        return _seconds_in(unit, calendar), Fraction(0), ""
    kind = "real" if calendar in REAL_CALENDARS else calendar
    return _seconds_in(unit, calendar), _date_in_seconds(date[0], calendar), kind


@lru_cache(16)
def _seconds_in(unit: str, calendar: str) -> Fraction:
    import cftime

    if unit.lower() in _NANOSECONDS:
        return Fraction(1, 10**9)
    start, end = cftime.num2date([0, 1], f"{unit} since {EPOCH}", calendar)
    return Fraction((end - start) // (end - start).resolution, 10**6)


def _date_in_seconds(date: str, calendar: str) -> Fraction:
    """Return a date's seconds from day number 0, in UTC; raise ValueError if it is no date."""
    if not (match := _DATE.fullmatch(date.strip())):
        raise ValueError(date)
    hour, minute, second, zone_hour, zone_minute = (
        Fraction(part or 0) for part in match.group("h", "m", "s", "zone_h", "zone_m")
    )
    zone = (60 * zone_hour + zone_minute) * (-1 if match["sign"] == "-" else 1)
    return 60 * (60 * (24 * _day_number(match["day"], calendar) + hour) + minute - zone) + second


@lru_cache(64)
def _day_number(date: str, calendar: str) -> int:
    """Return a date's Julian day number, which is the same in all calendars of the real world."""
    import cftime

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)  # of years before 1
        day = cftime.num2date(0, f"days since {date}", cf_calendar(calendar) or "standard")
        return int(day.toordinal())
