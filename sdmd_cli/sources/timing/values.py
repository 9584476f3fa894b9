"""A stored variable as times, whether it holds numbers or dates as text."""

import numpy as np

from sdmd_cli.sources.formats.boxes import UnwrittenError
from sdmd_cli.sources.formats.open_files import read_whole
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.times import Times, stored_times
from sdmd_cli.sources.timing.calendars import decoded, from_dates

MAX_TIMES = 10**8


def read_times(
    variable: Variable, origin: str, units: str = "", calendar: str = ""
) -> Times | None:
    """None if it is no vector of times. `units` and `calendar` serve if it has none of its own."""
    units, calendar = variable.text("units") or units, variable.text("calendar") or calendar
    if variable.is_placeholder() or not 0 < variable.size <= MAX_TIMES:
        return None
    if not variable.is_real:
        dates = variable.texts()
        return from_dates(dates, origin, calendar) if dates else None
    if variable.size != max(variable.shape, default=1):
        return None
    try:
        values = read_whole(variable)
    except UnwrittenError:
        # Zeros or fill values follow the last time written, and show as a step back.
        values = variable.values()
    if variable.numeric_type().kind in "iu" and np.abs(values).max() > 2**52:
        exact = variable.values()
        values = exact if np.array_equal(exact.astype(float), values) else values
    return decoded(stored_times(values, origin, variable.dtype, units=units, calendar=calendar))
