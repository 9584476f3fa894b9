"""The numbers by which users know a run's snapshots, and the options that go by them."""

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.solving import SolveOptions, drop_text


def snapshot_numbers(metadata: RunMetadata, count: int) -> Array:
    """Return each snapshot's number in its archive; a merge of several archives counts from 0."""
    if len({each.archive for each in metadata.merged}) > 1:
        return np.arange(count)
    reading = metadata.settings.reading
    spans = [(each.start, each.stop) for each in metadata.merged]
    spans = spans or [(metadata.position.start, metadata.number_in_archive(count + 1))]
    numbers = np.concatenate([np.arange(*span, reading.step) for span in spans])
    return np.repeat(numbers, 1 + reading.is_split)[:count]


def counted_times(metadata: RunMetadata, count: int) -> Array:
    """Return times from 0 in steps of dt, for when no stored ones apply. A merge's gaps count."""
    numbers, reading = snapshot_numbers(metadata, count), metadata.settings.reading
    is_numbered = len({each.archive for each in metadata.merged}) == 1 and not reading.pairs
    steps = (numbers - numbers[0]) / reading.step if is_numbered else np.arange(count)
    return np.asarray(steps * (metadata.dt or 1.0))


def wanted_snapshots(metadata: RunMetadata, count: int, total: int | None) -> Array:
    """Return which of the first `count` of `total` snapshots --window and --drop leave."""
    numbers = snapshot_numbers(metadata, max(total or 0, count))
    step = int(np.diff(numbers[:2]).max(initial=1))
    return _snapshot_mask(numbers, metadata.solving, step, ends=total is not None)[:count]


def control_by_position(metadata: RunMetadata, rows: Array, count: int, total: int | None) -> Array:
    """Return a row of inputs for each of the first `count` snapshots.

    The last acts on nothing, and may be missing. Rows that fit the whole archive are numbered as
    its snapshots are.
    """
    reading, whole = metadata.settings.reading, metadata.position.archive_length
    length = max(total or 0, count)
    is_numbered = reading.step == 1 and len({each.archive for each in metadata.merged}) < 2
    if reading.pairs and len(rows) == length // 2:
        positions = np.arange(length) // 2
    elif whole and is_numbered and whole - len(rows) in (0, 1) and not reading.is_split:
        positions = snapshot_numbers(metadata, length)
        if positions[0] and length - len(rows) in (0, 1):
            raise SdmdError(
                f"the {len(rows)} rows of --control {metadata.solving.control} could be the "
                f"archive's from snapshot 0, or the run's from {positions[0]}; give {whole} rows "
                f"for the first, or {length - 1} for the second"
            )
    elif length - len(rows) in (0, 1) or (total is None and len(rows) > length):
        positions = np.arange(length)
    else:
        fitting = f"{length // 2} (a row a pair)" if reading.pairs else f"{length - 1} or {length}"
        if whole and is_numbered and whole != length and not reading.pairs:
            fitting += f"; or for the whole archive, {whole - 1} or {whole}"
        raise SdmdError(
            f"--control {metadata.solving.control} has {len(rows)} rows, but the record has "
            f"{length} snapshots; give --control anew, with a row for each step: {fitting}"
        )
    return np.asarray(np.vstack([rows, np.zeros_like(rows[:1])])[positions[:count]])


def _snapshot_mask(
    numbers: Array, options: SolveOptions, step: int = 1, ends: bool = True
) -> Array:
    """Return which of these rising snapshot numbers --window and --drop leave. Unless the record
    `ends` with them, what lies beyond is no error."""
    low, high = int(numbers[0]), int(numbers[-1])
    record = f"the record has the snapshots {low} to {high}"
    if step > 1:
        record += f" in steps of {step}"

    def within(flag: str, start: int | None, stop: int | None) -> Array:
        first, end = low if start is None else start, high + 1 if stop is None else stop
        inside = (numbers >= first) & (numbers < end)
        if first < low or (ends and (end > high + step or not inside.any())):
            raise UsageError(
                f"{flag} {drop_text([(start, stop)])} is outside the record: {record}; choose "
                f"among them (A:B leaves B out, so all of them are {low}:{high + 1})"
            )
        return np.asarray(inside)

    wanted = within("--window", *options.window)
    for start, stop in options.drop:
        wanted &= ~within("--drop", start, stop)
    if ends and not wanted.any():
        raise UsageError("--drop leaves no snapshot; drop fewer, or widen --window")
    return wanted
