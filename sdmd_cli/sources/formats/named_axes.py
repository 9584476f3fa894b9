"""Whether arrays of one shape have their points in one order, by their dimensions' names and
coordinates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.geometry import RectilinearGrid
from sdmd_cli.labels import Dimension
from sdmd_cli.sources.formats.open_files import read_whole
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import leaf
from sdmd_cli.sources.protocol import Field

MAX_POSITIONS = 1 << 20
REORDER = "with xarray's transpose and reindex_like, for example"
_MADE_UP = re.compile(r"(phony_)?dim_?\d+")  # by a library, for each array anew


class NamedAxis(NamedTuple):
    name: str = ""
    positions: Array | None = None  # numbers, or text
    units: str = ""


class Difference(NamedTuple):
    text: str  # of the second array, as in "has lat in another order"
    is_reordering: bool  # so they are surely the same points, wrongly joined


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
    """Of several, a reordering."""
    ours, theirs = ([axis.name for axis in axes] for axes in (first, second))
    if ours != theirs and sorted(ours) == sorted(theirs) and all(ours):
        return Difference(
            f"has the dimensions ({', '.join(theirs)}), not ({', '.join(ours)})", True
        )
    found = None
    for a, b in zip(first, second, strict=False):
        if a.positions is None or b.positions is None or are_same(a, b.positions):
            continue
        name = b.name or a.name or "an axis"
        if are_same(a._replace(positions=_sorted(a)), _sorted(b._replace(units=a.units))):
            return Difference(f"has {name} in another order", True)
        found = found or Difference(f"has other values of {name}", False)
    return found


def between_fields(first: Sequence[Field], second: Sequence[Field]) -> Difference | None:
    pairs = (map(axes_of_field, pair) for pair in zip(first, second, strict=True))
    found = [each for pair in pairs if (each := difference(*pair))]
    return max(found, key=lambda each: each.is_reordering, default=None)


def are_same(axis: NamedAxis, positions: Array) -> bool:
    """To single precision and a hundredth of a step, and for longitudes around the globe."""
    own = axis.positions
    if own is None or own.shape != positions.shape or own.dtype.kind != positions.dtype.kind:
        return False
    if np.array_equal(own, positions, equal_nan=own.dtype.kind == "f"):
        return True
    if own.dtype.kind != "f" or not np.isfinite([own, positions]).all():
        return False
    gaps = (own - positions + 180) % 360 - 180 if _is_longitude(axis) else own - positions
    step = np.diff(np.sort(own)).min(initial=np.ptp(own))
    return bool(np.abs(gaps).max() <= max(step / 100, min(2e-7 * np.abs(own).max(), step / 2)))


def _positions(scale: Variable, length: int) -> Array | None:
    with suppress(SdmdError):
        if scale.is_real and scale.shape == (length,):
            return read_whole(scale)
        if not scale.is_real and len(texts := scale.texts() or []) == length:
            return np.array(texts)
    return None


def _sorted(axis: NamedAxis) -> Array:
    assert axis.positions is not None
    return np.sort(axis.positions % 360 if _is_longitude(axis) else axis.positions)


def _is_longitude(axis: NamedAxis) -> bool:
    is_named = axis.name.lower() in ("lon", "longitude") or axis.units.endswith("east")
    return is_named and axis.positions is not None and axis.positions.dtype.kind == "f"
