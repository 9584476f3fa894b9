"""--window and --drop: which of a run's snapshots to solve with."""

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import UsageError
from sdmd_cli.solving import SolveOptions, drop_text


def selected(numbers: Array, options: SolveOptions, step: int = 1, ends: bool = True) -> Array:
    """A mask over the snapshots with these rising numbers. Unless the record `ends` with them,
    what lies beyond is no error."""
    low, high = int(numbers[0]), int(numbers[-1])
    record = f"the record has the snapshots {low} to {high}" + f" in steps of {step}" * (step > 1)

    def within(flag: str, start: int | None, stop: int | None) -> Array:
        first, end = low if start is None else start, high + 1 if stop is None else stop
        inside = (numbers >= first) & (numbers < end)
        if first < low or (ends and (end > high + step or not inside.any())):
            raise UsageError(
                f"{flag} {drop_text([(start, stop)])} is outside the record: {record}; choose "
                "among "
                f"them (A:B leaves B out, so all of them are {low}:{high + 1})"
            )
        return np.asarray(inside)

    wanted = within("--window", *options.window)
    for start, stop in options.drop:
        wanted &= ~within("--drop", start, stop)
    if ends and not wanted.any():
        raise UsageError("--drop leaves no snapshot; drop fewer, or widen --window")
    return wanted
