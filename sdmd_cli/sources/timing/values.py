"""A stored variable as times, whether it holds numbers or dates as text."""

from collections.abc import Sequence

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import UnwrittenError
from sdmd_cli.sources.formats.open_files import OpenFiles, read_whole
from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.times import Times, stored_times
from sdmd_cli.sources.timing.calendars import decoded, from_dates

MAX_TIMES = 10**8
# So few take little memory even as text, and are read without asking whether they can be used.
FEW_TIMES = 100_000
# With the copies that finding dt and the gaps takes.
BYTES_A_TIME = 64


def fitting_counts(refs: Sequence[ArrayRef]) -> frozenset[int]:
    """Return every number of times that could go with these arrays, or with one of them."""
    shapes = [ref.shape for ref in refs]
    totals = map(sum, zip(*shapes, strict=False))
    lengths = {len(refs), *totals, *(length for shape in shapes for length in shape)}
    return frozenset(lengths | {length + 1 for length in lengths})


def cannot_fit(variable: Variable, counts: frozenset[int]) -> bool:
    """Return whether a long array is known by its size alone to be none of these many times."""
    return _length(variable) > FEW_TIMES and _length(variable) not in counts


def _length(variable: Variable) -> int:
    """Return its number of times. A matrix of characters has one a row, and other matrices none."""
    if not variable.is_real:
        return variable.shape[0] if variable.shape else 1
    return variable.size if variable.size == max(variable.shape, default=1) else 0


def read_times(
    variable: Variable,
    origin: str,
    memory: int | None,
    units: str = "",
    calendar: str = "",
    first: int | None = None,
) -> Times | None:
    """Return the times, or only the `first` of them; None if it is no vector of times.

    `units` and `calendar` serve if it has none of its own.
    """
    units, calendar = variable.text("units") or units, variable.text("calendar") or calendar
    count = _length(variable)
    if variable.is_placeholder() or not count or not 0 < variable.size <= MAX_TIMES:
        return None
    if first is not None and variable.is_real:  # text cannot be read in part
        count = min(first, count)
    if memory and count > FEW_TIMES and count * BYTES_A_TIME > memory:
        raise SdmdError(
            f"{origin} has {count:,} times, which do not fit in memory; give a --memory above "
            f"{count * BYTES_A_TIME >> 20}M, or split the archive and merge the runs"
        )
    if not variable.is_real:
        dates = variable.texts()
        return from_dates(dates, origin, calendar) if dates else None
    values = _all_values(variable) if count == variable.size else _first_values(variable, count)
    return decoded(stored_times(values, origin, variable.dtype, units=units, calendar=calendar))


def _all_values(variable: Variable) -> Array:
    try:
        values = read_whole(variable)
    except UnwrittenError:
        # Zeros or fill values follow the last time written, and show as a step back.
        values = variable.values()
    if variable.numeric_type().kind in "iu" and np.abs(values).max() > 2**52:
        exact = variable.values()
        values = exact if np.array_equal(exact.astype(float), values) else values
    return values


def _first_values(variable: Variable, count: int) -> Array:
    """Read the start of a vector, with NaN for what was never written."""
    box = tuple(range(count if length > 1 else 1) for length in variable.shape)
    values = np.full(tuple(map(len, box)), np.nan)
    try:
        array, packing = OpenFiles(accept_fill=True).open_variable(variable)
        if count:
            array.read(box, values)
    except UnwrittenError as error:
        written = max(error.corner or [0])
        values = np.full(count, np.nan)
        if 0 < written < count:
            values[:written] = _first_values(variable, written)
        return values
    packing.unpack(values)
    return values.ravel()
