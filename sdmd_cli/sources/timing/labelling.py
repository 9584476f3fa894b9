"""From the labels of a stored array to those of its snapshots."""

from dataclasses import replace

from sdmd_cli.sources.selection import Index
from sdmd_cli.space.labels import Labels


def selected_labels(labels: Labels, selection: Index, not_space: tuple[int | None, ...]) -> Labels:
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
