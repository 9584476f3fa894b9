"""All arrays of a field have to be on the same points, and in the same units."""

from collections.abc import Sequence

from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.named_axes import NamedAxis, Signature, require_alike
from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.timing.segments import Axes, Segment


def check_likeness(segments: Sequence[Segment], all_axes: Sequence[Axes]) -> list[Note]:
    """Of the segments and points that are taken. Each kind of difference is said once a field."""
    notes: dict[tuple[int, str], Note] = {}
    for number, axes in enumerate(all_axes):
        distinct: dict[Signature, ArrayRef] = {}
        for ref in (segment.refs[number] for segment in segments):
            if ref.signature:
                distinct.setdefault(ref.signature, ref)
        taken = [(ref.label, _selected(each, axes)) for each, ref in distinct.items()]
        for later in taken[1:]:
            for kind, note in require_alike(*taken[0], *later).items():
                notes.setdefault((number, kind), note)
    return list(notes.values())


def _selected(signature: Signature, axes: Axes) -> Signature:
    selection, taken = iter(axes.selection), []
    for number, axis in enumerate(signature.axes):
        index = None if number in (axes.time, axes.trajectory) else next(selection)
        positions = None
        if isinstance(index, range) and axis.positions is not None:
            positions = axis.positions[index]
        taken.append(NamedAxis(axis.name, positions, axis.units))
    return Signature(signature.units, taken)
