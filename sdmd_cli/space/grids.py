"""How a field's shape reads as a grid: which axes are space, and which counts components."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.space.fields import Dimension
from sdmd_cli.space.geometry import Geometry, RectilinearGrid, vtk_mesh_in

CARTESIAN_NAMES = {"x": 0, "lon": 0, "longitude": 0, "y": 1, "lat": 1, "latitude": 1, "z": 2}
_STANDARD_NAMES = {"projection_x_coordinate": 0, "projection_y_coordinate": 1, **CARTESIAN_NAMES}
MAX_COMPONENTS = 3
# A short axis counts components only beside axes at least this long: 3 × 4 × 5 is a grid.
MIN_GRID_AXIS = 8


@dataclass(frozen=True)
class Axis:
    name: str  # empty if the input gave no coordinates
    length: int
    stride: int  # in the flattened field
    values: tuple[float, ...] | None = None
    number: int = 0  # among the snapshot's axes

    def positions(self) -> Array:
        return np.arange(self.length, dtype=float) if self.values is None else np.array(self.values)


@dataclass(frozen=True)
class Grid:
    space: tuple[Axis, ...]  # without axes of length 1
    components: Axis | None

    @classmethod
    def of(cls, shape: tuple[int, ...], geometry: Geometry) -> Self:
        described = geometry.axes if isinstance(geometry, RectilinearGrid) else ()
        axes: list[Axis] = []
        stride = 1
        for number, length in reversed(list(enumerate(shape))):
            along = described[number] if described else None
            name, values = (along.name, along.values) if along else ("", None)
            if length > 1:
                axes.insert(0, Axis(name, length, stride, values, number))
            stride *= length
        if (mesh := vtk_mesh_in(geometry)) and mesh.digest and (described or not mesh.is_cut):
            # VTK has said which axis counts components.
            is_space = axes and (axes[-1].values if described else axes[-1].number < mesh.n_axes)
            if is_space or len(axes) < 2:
                return cls(tuple(axes), None)
            return cls(tuple(axes[:-1]), axes[-1])
        for end in sorted({0, len(axes) - 1}, reverse=True) if len(axes) > 1 else ():
            others = axes[:end] + axes[end + 1 :]
            is_short = axes[end].length <= MAX_COMPONENTS and axes[end].values is None
            if is_short and (len(others) > 2 or min(a.length for a in others) >= MIN_GRID_AXIS):
                return cls(tuple(others), axes[end])
        if len(axes) == 4:
            end = 0 if axes[0].length < axes[-1].length else 3
            return cls(tuple(axes[:end] + axes[end + 1 :]), axes[end])
        return cls(tuple(axes), None)


def direction_of(about: Dimension) -> int | None:
    """0 for what runs along x, as a longitude does, 1 for y and 2 for z."""
    if about.units.startswith("degree") and about.units.endswith(("east", "north")):
        return int(about.units.endswith("north"))
    return _STANDARD_NAMES.get(about.standard_name, CARTESIAN_NAMES.get(about.name.lower()))
