"""The time axis of a lone array that has no times, from what else its file shows."""

import re
from collections.abc import Iterator
from dataclasses import replace

from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.refs import ArrayRef, StoredField
from sdmd_cli.sources.formats.tree import Group, Variable
from sdmd_cli.sources.names import AXIS_NAMES, ancestors, leaf

POINT_LISTS = re.compile(r"points|nodes|vertices|coords|coordinates|xyz?")
GRID_GROUPS = ("grid", "mesh", "coords", "coordinates")


def find_time_axis(reader: Reader, stored: StoredField) -> None:
    """Also settles which of two axes is meant that are both as long as the times."""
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
    elif free and axes[0] not in free:
        axis, why = max(free, key=ref.shape.__getitem__), "the longest that the coordinates leave"
    else:
        return
    stored.refs = [replace(ref, time_axis=axis, axis_is_guessed=False)]
    stored.notes = [
        *stored.notes,
        Note(f"assumed that time is axis {axis}, {why}; if not, give --time-axis"),
    ]


def _axes_of_space(reader: Reader, ref: ArrayRef, field: Variable) -> set[int]:
    """Those that a coordinate array fits, where it fits no others."""
    found = {
        axis
        for axis, attached in enumerate(field.scales())
        if any(AXIS_NAMES.fullmatch(leaf(scale.name).lower()) for scale in attached)
    }
    long_axes = [axis for axis, length in enumerate(ref.shape) if length > 1]
    for shape in _coordinate_shapes(reader, ref):
        runs = [long_axes[at : at + len(shape)] for at in range(len(long_axes))]
        fitting = [run for run in runs if [ref.shape[axis] for axis in run] == shape]
        if shape and len(fitting) == 1 and len(shape) < len(long_axes):
            found.update(fitting[0])
    return found


def _coordinate_shapes(reader: Reader, ref: ArrayRef) -> Iterator[list[int]]:
    """Without axes of length 1, which MATLAB gives to every vector."""
    for folder in ancestors(ref.name):
        for path in folder.rstrip("/"), *(f"{folder.rstrip('/')}/{g}" for g in GRID_GROUPS):
            group = reader.root.get(path or "/")
            for name in group.members() if isinstance(group, Group) else ():
                is_list = POINT_LISTS.fullmatch(name.lower())
                if f"{path}/{name}" == ref.name or not (
                    is_list or AXIS_NAMES.fullmatch(name.lower())
                ):
                    continue
                if isinstance(found := reader.root.get(f"{path}/{name}"), Variable):
                    yield [n for n in found.shape if n > (3 if is_list else 1)]
