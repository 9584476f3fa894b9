"""The time axis of a lone array that has no times, from what else its file shows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.conventions import AXIS_NAMES, GRID_GROUPS, MOTION_NAMES, POINT_LISTS
from sdmd_cli.sources.formats.reader import ArrayRef, Reader, StoredField
from sdmd_cli.sources.formats.tree import Group, Variable
from sdmd_cli.sources.names import ancestors, leaf
from sdmd_cli.space.grids import MAX_COMPONENTS


def find_time_axis(reader: Reader, stored: StoredField) -> None:
    """Set a lone array's time axis, if that is open or a guess and its file shows which it is."""
    (ref,) = stored.refs
    is_open = ref.axis_is_guessed or (ref.time_axis is None and not ref.times)
    if not is_open or len(ref.shape) < 2:
        return
    field = reader.variable(ref.name)
    axes = [a for a, n in enumerate(ref.shape) if not ref.times or n == len(ref.times)]
    in_space = _axes_of_space(reader, ref, field)
    free = [a for a in axes if a not in in_space]
    free = [a for a in free if ref.shape[a] > 1] or free
    unlimited = field.unlimited_axes()
    if len(unlimited) == 1 and unlimited[0] in (free or axes):
        axis, why = unlimited[0], "the only unlimited one"
    elif in_space and len(free) == 1:
        axis, why = free[0], "the one that the coordinates leave"
    elif len(in_space) > 1 and free and axes[0] not in free:
        axis, why = max(free, key=ref.shape.__getitem__), "the longest that the coordinates leave"
    else:
        return
    stored.refs = [replace(ref, time_axis=axis, axis_is_guessed=False)]
    kind = Note if axis == 0 or ref.times else WarningNote
    note = kind(f"assumed that time is axis {axis}, {why}; if not, give --time-axis")
    stored.notes = [*stored.notes, note]


def _axes_of_space(reader: Reader, ref: ArrayRef, field: Variable) -> set[int]:
    """Return the axes that a coordinate array fits, where it fits no others."""
    found = {
        axis
        for axis, attached in enumerate(field.scales())
        if any(AXIS_NAMES.fullmatch(leaf(scale.name).lower()) for scale in attached)
    }
    long_axes = [axis for axis, length in enumerate(ref.shape) if length > 1]
    shapes = list(_coordinate_shapes(reader, ref))
    # One matrix alone is as likely the course of a moving grid.
    for shape in (each for each in shapes if len(each) == 1 or shapes.count(each) > 1):
        sizes = {axes: [ref.shape[a] for a in axes] for axes in combinations(long_axes, len(shape))}
        fitting = [axes for axes in sizes if shape in (sizes[axes], _edge_counts(sizes[axes]))]
        # meshgrid swaps the first two axes.
        fitting = fitting or [axes for axes in sizes if sorted(sizes[axes]) == sorted(shape)]
        if shape and len(fitting) == 1 and len(shape) < len(long_axes):
            found.update(fitting[0])
    return found


def _is_axis(name: str) -> bool:
    """Tell whether a name is that of an axis in space; r and theta are as often a body's motion."""
    return name not in MOTION_NAMES and AXIS_NAMES.fullmatch(name) is not None


def _edge_counts(cells: list[int]) -> list[int]:
    return [count + 1 for count in cells]


def _coordinate_shapes(reader: Reader, ref: ArrayRef) -> Iterator[list[int]]:
    """Yield the shapes of the coordinates near an array, without components or axes of length 1."""
    for folder in ancestors(ref.name):
        for path in folder.rstrip("/"), *(f"{folder.rstrip('/')}/{g}" for g in GRID_GROUPS):
            group = reader.root.get(path or "/")
            for name in group.members() if isinstance(group, Group) else ():
                is_list = POINT_LISTS.fullmatch(name.lower())
                if f"{path}/{name}" == ref.name or not (is_list or _is_axis(name.lower())):
                    continue
                if isinstance(found := reader.root.get(f"{path}/{name}"), Variable):
                    yield [n for n in found.shape if n > (MAX_COMPONENTS if is_list else 1)]
