"""Whether arrays of one shape have their points in one order, by their dimensions' names and
coordinates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Literal, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, system_errno
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.formats.open_files import read_whole
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import leaf
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import RectilinearGrid
from sdmd_cli.space.labels import Dimension

MAX_POSITIONS = 1 << 20
REORDER = "with xarray's transpose and reindex_like, for example"
_MADE_UP = re.compile(r"(phony_)?dim_?\d+")  # by a library, for each array anew
_UNIT_SPELLINGS = {
    r"kelvin|deg(rees?)?_?k": "k",
    r"(deg(rees?)?_?|°)?celsius|(deg(rees?)?_?|°)c": "°c",
}
_UNIT_SPELLINGS |= {r"met(er|re)s?": "m", r"sec(ond)?s?": "s"}


class NamedAxis(NamedTuple):
    name: str = ""
    positions: Array | None = None  # numbers, or text
    units: str = ""


@dataclass(frozen=True, eq=False)
class Signature:
    """What an array says of its units and its axes."""

    units: str
    axes: Sequence[NamedAxis]


class Difference(NamedTuple):
    text: str  # of the second array, as in "has lat in another order"
    kind: Literal["reordered", "rolled", "other"]


def axes_of(variable: Variable, not_space: Sequence[int | None] = ()) -> list[NamedAxis]:
    axes = []
    for number, (scales, name) in enumerate(
        zip_longest(variable.scales(), variable.dimension_names(), fillvalue="")
    ):
        axis = NamedAxis(str(name))
        if len(scales) == 1 and isinstance(scale := scales[0], Variable):
            axis = NamedAxis(leaf(scale.name))
            if not scale.is_placeholder():
                is_wanted = number not in not_space and 1 < variable.shape[number] <= MAX_POSITIONS
                positions = _positions(scale, variable.shape[number]) if is_wanted else None
                axis = NamedAxis(scale.title(), positions, scale.text("units"))
        axes.append(axis._replace(name="") if _MADE_UP.fullmatch(axis.name) else axis)
    return axes


def axes_of_field(field: Field) -> list[NamedAxis]:
    """As far as a run keeps them."""
    count = len(field.shape)
    along = field.geometry.axes if isinstance(field.geometry, RectilinearGrid) else ()
    known = {at: np.array(axis.values) for at, axis in enumerate(along) if axis}
    return [
        NamedAxis(_MADE_UP.sub("", about.name), known.get(at), about.units)
        for at, about in enumerate(field.labels.dimensions or [Dimension()] * count)
    ]


def difference(first: Sequence[NamedAxis], second: Sequence[NamedAxis]) -> Difference | None:
    """Of several, the gravest."""
    ours, theirs = (", ".join(axis.name for axis in axes) for axes in (first, second))
    if ours != theirs and all(axis.name for axis in first):
        if sorted(axis.name for axis in first) == sorted(axis.name for axis in second):
            return Difference(f"has the dimensions ({theirs}) in place of ({ours})", "reordered")
    found = [each for pair in zip(first, second, strict=False) if (each := _along_one(*pair))]
    return min(found, key=lambda d: ("reordered", "rolled", "other").index(d.kind), default=None)


def require_alike(label: str, first: Signature, other: str, second: Signature) -> dict[str, Note]:
    """Raises for the same points in another order. The rest are warnings, by their kind: a window
    may move with a wave, also around a periodic domain."""
    notes: dict[str, Note] = {}
    if found := difference(first.axes, second.axes):
        text = f"{other} {found.text}, unlike {label}"
        if found.kind == "reordered":
            raise SdmdError(
                f"{text}, so values would meet at the wrong points; write them alike, {REORDER}"
            )
        notes[found.kind] = WarningNote(
            f"{text}. Points are matched by their indices, which is right only if the window is "
            "meant to move"
        )
    if first.units and second.units and _spelled(first.units) != _spelled(second.units):
        text = f"{other} is in {second.units}, and {label} in {first.units}"
        notes["units"] = WarningNote(f"{text}; sdmd does not convert them")
    return notes


def require_like_fields(
    label: str, first: Sequence[Field], other: str, second: Sequence[Field]
) -> list[Note]:
    notes: dict[str, Note] = {}
    for pair in zip(first, second, strict=True):
        ours, theirs = (Signature(each.labels.units, axes_of_field(each)) for each in pair)
        notes |= require_alike(label, ours, other, theirs)
    return list(notes.values())


def are_same(axis: NamedAxis, positions: Array, steps: float = 0.01) -> bool:
    """To single precision or to so many `steps`, and for longitudes around the globe."""
    own = axis.positions
    if own is None or own.shape != positions.shape or own.dtype.kind != positions.dtype.kind:
        return False
    if np.array_equal(own, positions, equal_nan=own.dtype.kind == "f"):
        return True
    if own.dtype.kind != "f" or not np.array_equal(
        known := np.isfinite(own), np.isfinite(positions)
    ):
        return False
    own, positions = own[known], positions[known]
    gaps = (own - positions + 180) % 360 - 180 if _is_longitude(axis) else own - positions
    slack = 2e-7 * np.abs(own).max(initial=0)
    if len(spacings := np.diff(np.unique(own))):
        slack = max(steps * spacings.min(), min(slack, spacings.min() / 2))
    return bool(np.abs(gaps).max(initial=0) <= slack)


def _along_one(a: NamedAxis, b: NamedAxis) -> Difference | None:
    if a.positions is None or b.positions is None or are_same(a, b.positions):
        return None
    name, b = b.name or a.name or "an axis", b._replace(name=a.name, units=a.units)
    assert b.positions is not None
    ours, theirs = _wrapped(a), _wrapped(b)
    if not are_same(a._replace(positions=np.sort(ours)), np.sort(theirs)):
        return Difference(f"has other values of {name}", "other")
    shift = int(np.argsort(ours)[0] - np.argsort(theirs)[0])
    if len(b.positions) > 2 and are_same(a, np.roll(b.positions, shift)):
        return Difference(f"has {name} rolled by {-shift % len(b.positions)} places", "rolled")
    return Difference(f"has {name} in another order", "reordered")


def _spelled(units: str) -> str:
    """Alike for m/s, m s-1 and meter second**-1."""
    text = re.sub(r"/\s*([a-zA-Z]+)[*^]*(\d*)", lambda m: f" {m[1]}-{m[2] or 1}", units)
    text = re.sub(r"[\s.*^]", "", text).lower()
    for spellings, one in _UNIT_SPELLINGS.items():
        text = re.sub(spellings, one, text)
    return text


def _positions(scale: Variable, length: int) -> Array | None:
    try:
        if scale.is_real and scale.shape == (length,):
            return read_whole(scale)
        if not scale.is_real and len(texts := scale.texts() or []) == length:
            return np.array(texts)
    except SdmdError as error:
        if system_errno(error):
            raise
    return None


def _wrapped(axis: NamedAxis) -> Array:
    assert axis.positions is not None
    return axis.positions % 360 if _is_longitude(axis) else axis.positions


def _is_longitude(axis: NamedAxis) -> bool:
    is_named = axis.name.lower() in ("lon", "longitude") or axis.units.endswith("east")
    return is_named and axis.positions is not None and axis.positions.dtype.kind == "f"
