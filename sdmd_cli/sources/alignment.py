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
from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.selection import Index, resolve_selection, shape_of
from sdmd_cli.space.fields import Field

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
        for axes in _candidates(ref.shape, own, shape, theirs):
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
        if found and _runs_backwards(theirs[number], axis.positions):
            selection[number] = _mirrored(selection[number], len(axis.positions) - 1)
        elif found and found.kind != "other":
            raise SdmdError(
                f"--{option} {ref.label} {found.text}, unlike {field.name}; write it alike, "
                + REORDER
            )
    return Alignment(tuple(selection), alignment.axes)


def _candidates(
    lengths: tuple[int, ...], own: list[NamedAxis], shape: tuple[int, ...], theirs: list[NamedAxis]
) -> list[Axes]:
    found: list[Axes] = [
        [None if n == 1 else first + i for i, n in enumerate(lengths)]
        for first in dict.fromkeys([len(theirs) - len(lengths), 0])
    ]
    if len(lengths) == 1 and lengths[0] == prod(shape):
        found += [[number] for number in range(len(shape))]
    matches = [
        _match(axis, theirs) if n > 1 else None for axis, n in zip(own, lengths, strict=False)
    ]
    if len(set(matches) - {None}) == sum(n > 1 for n in lengths) > 0:
        found.insert(0, matches)
    return found


def _match(axis: NamedAxis, theirs: list[NamedAxis]) -> int | None:
    """The field's axis of that name, or else the only one with these coordinates."""
    fitting = [at for at, each in enumerate(theirs) if axis.name and each.name == axis.name]
    fitting = fitting or [at for at, each in enumerate(theirs) if _share_positions(axis, each)]
    return fitting[0] if len(fitting) == 1 else None


def _share_positions(a: NamedAxis, b: NamedAxis) -> bool:
    return a.positions is not None and any(are_same(b, a.positions[::way]) for way in (1, -1))


def _clashes(axes: Axes, own: list[NamedAxis], theirs: list[NamedAxis]) -> int:
    """The axes that would lie along one of another name and other coordinates."""
    pairs = ((axis, theirs[at]) for at, axis in zip(axes, own, strict=False) if at is not None)
    return sum(
        bool(a.name and b.name and a.name != b.name) and not _share_positions(a, b)
        for a, b in pairs
    )


def _runs_backwards(wanted: NamedAxis, positions: Array) -> bool:
    """Also on a grid that is staggered against the field's."""
    return are_same(wanted, positions[::-1], steps=0.6)


def _mirrored(taken: int | range, last: int) -> int | range:
    if isinstance(taken, int):
        return last - taken
    return range(last - taken.start, last - taken.stop, -taken.step)
