"""The coordinates along a field's axes."""

import numpy as np

from sdmd_cli.geometry import Coordinate, RectilinearGrid
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.refs import ArrayRef
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import ancestors

MAX_COORDINATES = 20_000


def grid_of(reader: Reader, ref: ArrayRef) -> RectilinearGrid:
    """For each stored axis, its dimension scale, or else the one x, y or z that is as long."""
    nearby = [
        reader.root.get(f"{group.rstrip('/')}/{axis}")
        for group in ancestors(ref.name)
        for axis in ("x", "y", "z", "lon", "lat")
    ]
    lengths = [length for axis, length in enumerate(ref.shape) if axis != ref.time_axis]
    scales = reader.variable(ref.name).scales()
    axes = []
    for axis, (length, attached) in enumerate(zip(ref.shape, scales, strict=True)):
        fitting = [
            each
            for each in attached or (nearby if lengths.count(length) == 1 else [])
            if isinstance(each, Variable)
            and each.is_real
            and each.size == length == max(each.shape, default=0) <= MAX_COORDINATES
            and not each.is_placeholder()
        ]
        axes.append(_monotonic(fitting[0]) if len(fitting) == 1 and axis != ref.time_axis else None)
    return RectilinearGrid(tuple(axes))


def _monotonic(variable: Variable) -> Coordinate | None:
    values = np.ravel(variable.values()).astype(float)
    steps = np.diff(values)
    if np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()):
        return Coordinate(variable.title(), tuple(values.tolist()))
    return None
