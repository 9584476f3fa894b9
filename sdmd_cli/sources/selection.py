"""`--select`, and the boxes that make up a range of a flattened array."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from types import EllipsisType

from sdmd_cli.errors import UsageError
from sdmd_cli.space.fields import Field

Index = tuple[int | range, ...]
Box = tuple[range, ...]

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")


@dataclass(frozen=True)
class Hyperslab:
    """A box of one field's points."""

    field: int
    box: Box

    def __len__(self) -> int:
        return prod(map(len, self.box))


def parse_selection(text: str) -> list[int | slice | EllipsisType]:
    """Parse --select: integers, slices and one `...`, as in NumPy. Nothing is evaluated."""
    items: list[int | slice | EllipsisType] = []
    for item in text.strip().removesuffix(",").split(","):
        parts = [part.strip() for part in item.split(":")]
        if parts == ["..."] and ... not in items:
            items.append(...)
            continue
        valid = all(not part or _INTEGER.fullmatch(part) for part in parts)
        if not valid or parts == [""] or len(parts) > 3:
            raise UsageError(
                f"--select {text!r}: {item.strip()!r} is not an integer or a slice; "
                "write it like '0,:,10:50'"
            )
        numbers = [int(part) if part else None for part in parts]
        if numbers[2:] == [0]:
            raise UsageError(f"--select {text!r}: a slice's step cannot be 0")
        items.append(slice(*numbers) if len(parts) > 1 else int(parts[0]))
    return items


def resolve_selection(text: str | None, shape: tuple[int, ...]) -> Index:
    """Return the position, or the range of positions, that --select takes along each axis."""
    items = parse_selection(text) if text is not None else []
    if ... not in items:
        items.append(...)
    spare = len(shape) - (len(items) - 1)
    if spare < 0:
        raise UsageError(
            f"--select {text!r} has more indices than a snapshot of shape {shape} has axes; "
            "it indexes one snapshot, without the time axis"
        )
    at = items.index(...)
    items[at : at + 1] = [slice(None)] * spare
    index: list[int | range] = []
    for axis, (item, length) in enumerate(zip(items, shape, strict=True)):
        if isinstance(item, slice) and range(length)[item]:
            index.append(range(length)[item])
        elif isinstance(item, int) and -length <= item < length:
            index.append(item % length)
        else:
            raise UsageError(
                f"--select {text!r} takes nothing from axis {axis} of a snapshot of shape {shape}"
            )
    return tuple(index)


def shape_of(index: Index) -> tuple[int, ...]:
    """Return the shape of what an index selects; an integer drops its axis."""
    return tuple(len(axis) for axis in index if isinstance(axis, range))


def narrow(index: Index, inner: Sequence[int | range]) -> Index:
    """Return the index that results from applying `inner` to what `index` selects."""
    choices = iter(inner)
    return tuple(
        _narrow_axis(axis, next(choices)) if isinstance(axis, range) else axis for axis in index
    )


def _narrow_axis(axis: range, choice: int | range) -> int | range:
    if isinstance(choice, int):
        return axis[choice]
    start, step = axis[choice[0]], axis.step * choice.step
    return range(start, start + step * len(choice), step)


def as_slice(positions: range) -> slice:
    """Return the slice that takes the positions of a range that is not empty."""
    stop = positions[-1] + (1 if positions.step > 0 else -1)
    return slice(positions[0], stop if stop >= 0 else None, positions.step)


def as_numpy_index(index: Index) -> tuple[int | slice, ...]:
    return tuple(as_slice(axis) if isinstance(axis, range) else axis for axis in index)


def boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """Yield the few boxes that hold, in turn, values `start` to `stop` of a C-ordered array."""
    if start >= stop:
        return
    if not shape:
        yield ()
        return
    inner = prod(shape[1:])
    while start < stop:
        row, within = divmod(start, inner)
        whole_rows = (stop - start) // inner if within == 0 else 0
        if whole_rows:
            yield (range(row, row + whole_rows), *map(range, shape[1:]))
            start += whole_rows * inner
        else:
            end = min(inner, within + stop - start)
            for box in boxes(shape[1:], within, end):
                yield (range(row, row + 1), *box)
            start += end - within


def field_boxes(
    fields: Sequence[Field], points: range | Hyperslab
) -> Iterator[tuple[int, Box, slice]]:
    """Split points of the stacked fields into boxes: (field, box, its columns among the points)."""
    if isinstance(points, Hyperslab):
        yield points.field, points.box, slice(0, len(points))
        return
    offset = column = 0
    for number, field in enumerate(fields):
        start, stop = max(points.start - offset, 0), min(points.stop - offset, field.size)
        for box in boxes(field.shape, start, stop):
            size = prod(map(len, box))
            yield number, box, slice(column, column + size)
            column += size
        offset += field.size
