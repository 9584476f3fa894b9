"""The solving options as Python values."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from os import PathLike
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from sdmd_cli.analysis.opening import change_solving
from sdmd_cli.analysis.spod import Band, SpodOptions
from sdmd_cli.api.arguments import as_number, choice, count, flag, is_integer, positive
from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.core.solve.spod import SHORTEST_SEGMENT
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.solving import AMPLITUDES, METHODS, TAPERS, Overrides, Span, parse_drop, parse_window
from sdmd_cli.units import LARGEST_DT, SMALLEST_DT

Stretch = tuple[int | None, int | None] | slice | range | str


class Solving(TypedDict, total=False):
    """As the command's options of these names. Those left out are the run's."""

    dt: float | str | None
    energy: float | None
    method: str
    center: bool
    exact: bool
    delays: int
    window: Stretch
    drop: Iterable[int | Stretch] | int | str
    amplitudes: str
    control: ArrayLike | str | PathLike[str]


def applied(
    metadata: RunMetadata, control: Array | None, rank: Any, options: Solving
) -> tuple[RunMetadata, Array | None]:
    """Return a copy of the metadata with these options, and the rows of its control."""
    if unknown := options.keys() - Solving.__annotations__.keys():
        known = ", ".join(["rank", *Solving.__annotations__])
        raise TypeError(f"there is no solving option {min(unknown)!r}; there are {known}")
    asked = {"rank": rank, **options}
    overrides = {name: _plain(name, value) for name, value in asked.items() if value is not None}
    metadata, given = replace(metadata), overrides.pop("control", None)
    if given is None or isinstance(given, str | PathLike):
        return metadata, change_solving(
            metadata, Overrides(**overrides, control=None if given is None else str(given)), control
        )
    change_solving(metadata, Overrides(**overrides), None)
    metadata.solving = replace(metadata.solving, control="the array")
    return metadata, _control_rows(given)


def spod_options(segment: Any, at: Any, leading: Any, taper: Any, overlap: Any) -> SpodOptions:
    """Check the arguments of `DMDResult.spod`, and return them as the command has them."""
    if segment is not None:
        segment = count("segment", segment, SHORTEST_SEGMENT, "a number of snapshots from 4 up")
    if not 0 <= as_number(overlap) < 1:
        raise UsageError(f"overlap must be a fraction from 0 to below 1, not {overlap!r}")
    at = slice(None) if isinstance(at, str) and at == "all" else at
    wanted: list[float | Band] = []
    for each in [] if at is None else at if np.iterable(at) else [at]:
        if isinstance(each, slice):
            ends = (
                (-inf if each.start is None else each.start),
                (inf if each.stop is None else each.stop),
            )
            wanted.append((as_number(ends[0]), as_number(ends[1])))
        else:
            wanted.append(as_number(each))
    if any(np.isnan(each).any() for each in wanted):
        raise UsageError(f"at must be frequencies, a slice(low, high) or 'all', not {at!r}")
    leading = count("leading", leading, 1, "a positive integer")
    taper = choice("taper", taper, list(TAPERS))
    return SpodOptions(segment, taper, float(overlap), tuple(wanted), leading)


def _plain(name: str, value: Any) -> Any:
    """Check a solving option's value, and return it as the command line would give it."""
    match name:
        case "rank":
            return _rank(value)
        case "dt":
            dt = positive(
                name, value, 'a positive number, such as dt / np.timedelta64(1, "D") for days'
            )
            if not SMALLEST_DT <= dt <= LARGEST_DT:
                raise UsageError(f"dt must be from {SMALLEST_DT:g} to {LARGEST_DT:g}, not {dt:g}")
            return dt
        case "energy":
            return positive(name, value, "a fraction above 0 and up to 1")
        case "method" | "amplitudes":
            return choice(name, value, METHODS if name == "method" else AMPLITUDES)
        case "center" | "exact":
            return flag(name, value)
        case "delays":
            if not is_integer(value) or value < 0:
                raise UsageError(f"delays must be an integer, 0 or more, not {value!r}")
            return int(value)
        case "window":
            return _span(name, value)
        case "drop":
            return _spans(value)
    return value


def _rank(rank: Any) -> int | str:
    """Check a rank; a refusal translates the values that PyDMD's svd_rank takes."""
    if is_integer(rank) and rank > 0:
        return int(rank)
    if isinstance(rank, str) and rank in ("auto", "all"):
        return rank
    way_out = ""
    if is_integer(rank) and rank == -1:
        way_out = '; to keep every direction, use rank="all"'
    elif is_integer(rank) and rank == 0:
        way_out = '; to have it chosen, use rank="auto"'
    elif isinstance(rank, float | np.floating) and 0 < rank < 1:
        way_out = f"; to keep that fraction of the energy, use energy={rank!s}"
    raise UsageError(f"rank must be a positive integer, 'auto' or 'all', not {rank!r}{way_out}")


def _span(name: str, stretch: Any) -> Span:
    """Return a pair, slice, range or text as the span of the option `name`."""
    try:
        if isinstance(stretch, slice | range):
            stretch = (stretch.start, stretch.stop) if stretch.step in (None, 1) else ()
        if not isinstance(stretch, str):
            stretch = ":".join("" if end is None else str(end) for end in stretch)
        return parse_window(stretch)
    except (ValueError, TypeError):
        raise UsageError(
            f"{name} takes (start, stop), with start before stop, neither negative, and None for "
            "an end of the record"
        ) from None


def _spans(drop: Any) -> tuple[Span, ...]:
    """Return the snapshots and stretches of `drop` as spans."""
    if isinstance(drop, str):
        try:
            return parse_drop(drop)
        except ValueError as error:
            raise UsageError(f"drop={drop!r}: {error}") from None
    items = drop if np.iterable(drop) else [drop]
    return tuple(
        _span("drop", (each, int(each) + 1) if is_integer(each) else each) for each in items
    )


def _control_rows(given: ArrayLike) -> Array:
    """Check control inputs, and return them with a row for each step."""
    try:
        rows = np.asarray(given)
    except ValueError:  # its rows differ in length
        rows = np.empty(0)
    if rows.dtype.kind not in "biufc" or rows.ndim not in (1, 2) or not rows.size:
        raise SdmdError("control must be numbers, with a row for each step and a column an input")
    if np.ma.is_masked(given) or not np.isfinite(rows).all():
        raise SdmdError("control has missing or infinite values; fill them in")
    return rows.astype(working_dtype(rows.dtype)).reshape(len(rows), -1)
