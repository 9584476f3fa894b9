"""How a mask or weights lie on a field: by the names of their dimensions, or else by shape."""

from dataclasses import dataclass
from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.named_axes import (
    REORDER,
    NamedAxis,
    are_same,
    axes_of,
    axes_of_field,
    difference,
)
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.refs import ArrayRef
from sdmd_cli.sources.protocol import Field
from sdmd_cli.sources.selection import Index, resolve_selection, shape_of

Axes = list[int | None]  # for each of the array's, the field's axis that it runs along


@dataclass(frozen=True)
class Alignment:
    selection: Index  # of the array's positions, along the field's axes
    axes: Axes

    def index(self, wanted: Index) -> Index:
        """Into the array, for a part of the selection."""
        return tuple(0 if axis is None else wanted[axis] for axis in self.axes)

    def spread(self, values: Array, wanted: Index) -> Array:
        """What `index` gave, in the shape of that part."""
        kept = [a for a in self.axes if a is not None and isinstance(wanted[a], range)]
        shape = [len(p) if a in kept else 1 for a, p in enumerate(wanted) if isinstance(p, range)]
        return np.broadcast_to(values.transpose(np.argsort(kept)).reshape(shape), shape_of(wanted))


def align(option: str, ref: ArrayRef, field: Field, select: str | None) -> Alignment:
    """The array fits the snapshot before or after --select. Without names, it is spread over the
    leading axes that it lacks, as in NumPy, or else over the trailing ones, such as components."""
    own, fits = axes_of(OpenFiles().variable(ref)), []
    stored = field.unselected or Field(field.name, field.stored_shape, field.stored_shape)
    for like, text in [(stored if select else field, select), (field, None)]:
        shape, theirs = like.shape, axes_of_field(like)
        for axes in _candidates(ref.shape, own, theirs):
            pairs = zip(axes, ref.shape, strict=True)
            if all(a is None or (0 <= a < len(shape) and shape[a] == n) for a, n in pairs):
                alignment = Alignment(resolve_selection(text, shape), axes)
                fits.append((_clashes(axes, own, theirs), alignment, theirs))
    if not fits:
        raise SdmdError(
            f"--{option} {ref.label} has shape {ref.shape}, which does not fit a snapshot of "
            f"{field.name}, of shape {field.stored_shape}; give one value for each point"
            + (" in that shape" if prod(ref.shape) == field.size else "")
        )
    _, alignment, theirs = min(fits, key=lambda fit: fit[0])
    selection = list(alignment.selection)
    for number, axis in zip(alignment.axes, own, strict=False):
        if number is None or axis.positions is None:
            continue
        found = difference([theirs[number]], [axis])
        if found and are_same(theirs[number], axis.positions[::-1]):
            selection[number] = _mirrored(selection[number], len(axis.positions) - 1)
        elif found and found.is_reordering:
            raise SdmdError(
                f"--{option} {ref.label} {found.text} than {field.name}; write it alike, {REORDER}"
            )
    return Alignment(tuple(selection), alignment.axes)


def _candidates(
    lengths: tuple[int, ...], own: list[NamedAxis], theirs: list[NamedAxis]
) -> list[Axes]:
    found: list[Axes] = [
        [None if n == 1 else first + i for i, n in enumerate(lengths)]
        for first in dict.fromkeys([len(theirs) - len(lengths), 0])
    ]
    numbers = {axis.name: number for number, axis in enumerate(theirs) if axis.name}
    names = [axis.name for axis, n in zip(own, lengths, strict=False) if n > 1]
    if names and len(own) == len(lengths) and len(set(names) & numbers.keys()) == len(names):
        pairs = zip(own, lengths, strict=True)
        found.insert(0, [numbers[axis.name] if n > 1 else None for axis, n in pairs])
    return found


def _clashes(axes: Axes, own: list[NamedAxis], theirs: list[NamedAxis]) -> int:
    """The axes that would lie along one of another name and other coordinates."""
    pairs = ((axis, theirs[at]) for at, axis in zip(axes, own, strict=False) if at is not None)
    return sum(
        bool(a.name and b.name and a.name != b.name)
        and not (a.positions is not None and are_same(b, a.positions))
        for a, b in pairs
    )


def _mirrored(taken: int | range, last: int) -> int | range:
    if isinstance(taken, int):
        return last - taken
    return range(last - taken.start, last - taken.stop, -taken.step)
