"""Warnings for arrays that are probably not laid out as the call takes them."""

import warnings
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.api.arrays import Snapshots, leaves_its_range
from sdmd_cli.api.libraries import dimension_names
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdWarning
from sdmd_cli.notes import Note
from sdmd_cli.sources.conventions import AXIS_NAMES, TIME_NAMES

# With fewer columns, a tall matrix is more likely from probes than a short record from PyDMD.
FEWEST_STEPS = 10
SAMPLED_ROWS, SAMPLED_COLUMNS = 2048, 64
# Two snapshots differ by so much of their spread: by more than rounding, and by less than chance.
LIKENESS = 1e-6, 0.7


class Warner(Console):
    """What a command would note goes to Python's warnings."""

    def __init__(self) -> None:
        super().__init__(quiet=True)

    def tell(self, note: Note) -> None:
        warnings.warn(note.text, SdmdWarning, stacklevel=5)


def warning_of_layout(array: Any, shape: tuple[int, ...], delays: int, call: str) -> str:
    """Return a warning if a record's first array looks as if time were not its first axis."""
    taken = f"an array of shape {shape} is taken as {shape[0]} snapshots"
    names = [name.lower() for name in dimension_names(array)]
    if times := [axis for axis, name in enumerate(names) if name in TIME_NAMES]:
        axis = times[0]
        way_out = f"use fit(X, time_axis={axis})"
        return f"{taken}, but its axis {axis} is time; {way_out}" if axis else ""
    if names and AXIS_NAMES.fullmatch(names[0]):
        way_out = "use fit(X, time_axis=…), or pass a lone snapshot as x[None]"
        return f"{taken}, but its axis 0 is {names[0]}; {way_out}"
    if len(shape) == 1 and shape[0] > 1 and not delays:
        return f"{taken} of one value; pass a lone snapshot as x[None], and a series with delays"
    if len(shape) == 2 and shape[0] > 2 * shape[1] >= 2 * FEWEST_STEPS:
        agree = "; if this is right, " + (
            "give time_axis=0" if call == "fit" else "use fit(X, time_axis=0), or shorter blocks"
        )
        pydmd = "With time last, as for PyDMD, use fit(X, time_axis=-1)"
        return f"{taken} of {shape[1]} points. {pydmd}{agree}"
    return ""


def warning_of_valid_range(array: Any, snapshots: Snapshots) -> str:
    """Return a warning if an xarray array has values outside the range in its attributes."""
    if not leaves_its_range(array, snapshots):
        return ""
    return (
        "values outside the array's valid_range, valid_min or valid_max are used as they are, "
        "since xarray keeps those attributes through unpacking and arithmetic. If the values are "
        "bad, mask them with X.where(…); if they are sound, delete the attribute from X.attrs"
    )


def sample_of(values: Array) -> Array:
    """Return a small part of a block, with a row for each snapshot, to compare with the next."""
    flat = values[:SAMPLED_ROWS].reshape(-1, prod(values.shape[1:]))
    columns = flat[:, :: max(flat.shape[1] // SAMPLED_COLUMNS, 1)]
    return np.asarray(np.nan_to_num(columns.astype(complex)))


def warning_of_lone_snapshots(first: Array, second: Array) -> str:
    """Return a warning if samples of the first two blocks look like two single snapshots.

    Those are alike row by row, while the last row of the one does not lead to the other's first.
    """
    if first.shape != second.shape or len(first) < 4:
        return ""
    spread = np.linalg.norm(first - first.mean(axis=0))
    usual_step = np.linalg.norm(np.diff(first, axis=0), axis=1).max()
    are_alike = LIKENESS[0] * spread < np.linalg.norm(second - first) < LIKENESS[1] * spread
    if not are_alike or np.linalg.norm(second[0] - first[-1]) <= usual_step:
        return ""
    return (
        f"each call seems to pass one snapshot, but its first axis is taken as {len(first)} steps "
        "of time; pass a lone snapshot as x[None]"
    )
