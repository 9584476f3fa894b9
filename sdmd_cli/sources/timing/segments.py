"""From the fields' pieces to one ordered record: where time runs in each, and which is first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.geometry import RectilinearGrid
from sdmd_cli.notes import Caution, Note
from sdmd_cli.sources.formats.refs import Piece, Series, Times
from sdmd_cli.sources.protocol import Field, ReadOptions
from sdmd_cli.sources.selection import Index, as_slice, narrow, resolve_selection, shape_of
from sdmd_cli.sources.timing.calendars import in_units_of


@dataclass(frozen=True)
class Axes:
    """How one field's pieces are indexed."""

    time: int | None  # None if each piece is one snapshot
    trajectory: int | None
    selection: Index  # --select, over the other axes

    def index(self, piece: Piece, steps: range, trajectory: int, box: Sequence[range]) -> Index:
        """The stored positions of a box of the selected snapshot, over some steps."""
        space = iter(narrow(self.selection, box))
        special: dict[int | None, int | range] = {self.trajectory: trajectory, self.time: steps}
        inner = [special[a] if a in special else next(space) for a in range(len(piece.shape))]
        return narrow(piece.index, inner)


@dataclass(frozen=True, slots=True)
class Stretch:
    """Consecutive snapshots that lie in one piece of each field."""

    pieces: tuple[Piece, ...]
    count: int
    times: Times | None
    trajectory: int = 0  # the position on the trajectory axis
    starts_trajectory: bool = False


@dataclass
class Record:
    fields: tuple[Field, ...]
    axes: tuple[Axes, ...]
    stretches: list[Stretch]
    notes: list[Note]


def arrange(found: Sequence[Series], options: ReadOptions, growing: bool = False) -> Record:
    notes = [note for series in found for note in series.notes]
    for series in found[1:]:
        if len(series.pieces) != len(found[0].pieces):
            raise SdmdError(
                f"{series.pieces[0].path}: {found[0].name} is stored as {len(found[0].pieces)} "
                f"arrays but {series.name} as {len(series.pieces)}; stacked fields need equal steps"
            )
    described = [_describe(series, options, notes) for series in found]
    fields, axes = tuple(field for field, _ in described), tuple(each for _, each in described)
    steps = zip(*(series.pieces for series in found), strict=True)
    stretches = [_stretch(pieces, axes, options, growing) for pieces in steps]
    stretches = [stretch for stretch in stretches if stretch.count]
    if not stretches:
        raise SdmdError(f"{found[0].pieces[0].label} holds no snapshots; DMD needs at least two")
    stretches = _in_order(stretches, options, separate=axes[0].trajectory is not None)
    if (axis := axes[0].trajectory) is not None:
        stretches = [
            replace(stretch, trajectory=number, starts_trajectory=True)
            for stretch in stretches
            for number in range(stretch.pieces[0].shape[axis])
        ]
    elif options.trajectories:
        stretches = [replace(stretch, starts_trajectory=True) for stretch in stretches]
    return Record(fields, axes, stretches, list(dict.fromkeys(notes)))


def _describe(series: Series, options: ReadOptions, notes: list[Note]) -> tuple[Field, Axes]:
    first = series.pieces[0]
    trajectory = _checked_axis("--trajectory-axis", options.trajectory_axis, first)
    if trajectory is None and first.trajectory_axis is not None:
        trajectory = first.trajectory_axis
        notes.append(
            Note(f"assumed that axis {trajectory} counts trajectories, as in this layout it does")
        )
    time = _time_axis(series.pieces, options, trajectory, notes)
    if time is not None and time == trajectory:
        raise UsageError(f"axis {time} cannot be both the time axis and the trajectory axis")

    def snapshot_shape(piece: Piece) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(piece.shape) if axis not in (time, trajectory))

    shape = snapshot_shape(first)
    for piece in series.pieces:
        if snapshot_shape(piece) != shape or len(piece.shape) != len(first.shape):
            raise SdmdError(
                f"{piece.label} has shape {piece.shape}, but {first.label} has {first.shape}; "
                "all snapshots need one shape. Leave the odd one out, or if the arrays are "
                "stretches of time, give --time-axis"
            )
    if not prod(shape):
        raise SdmdError(f"{first.label} has shape {first.shape}, so its snapshots are empty")
    selection = resolve_selection(options.select, shape)
    geometry = series.geometry if shape_of(selection) == shape else None
    if isinstance(series.geometry, RectilinearGrid):
        axes = [a for i, a in enumerate(series.geometry.axes) if i not in (time, trajectory)]
        geometry = RectilinearGrid(
            tuple(
                axis and replace(axis, values=axis.values[as_slice(taken)])
                for axis, taken in zip(axes, selection, strict=False)
                if isinstance(taken, range)
            )
        )
    return Field(series.name, shape_of(selection), shape, geometry), Axes(
        time, trajectory, selection
    )


def _checked_axis(option: str, axis: int | None, piece: Piece) -> int | None:
    if axis is not None and not -len(piece.shape) <= axis < len(piece.shape):
        raise UsageError(
            f"{option} {axis}: {piece.label} has shape {piece.shape}, with no such axis"
        )
    return None if axis is None else axis % len(piece.shape)


def _time_axis(
    pieces: Sequence[Piece], options: ReadOptions, trajectory: int | None, notes: list[Note]
) -> int | None:
    first = pieces[0]
    if options.time_axis is not None:
        return _checked_axis("--time-axis", options.time_axis, first)
    if marked := next((piece for piece in pieces if piece.time_axis is not None), None):
        if marked.axis_is_guessed:
            notes.append(
                Note(
                    f"assumed that time is axis {marked.time_axis}, which is as long as the times "
                    "in "
                    f"{marked.times and marked.times.origin}; if not, give --time-axis"
                )
            )
        return marked.time_axis
    first_lengths = {piece.shape[:1] for piece in pieces}
    # One short vector among others is a damaged snapshot sooner than a stretch of one probe.
    uneven = len(first_lengths) > 1 and len(first.shape) > 1 and not first.times
    separate = options.trajectories or trajectory is not None
    if first.is_snapshot or not (len(pieces) == 1 or uneven or separate):
        return None
    axis = int(trajectory == 0)
    if axis >= len(first.shape):
        raise SdmdError(f"{first.label} has shape {first.shape}, which leaves no axis for time")
    if uneven:
        odd = next(piece for piece in pieces if piece.shape[:1] != first.shape[:1])
        notes.append(
            Caution(
                f"{first.label} has shape {first.shape} and {odd.label} {odd.shape}, so "
                "each array is taken as a stretch of snapshots, not as one"
            )
        )
    length, size = first.shape[axis], prod(first.shape[axis + 1 :])
    if length > size > 1:
        notes.append(
            Caution(
                f"assumed that time is axis {axis}, though that makes more snapshots "
                f"({length}) than values in each ({size}); if time is last, give --time-axis -1"
            )
        )
    else:
        notes.append(Note(f"assumed that time is axis {axis}"))
    return axis


def _stretch(
    pieces: tuple[Piece, ...], axes: Sequence[Axes], options: ReadOptions, growing: bool
) -> Stretch:
    counts = [1 if a.time is None else p.shape[a.time] for p, a in zip(pieces, axes, strict=True)]
    first, count = pieces[0], min(counts)
    for piece, other_count, each in zip(pieces, counts, axes, strict=True):
        lengths = [
            p.shape[a.trajectory] if a.trajectory is not None else None
            for p, a in [(first, axes[0]), (piece, each)]
        ]
        same_time = (
            not (piece.times and first.times) or piece.times.values[0] == first.times.values[0]
        )
        if (other_count != counts[0] and not growing) or lengths[0] != lengths[1] or not same_time:
            raise SdmdError(
                f"{first.label}, of shape {first.shape}, and {piece.label}, of shape "
                f"{piece.shape}, are not stored at the same times, so they cannot be stacked"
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
    return Stretch(pieces, count, times and times.part(0, count))


def _in_order(stretches: list[Stretch], options: ReadOptions, separate: bool) -> list[Stretch]:
    """By stored time if every stretch has one; else as they are, in the order of their names."""
    timed = [(each, each.times) for each in stretches if each.times]
    untimed = [replace(each, times=None) for each in stretches] if timed else stretches
    if len(timed) < len(stretches):
        if timed and not options.dt_is_given:
            lacking = next(each for each in stretches if not each.times)
            raise SdmdError(
                f"{lacking.pieces[0].label} has no times, though {timed[0][0].pieces[0].label} "
                "has; leave it out, or give --dt to go by the names"
            )
        return untimed
    try:
        converted = [in_units_of(times, timed[0][1], each.pieces[0].label) for each, times in timed]
    except SdmdError:
        if options.dt_is_given:
            return untimed
        raise
    stretches = [replace(each, times=t) for each, t in zip(stretches, converted, strict=True)]
    if separate or options.trajectories:
        return stretches
    order = sorted(range(len(stretches)), key=lambda at: converted[at].values[0])
    return [stretches[at] for at in order]
