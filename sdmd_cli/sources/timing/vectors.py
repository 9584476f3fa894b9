"""A stored variable as times, whether it holds numbers or dates as text."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note
from sdmd_cli.sources.conventions import TIME_FILE_NAMES, TIME_NAMES
from sdmd_cli.sources.formats.boxes import UnwrittenError
from sdmd_cli.sources.formats.lookup import find_array, split_location
from sdmd_cli.sources.formats.open_files import OpenFiles, read_whole
from sdmd_cli.sources.formats.reader import ArrayRef, StoredField
from sdmd_cli.sources.formats.table import directory_format
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import without_extension
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.times import LARGE_INTEGER, Times, stored_times
from sdmd_cli.sources.timing.calendars import decode_absolute_times, from_dates

MAX_TIMES = 10**8  # more than any record has, so a longer array is no vector of times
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
    return _count_times(variable) > FEW_TIMES and _count_times(variable) not in counts


def _count_times(variable: Variable) -> int:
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
    count = _count_times(variable)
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
    return decode_absolute_times(stored_times(values, origin, variable.dtype, units, calendar))


def _all_values(variable: Variable) -> Array:
    """Read a whole vector of times, unpacked; integers too large for doubles stay exact."""
    try:
        values = read_whole(variable)
    except UnwrittenError:
        # Zeros or fill values follow the last time written, and show as a step back.
        values = variable.values()
    if variable.numeric_type().kind in "iu" and np.abs(values).max() > LARGE_INTEGER:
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


def with_times(
    refs: Sequence[ArrayRef], times: Times, options: ReadOptions
) -> list[ArrayRef] | None:
    """Deal out the times, one for each array or along an axis of all; None if they fit neither way.

    A crash, or PDEBench, can leave one time too many.
    """
    first = refs[0]
    ndim = len(first.shape)
    given = options.time_axis if options.time_axis is not None else first.time_axis
    has_axis = given is not None or options.trajectories or options.trajectory_axis is not None
    if any(len(ref.shape) != ndim for ref in refs):
        return None
    axes = [axis for axis in range(ndim) if given is None or given in (axis, axis - ndim)]
    if options.trajectory_axis is not None:
        axes = [axis for axis in axes if options.trajectory_axis not in (axis, axis - ndim)]
    lengths = [sum(ref.shape[axis] for ref in refs) for axis in axes]
    for count in len(times), len(times) - 1:
        if count == len(refs) > 1 and not has_axis:
            return [replace(ref, times=times.part(i, i + 1)) for i, ref in enumerate(refs)]
        if count in lengths:
            axis = axes[lengths.index(count)]
            rivals = sum(len(times) - length in (0, 1) for length in lengths) > 1
            ends = np.cumsum([ref.shape[axis] for ref in refs])
            return [
                replace(
                    ref,
                    time_axis=axis,
                    axis_is_guessed=given is None and (rivals or axis > 0),
                    times=times.part(end - ref.shape[axis], end),
                )
                for ref, end in zip(refs, ends, strict=True)
            ]
    return None


def is_time_file(path: str) -> bool:
    """Tell whether a file has a usual name of times, such as t.npy."""
    return without_extension(path.rpartition("/")[2]) in TIME_FILE_NAMES


def names_a_file(times: str | None) -> bool:
    """Tell whether the value of --times is a file, and not a dataset within the inputs."""
    if times is None:
        return False
    path, _ = split_location(times)
    return directory_format(path) is not None if Path(path).is_dir() else Path(path).is_file()


def attach_time_file(stored: StoredField, options: ReadOptions) -> StoredField:
    """Give a field the times in the file of --times, or else in a t.npy beside NPY snapshots."""
    first = stored.refs[0]
    given = options.times
    if given and not names_a_file(given):
        if not first.reader.has_names or first.is_snapshot:
            raise SdmdError(f"--times {given}: no such file, and {first.path} has no such dataset")
        return stored
    if not given and (first.reader.has_names or first.times):
        return stored
    beside = [str(Path(first.path).with_name(f"{name}.npy")) for name in TIME_FILE_NAMES]
    path = given or next((each for each in beside if Path(each).is_file()), None)
    if path is None or Path(path) == Path(first.path):
        return stored
    try:
        refs = _with_times_from(path, stored.refs, options)
    except SdmdError as error:
        if given:
            raise
        return replace(stored, notes=[*stored.notes, Note(f"{error}; they are not used")])
    files = [*stored.other_files, split_location(path)[0]]
    return replace(stored, refs=refs, other_files=files)


def _with_times_from(text: str, refs: list[ArrayRef], options: ReadOptions) -> list[ArrayRef]:
    """Return the arrays with the times in FILE[:DATASET], and raise if those do not fit."""
    ref = find_array(text, TIME_NAMES)
    variable = OpenFiles().variable(ref)
    count = variable.size
    if not cannot_fit(variable, fitting_counts(refs)):
        if (times := read_times(variable, ref.label, options.memory)) is None:
            raise SdmdError(f"{ref.label}, of shape {ref.shape}, is not a vector of times")
        if timed := with_times(refs, times, options):
            return timed
        count = len(times)
    raise SdmdError(
        f"the {count} times in {text} match neither the number of arrays, {len(refs)}, nor an "
        f"axis of {refs[0].label}, of shape {refs[0].shape}"
    )
