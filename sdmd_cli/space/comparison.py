"""Whether two arrays lie on the same points, by their dimensions' names and coordinates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.space.fields import Dimension, Field
from sdmd_cli.space.geometry import RectilinearGrid

HOW_TO_REORDER = "with xarray's transpose and reindex_like, for example"
MADE_UP_NAME = re.compile(r"(phony_)?dim_?\d+")  # by a library, for each array anew
# How far two positions may be apart, in grid spacings: on one grid, and on staggered ones.
SAME_GRID, STAGGERED_GRID = 0.01, 0.6
SINGLE_ROUNDING = 2e-7  # relative; two files may hold one grid in different precisions
_MOST_SERIOUS_FIRST = ("reordered", "rolled", "other")
_UNIT_SPELLINGS = {
    r"kelvin|deg(rees?)?_?k": "k",
    r"(deg(rees?)?_?|°)?celsius|(deg(rees?)?_?|°)c": "°c",
    r"met(er|re)s?": "m",
    r"sec(ond)?s?": "s",
}


class NamedAxis(NamedTuple):
    """A dimension and its coordinate, as far as they are known."""

    name: str = ""
    positions: Array | None = None  # floats, or text
    units: str = ""
    is_scattered: bool = False  # as a flattened 2-D latitude is, whose values have no spacing


@dataclass(frozen=True, eq=False)
class GridSignature:
    """What an array says of the units of its values, and of its axes."""

    units: str
    axes: Sequence[NamedAxis]


class Mismatch(NamedTuple):
    """How a second array's axes differ from a first one's."""

    text: str  # as in "has lat in another order"
    kind: Literal["reordered", "rolled", "other"]
    coordinate: str = ""  # empty if it is the dimensions that are in another order


def axes_of_field(field: Field) -> list[NamedAxis]:
    """Return a field's axes, with those coordinates that a run keeps."""
    along = field.geometry.axes if isinstance(field.geometry, RectilinearGrid) else ()
    known = {at: np.array(axis.values) for at, axis in enumerate(along) if axis}
    return [
        NamedAxis(MADE_UP_NAME.sub("", about.name), known.get(at), about.units)
        for at, about in enumerate(field.labels.dimensions or [Dimension()] * len(field.shape))
    ]


def worst_mismatch(first: Sequence[NamedAxis], second: Sequence[NamedAxis]) -> Mismatch | None:
    """Return the most serious mismatch between two sets of axes, or None."""
    ours, theirs = ([axis.name for axis in axes] for axes in (first, second))
    if ours != theirs and all(ours) and sorted(ours) == sorted(theirs):
        text = f"has the dimensions ({', '.join(theirs)}) in place of ({', '.join(ours)})"
        return Mismatch(text, "reordered")
    found = filter(None, map(axis_mismatch, first, second))
    return min(found, key=lambda each: _MOST_SERIOUS_FIRST.index(each.kind), default=None)


def axis_mismatch(first: NamedAxis, second: NamedAxis) -> Mismatch | None:
    """Return how the second axis's positions differ; None if they agree or either has none."""
    ours, theirs = first.positions, second.positions
    if ours is None or theirs is None or has_positions(first, theirs):
        return None
    name = second.name or first.name or "an axis"
    if _is_longitude(first) and theirs.dtype.kind == "f":
        ours, theirs = ours % 360, theirs % 360
    if not has_positions(first._replace(positions=np.sort(ours)), np.sort(theirs)):
        return Mismatch(f"has other values of {name}", "other", name)
    shift = int(np.argsort(ours)[0] - np.argsort(theirs)[0])
    if len(theirs) > 2 and has_positions(first, np.roll(theirs, shift)):
        return Mismatch(f"has {name} rolled by {-shift % len(theirs)} places", "rolled", name)
    return Mismatch(f"has {name} in another order", "reordered", name)


def has_positions(axis: NamedAxis, positions: Array, spacings: float = SAME_GRID) -> bool:
    """Return whether an axis has these positions, to single precision or to so many `spacings`.

    Longitudes that are 360° apart count as equal.
    """
    own = axis.positions
    if own is None or own.shape != positions.shape or own.dtype.kind != positions.dtype.kind:
        return False
    if np.array_equal(own, positions, equal_nan=own.dtype.kind == "f"):
        return True
    if own.dtype.kind != "f" or not np.array_equal(np.isfinite(own), np.isfinite(positions)):
        return False
    own, positions = own[np.isfinite(own)], positions[np.isfinite(own)]
    gaps = (own - positions + 180) % 360 - 180 if _is_longitude(axis) else own - positions
    slack = SINGLE_ROUNDING * np.abs(own).max(initial=0)
    if not axis.is_scattered and len(steps := np.diff(np.unique(own))):
        slack = max(spacings * steps.min(), min(slack, steps.min() / 2))
    return bool(np.abs(gaps).max(initial=0) <= slack)


def runs_backwards(axis: NamedAxis, positions: Array) -> bool:
    """Return whether the positions are the axis's in reverse, or are staggered against those."""
    return has_positions(axis, positions[::-1], STAGGERED_GRID)


def matching_axis(axis: NamedAxis, others: Sequence[NamedAxis]) -> int | None:
    """Return the index of the one axis of this name, or else of the one with these positions."""
    fitting = [at for at, each in enumerate(others) if axis.name and each.name == axis.name]
    fitting = fitting or [at for at, each in enumerate(others) if _share_positions(axis, each)]
    return fitting[0] if len(fitting) == 1 else None


def are_other_dimensions(first: NamedAxis, second: NamedAxis) -> bool:
    """Return whether two axes are both named, and agree neither in name nor in positions."""
    names_differ = bool(first.name and second.name) and first.name != second.name
    return names_differ and not _share_positions(first, second)


def units_differ(first: str, second: str) -> bool:
    """Return whether two units are both known, and differ in more than their spelling."""
    return bool(first and second) and _canonical_units(first) != _canonical_units(second)


def compare_grids(
    label: str, first: GridSignature, other: str, second: GridSignature
) -> dict[str, Note]:
    """Return warnings, by kind, of how two arrays differ; raise if only their points' order does.

    Other coordinates are no error, as a window may move with a wave, even around a periodic domain.
    """
    notes: dict[str, Note] = {}
    if found := worst_mismatch(first.axes, second.axes):
        text = f"{other} {found.text}, unlike {label}"
        if found.kind == "reordered":
            raise SdmdError(
                f"{text}, so values would meet at the wrong points; write them alike, "
                + HOW_TO_REORDER
            )
        notes[found.kind] = WarningNote(
            f"{text}. Points are matched by their indices, which is right only if the window is "
            "meant to move"
        )
    if units_differ(first.units, second.units):
        text = f"{other} is in {second.units}, and {label} in {first.units}"
        notes["units"] = WarningNote(f"{text}; sdmd does not convert them")
    return notes


def require_like_fields(
    label: str, first: Sequence[Field], other: str, second: Sequence[Field]
) -> list[Note]:
    """Apply `compare_grids` to two inputs field by field, and return one warning of each kind."""
    notes: dict[str, Note] = {}
    for pair in zip(first, second, strict=True):
        ours, theirs = (GridSignature(each.labels.units, axes_of_field(each)) for each in pair)
        notes |= compare_grids(label, ours, other, theirs)
    return list(notes.values())


def _share_positions(first: NamedAxis, second: NamedAxis) -> bool:
    """Return whether two axes have the same positions, forwards or backwards."""
    own = first.positions
    return own is not None and (has_positions(second, own) or has_positions(second, own[::-1]))


def _canonical_units(units: str) -> str:
    """Return one spelling for all of m/s, m s-1 and meter second**-1."""
    text = re.sub(r"/\s*([a-zA-Z]+)[*^]*(\d*)", lambda m: f" {m[1]}-{m[2] or 1}", units)
    text = re.sub(r"[\s.*^]", "", text).lower()
    for spellings, one in _UNIT_SPELLINGS.items():
        text = re.sub(spellings, one, text)
    return text


def _is_longitude(axis: NamedAxis) -> bool:
    is_named = axis.name.lower() in ("lon", "longitude") or axis.units.endswith("east")
    return is_named and axis.positions is not None and axis.positions.dtype.kind == "f"
