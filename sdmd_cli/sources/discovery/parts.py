"""Files that are parts of space, as MPI ranks write them: they are never joined in time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from math import prod

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import WarningNote
from sdmd_cli.sources.conventions import RANK_ATTRIBUTES, RANK_IN_NAME, START_ATTRIBUTES
from sdmd_cli.sources.formats.reader import ArrayRef, Part, Reader, StoredField
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.calendars import coincide, in_units_of

SAME_START = 1e-6  # relative: one rank may store its times in single precision


def part_of(reader: Reader, variable: Variable) -> Part | None:
    """Return what a file says of an array's place in a larger whole, or of its rank; or None."""
    whole = variable.numbers("global_shape")
    starts = (variable.numbers(key) for key in START_ATTRIBUTES if whole is not None)
    start = next((each for each in starts if each is not None), None)
    if whole is not None and start is not None and len(start) == len(whole) <= len(variable.shape):
        return Part(tuple(map(int, start)), tuple(map(int, whole)))
    for key in RANK_ATTRIBUTES:
        rank = reader.root.numbers(key)
        if rank is None and isinstance(scalar := reader.root.get(key), Variable):
            rank = np.ravel(scalar.values()) if scalar.is_real and scalar.size == 1 else None
        if rank is not None:
            return Part((int(rank[0]),))
    return None


def put_together(stored: StoredField, options: ReadOptions) -> StoredField:
    """Join the ranks' parts into whole arrays where metadata say how, and refuse them if not."""
    by_place = defaultdict(list)
    for ref in stored.refs:
        # A rank may hold nothing of a slice.
        if not (ref.part and ref.part.whole) or _values_per_step(ref):
            by_place[ref.part].append(ref)
    if len(by_place) == 1:
        stored = replace(stored, refs=next(iter(by_place.values())))
    if len(by_place) > 1 and all(part and part.whole for part in by_place):
        return replace(
            stored,
            refs=[_assemble(refs) for refs in _group_into_wholes(stored.refs, by_place)],
            geometry=None,
            other_files=[*stored.other_files, *(ref.path for ref in stored.refs)],
        )
    if len(places := [refs[0] for part, refs in by_place.items() if part]) > 1:
        raise _parts_error(places[0], places[1], "say that they are from different MPI ranks")
    first = stored.refs[0]
    if (part := first.part) and part.whole and part.whole != first.shape[-len(part.whole) :]:
        note = WarningNote(f"{first.label} is one rank's part of the shape {part.whole}")
        stored = replace(stored, notes=[*stored.notes, note])
    has_runs = options.trajectory_axis is not None or first.trajectory_axis is not None
    if options.trajectories or has_runs:
        return stored
    if len(moments := _by_first_time(stored.refs)) < len(stored.refs):
        _refuse_ranks_by_name(stored.refs)
        _refuse_equal_times(moments, options)
    return stored


def _group_into_wholes(
    refs: Sequence[ArrayRef], by_place: dict[Part | None, list[ArrayRef]]
) -> Iterator[Sequence[ArrayRef]]:
    """Yield the parts that belong together. After a restart on other ranks, their order tells."""
    if len({len(alike) for alike in by_place.values()}) == 1:
        n_values = sum(_values_per_step(alike[0]) for alike in by_place.values())
        if all(part and prod(part.whole) >= n_values for part in by_place):
            yield from zip(*by_place.values(), strict=True)
            return
    current, n_values = list[ArrayRef](), 0
    for ref in filter(_values_per_step, refs):
        current, n_values = [*current, ref], n_values + _values_per_step(ref)
        if ref.part and n_values >= prod(ref.part.whole):
            yield current
            current, n_values = [], 0
    if current:
        yield current


def _values_per_step(ref: ArrayRef) -> int:
    return prod(ref.shape[-len(ref.part.whole) :]) if ref.part else 0


def _assemble(refs: Sequence[ArrayRef]) -> ArrayRef:
    """Return one reference for parts that fill a whole, and raise if they do not."""
    first = refs[0]
    assert first.part is not None
    whole = first.part.whole
    leading = first.shape[: -len(whole)]
    corners = np.array([ref.part.start for ref in refs if ref.part and ref.part.whole == whole])
    if len(corners) < len(refs) or any(ref.shape[: -len(whole)] != leading for ref in refs):
        raise _incomplete_error(refs, "they differ in their number of steps or in the whole shape")
    if any(not _same_times(first, ref) for ref in refs):
        raise _incomplete_error(refs, "they differ in their times")
    ends = corners + [ref.shape[-len(whole) :] for ref in refs]
    meetings = (
        (np.minimum(ends, end) > np.maximum(corners, corner)).all(axis=1).sum()
        for corner, end in zip(corners, ends, strict=True)
    )
    n_values = int((ends - corners).prod(axis=1).sum())
    if n_values != prod(whole) or corners.min() < 0 or (ends > whole).any() or max(meetings) > 1:
        raise _incomplete_error(
            refs, f"their {n_values} values a step do not fill the shape {whole}"
        )
    return replace(
        first,
        stored_shape=(*leading, *whole),
        dtype=np.result_type(*(ref.dtype for ref in refs)),
        time_axis=0 if leading and first.time_axis is None else first.time_axis,
        is_snapshot=not leading,
        number=None,
        pieces=tuple(refs),
    )


def _same_times(first: ArrayRef, second: ArrayRef) -> bool:
    """Tell whether two arrays' times agree as far as both go, as a crash cuts ranks unequally."""
    a, b = first.times, second.times
    if a is None or b is None:
        return a is b
    return coincide(a, b)


def _refuse_ranks_by_name(refs: Sequence[ArrayRef]) -> None:
    by_rank: dict[tuple[int, ...], ArrayRef] = {}
    for ref in refs:
        if ranks := RANK_IN_NAME.findall(ref.label.lower()):
            by_rank.setdefault(tuple(map(int, ranks)), ref)
    if len(by_rank) > 1:
        first, second, *_ = by_rank.values()
        raise _parts_error(first, second, "are named as the output of MPI ranks")


def _by_first_time(refs: Sequence[ArrayRef]) -> list[list[ArrayRef]]:
    """Group the arrays that start at the same instant; [] if that cannot be told."""
    timed = [(ref.times, ref) for ref in refs if ref.times]
    try:
        starts = [(in_units_of(times.part(0, 1), timed[0][0], ""), ref) for times, ref in timed]
    except SdmdError:
        return []
    moments: list[list[ArrayRef]] = []
    before = np.nan
    for start, ref in sorted(starts, key=lambda each: each[0].values[0]):
        # Times of a snapshot each may be closer than their rounding, and still be steps.
        slack = SAME_START * abs(before) if ref.times and len(ref.times) > 1 else 0
        if not start.values[0] - before <= slack:
            moments.append([])
        moments[-1].append(ref)
        before = start.values[0]
    return moments


def _refuse_equal_times(moments: list[list[ArrayRef]], options: ReadOptions) -> None:
    """Raise if arrays that start together cover the same times, as parts of space do."""
    # With an array a step, one repeat is a restart, and one time for all is no time.
    n_single = sum(len(alike) == 1 for alike in moments)
    always_repeat = n_single <= 1 < len(moments) - n_single and not options.pairs
    for first, second in (pair for alike in moments for pair in pairwise(alike)):
        runs_on = all(ref.times and np.ptp(ref.times.values) > 0 for ref in (first, second))
        if (runs_on or always_repeat) and _same_times(first, second):
            raise _parts_error(first, second, "cover the same times")


def _parts_error(first: ArrayRef, second: ArrayRef, why: str) -> SdmdError:
    may_be_runs = not first.part and not (first.times and len(first.times) == 1)
    return SdmdError(
        f"{first.label} and {second.label} {why}, so they are taken for parts of space and not "
        "joined in time; nothing in them says how they fit together. Merge them with the solver's "
        "tool, or choose one part with a quoted glob"
        + (". If each holds a whole run, give --trajectories" if may_be_runs else "")
    )


def _incomplete_error(refs: Sequence[ArrayRef], why: str) -> SdmdError:
    return SdmdError(
        f"{refs[0].label} and {len(refs) - 1} more are parts of space, but {why}; give the "
        "complete files of all ranks, or merge them with the solver's tool"
    )
