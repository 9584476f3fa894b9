"""From the fields' arrays to ordered segments: where time runs in each, and which is first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.formats.reader import ArrayRef, StoredField
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.selection import Index, as_slice, narrow, resolve_selection, shape_of
from sdmd_cli.sources.times import Times
from sdmd_cli.sources.timing.calendars import coincide, in_units_of
from sdmd_cli.space.fields import Field, Labels
from sdmd_cli.space.geometry import Geometry, RectilinearGrid, vtk_mesh_in


@dataclass(frozen=True)
class Axes:
    """How one field's arrays are indexed."""

    time: int | None  # None if each array is one snapshot
    trajectory: int | None
    selection: Index  # --select, over the other axes

    def in_space(self, ref: ArrayRef) -> list[int]:
        """Return the array's axes that count neither steps nor trajectories."""
        return [axis for axis in range(len(ref.shape)) if axis not in (self.time, self.trajectory)]

    def index(self, ref: ArrayRef, steps: range, trajectory: int, box: Sequence[range]) -> Index:
        """Return the stored positions of a box of the selected snapshot, over some steps."""
        space = iter(narrow(self.selection, box))
        special: dict[int | None, int | range] = {self.trajectory: trajectory, self.time: steps}
        inner = [special[a] if a in special else next(space) for a in range(len(ref.shape))]
        return narrow(ref.index, inner)


@dataclass(frozen=True, slots=True)
class Segment:
    """Consecutive snapshots that lie in one stored array of each field."""

    refs: tuple[ArrayRef, ...]
    count: int
    times: Times | None
    trajectory: int = 0  # the position on the trajectory axis
    starts_trajectory: bool = False


@dataclass
class Arrangement:
    """An archive's segments in the order of time, and how each field is indexed in them."""

    fields: tuple[Field, ...]
    axes: tuple[Axes, ...]
    segments: list[Segment]
    notes: list[Note]


def arrange(
    found: Sequence[StoredField], options: ReadOptions, growing: bool = False
) -> Arrangement:
    """Put the fields' arrays in the order of time. If `growing`, some may be ahead of others."""
    notes = [note for stored in found for note in stored.notes]
    for stored in found[1:]:
        if len(stored.refs) != len(found[0].refs):
            raise SdmdError(
                f"{stored.refs[0].path}: {found[0].name} is stored as {len(found[0].refs)} "
                f"arrays but {stored.name} as {len(stored.refs)}; stacked fields need equal steps"
            )
    described = [_field_and_axes(stored, options, notes) for stored in found]
    fields, axes = tuple(field for field, _ in described), tuple(each for _, each in described)
    steps = zip(*(stored.refs for stored in found), strict=True)
    segments = [_segment_of(refs, axes, options, growing) for refs in steps]
    segments = [segment for segment in segments if segment.count]
    if not segments:
        raise SdmdError(f"{found[0].refs[0].label} holds no snapshots; DMD needs at least two")
    segments = _in_order(segments, options, separate=axes[0].trajectory is not None)
    if (axis := axes[0].trajectory) is not None:
        segments = [
            replace(segment, trajectory=number, starts_trajectory=True)
            for segment in segments
            for number in range(segment.refs[0].shape[axis])
        ]
    elif options.trajectories:
        segments = [replace(segment, starts_trajectory=True) for segment in segments]
    return Arrangement(fields, axes, segments, list(dict.fromkeys(notes)))


def _field_and_axes(
    stored: StoredField, options: ReadOptions, notes: list[Note]
) -> tuple[Field, Axes]:
    """Return a field as --select leaves it, and how to index it. Add guesses to `notes`."""
    first = stored.refs[0]
    trajectory = _checked_axis("--trajectory-axis", options.trajectory_axis, first)
    if trajectory is None and first.trajectory_axis is not None:
        trajectory = first.trajectory_axis
        notes.append(
            Note(f"assumed that axis {trajectory} counts trajectories, as in this layout it does")
        )
    time = _time_axis(stored.refs, options, trajectory, notes)
    if time is not None and time == trajectory:
        raise UsageError(f"axis {time} cannot be both the time axis and the trajectory axis")

    def snapshot_shape(ref: ArrayRef) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(ref.shape) if axis not in (time, trajectory))

    shape = snapshot_shape(first)
    for ref in stored.refs:
        if snapshot_shape(ref) != shape or len(ref.shape) != len(first.shape):
            raise SdmdError(
                f"{ref.label} has shape {ref.shape}, but {first.label} has {first.shape}; "
                "all snapshots need one shape. Leave the odd one out, or if the arrays are "
                "stretches of time, give --time-axis"
            )
    if not prod(shape):
        raise SdmdError(f"{first.label} has shape {first.shape}, so its snapshots are empty")

    def field_of(selection: Index, unselected: Field | None = None) -> Field:
        geometry = _selected_geometry(stored.geometry, shape, selection, (time, trajectory))
        labels = _selected_labels(stored.labels, selection, (time, trajectory))
        return Field(stored.name, shape_of(selection), shape, geometry, labels, unselected)

    selection = resolve_selection(options.select, shape)
    whole = field_of(resolve_selection(None, shape)) if options.select else None
    return field_of(selection, whole), Axes(time, trajectory, selection)


def _selected_geometry(
    geometry: Geometry, shape: tuple[int, ...], selection: Index, others: tuple[int | None, ...]
) -> Geometry:
    """Return what --select leaves of a geometry. `others` are the stored axes not in space."""
    is_whole = [
        taken == range(length) or length == 1
        for taken, length in zip(selection, shape, strict=True)
    ]
    if mesh := vtk_mesh_in(geometry):
        mesh = replace(mesh, is_cut=not all(is_whole[: mesh.n_axes]))
    if not isinstance(geometry, RectilinearGrid):
        return mesh or (geometry if all(is_whole) and shape_of(selection) == shape else None)
    axes = [axis for number, axis in enumerate(geometry.axes) if number not in others]
    kept = tuple(
        axis and replace(axis, values=axis.values[as_slice(taken)])
        for axis, taken in zip(axes, selection, strict=False)
        if isinstance(taken, range)
    )
    return RectilinearGrid(kept, mesh)


def _checked_axis(option: str, axis: int | None, ref: ArrayRef) -> int | None:
    """Return an option's axis counted from 0, and raise if the array has no such axis."""
    if axis is not None and not -len(ref.shape) <= axis < len(ref.shape):
        raise UsageError(f"{option} {axis}: {ref.label} has shape {ref.shape}, with no such axis")
    return None if axis is None else axis % len(ref.shape)


def _time_axis(
    refs: Sequence[ArrayRef], options: ReadOptions, trajectory: int | None, notes: list[Note]
) -> int | None:
    """Return a field's time axis, or None if each array is a snapshot. Add guesses to `notes`."""
    first = refs[0]
    if options.time_axis is not None:
        return _checked_axis("--time-axis", options.time_axis, first)
    if marked := next((ref for ref in refs if ref.time_axis is not None), None):
        if marked.axis_is_guessed:
            why = f"as long as the times in {marked.times and marked.times.origin}"
            text = f"assumed that time is axis {marked.time_axis}, which is {why}"
            notes.append(Note(f"{text}; if not, give --time-axis"))
        return marked.time_axis
    odd = next((ref for ref in refs if ref.shape[:1] != first.shape[:1]), None)
    if len(first.shape) < 2 or first.times:
        odd = None  # one short vector among others is more likely damaged than a probe's history
    separate = options.trajectories or trajectory is not None
    if first.is_snapshot or not (len(refs) == 1 or odd or separate):
        if len(refs) == 2 and first.shape[1:] and not (first.is_snapshot or first.times):
            text = (
                f"{first.label} and {refs[1].label} are taken as one snapshot each; if each holds "
                "many, give --time-axis 0 for stretches of one run, or --trajectories for separate "
                "runs"
            )
            notes.append(WarningNote(text))
        return None
    axis = 1 if trajectory == 0 else 0
    if axis >= len(first.shape):
        raise SdmdError(f"{first.label} has shape {first.shape}, which leaves no axis for time")
    if odd:
        text = f"{first.label} has shape {first.shape} and {odd.label} {odd.shape}, so each array"
        notes.append(WarningNote(f"{text} is taken as a stretch of snapshots, not as one"))
    length, size = first.shape[axis], prod(first.shape[axis + 1 :])
    text = f"assumed that time is axis {axis}"
    if length > size > 1:
        text += f", though that makes more snapshots ({length}) than values in each ({size})"
        notes.append(WarningNote(f"{text}; if time is last, give --time-axis -1"))
    else:
        notes.append(Note(text))
    return axis


def _segment_of(
    refs: tuple[ArrayRef, ...], axes: Sequence[Axes], options: ReadOptions, growing: bool
) -> Segment:
    """Stack one array of each field as a segment, and raise unless they have the same times."""
    counts = [1 if a.time is None else p.shape[a.time] for p, a in zip(refs, axes, strict=True)]
    first, count = refs[0], min(counts)
    for ref, other_count, each in zip(refs, counts, axes, strict=True):
        lengths = [
            p.shape[a.trajectory] if a.trajectory is not None else None
            for p, a in [(first, axes[0]), (ref, each)]
        ]
        same_time = (
            ref is first or not (first.times and ref.times) or coincide(first.times, ref.times)
        )
        if (other_count != counts[0] and not growing) or lengths[0] != lengths[1] or not same_time:
            raise SdmdError(
                f"{first.label}, of shape {first.shape}, and {ref.label}, of shape "
                f"{ref.shape}, are not stored at the same times, so they cannot be stacked"
            )
    times = first.times if first.time_axis in (None, axes[0].time) else None
    if times and len(times) < count and first.time_axis is not None:
        if growing:
            count = len(times)
        elif not options.dt_is_given:
            raise SdmdError(
                f"{first.label} has {count} snapshots but {times.origin} only {len(times)} times; "
                f"give --dt, and --stop {len(times)} if the rest is not to be trusted"
            )
    return Segment(refs, count, times and times.part(0, count))


def _in_order(segments: list[Segment], options: ReadOptions, separate: bool) -> list[Segment]:
    """Sort the segments by their stored times, unless some have none or they are separate runs."""
    timed = [(each, each.times) for each in segments if each.times]
    untimed = (replace(each, times=None) if each.times else each for each in segments)
    if len(timed) < len(segments):
        if timed and not options.dt_is_given:
            lacking = next(each for each in segments if not each.times)
            raise SdmdError(
                f"{lacking.refs[0].label} has no times, though {timed[0][0].refs[0].label} "
                "has; leave it out, or give --dt to go by the names"
            )
        return list(untimed)
    try:
        converted = [in_units_of(times, timed[0][1], each.refs[0].label) for each, times in timed]
    except SdmdError:
        if options.dt_is_given:
            return list(untimed)
        raise
    segments = [
        each if times is each.times else replace(each, times=times)
        for each, times in zip(segments, converted, strict=True)
    ]
    if separate or options.trajectories:
        return segments
    order = sorted(range(len(segments)), key=lambda at: converted[at].values[0])
    return [segments[at] for at in order]


def _selected_labels(labels: Labels, selection: Index, not_space: tuple[int | None, ...]) -> Labels:
    """Return the names of the axes that --select leaves, and what it takes of each coordinate."""
    space = [axis for axis in range(len(labels.dimensions)) if axis not in not_space]
    if len(space) != len(selection):
        return Labels(labels.units)
    taken = dict(zip(space, selection, strict=True))
    kept = [axis for axis in space if isinstance(taken[axis], range)]
    coordinates = (
        replace(
            each,
            axes=tuple(kept.index(axis) for axis in each.axes if axis in kept),
            taken=tuple(
                (p.start, p.stop, p.step) if isinstance(p := taken[axis], range) else p
                for axis in each.axes
            ),
        )
        for each in labels.coordinates
        if set(each.axes) <= set(space)
    )
    return Labels(labels.units, tuple(labels.dimensions[a] for a in kept), tuple(coordinates))
