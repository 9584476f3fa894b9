"""CF time units, as far as is needed to put files with different origins on one axis."""

import re
from dataclasses import replace
from datetime import date

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.refs import Times

_SINCE = re.compile(
    r"(\w+)\s+since\s+(\d{1,4})-(\d\d?)-(\d\d?)"
    r"(?:[ T]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?\s*(?:Z|UTC|\+0?0:?(?:00)?)?"
)
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SECONDS_BY_PREFIX = {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}


def unit_of(times: Times) -> str:
    """'hours since 1970-01-01' gives 'hours'."""
    return times.units.split(" since ")[0].strip()


def in_units_of(times: Times, reference: Times, label: str) -> Times:
    if times.units == reference.units:
        return times
    try:
        (scale, origin), (new_scale, new_origin) = _parse(times), _parse(reference)
    except (ValueError, KeyError):
        raise SdmdError(
            f"{label} gives its times in {times.units!r} but an earlier file in "
            f"{reference.units!r}, and one cannot be converted to the other; "
            "give --dt to go by the file names instead"
        ) from None
    values = (times.values * scale + (origin - new_origin)) / new_scale
    return replace(times, values=values, units=reference.units)


def _parse(times: Times) -> tuple[float, float]:
    """The seconds in a unit, and the origin in seconds."""
    match = _SINCE.fullmatch(times.units)
    if not match:
        raise ValueError(times.units)
    year, month, day = map(int, match.group(2, 3, 4))
    hour, minute, second = (float(part or 0) for part in match.group(5, 6, 7))
    days = _day_number(times.calendar.lower() or "standard", year, month, day)
    scale = (_SECONDS | _SECONDS_BY_PREFIX)[match[1].lower().removesuffix("s")]
    return scale, days * 86400 + hour * 3600 + minute * 60 + second


def _day_number(calendar: str, year: int, month: int, day: int) -> int:
    if calendar == "360_day":
        return 360 * year + 30 * month + day
    if calendar in ("noleap", "365_day"):
        return 365 * year + date(1, month, day).toordinal()
    if calendar in ("all_leap", "366_day"):
        return 366 * year + date(4, month, day).toordinal()
    # The standard calendar is Julian before October 1582.
    if calendar == "proleptic_gregorian" or (calendar in ("standard", "gregorian") and year > 1582):
        return date(year, month, day).toordinal()
    raise ValueError(calendar)
