"""The fields that make up a snapshot, and what their input calls their axes and units."""

from dataclasses import dataclass, field
from math import prod

from sdmd_cli.space.geometry import Geometry


@dataclass(frozen=True)
class Dimension:
    """The name of an axis or a coordinate, and its units."""

    name: str = ""  # empty if it has none
    units: str = ""  # of its coordinate
    standard_name: str = ""


@dataclass(frozen=True)
class CoordinateSource:
    """A coordinate that is not kept with the run, such as a 2-D latitude, and where it lies."""

    about: Dimension
    path: str
    variable: str
    axes: tuple[int, ...]  # of the field, along which it runs
    # What --select takes along each of its stored axes: a position, or a start, stop and step.
    taken: tuple[int | tuple[int, int, int], ...] = ()


@dataclass(frozen=True)
class Labels:
    """A field's units and dimensions, so that outputs can call them as the input does."""

    units: str = ""
    dimensions: tuple[Dimension, ...] = ()  # one for each axis, or none at all
    coordinates: tuple[CoordinateSource, ...] = ()

    def dimension(self, axis: int) -> Dimension:
        """Return what is known of an axis, which may be nothing."""
        return self.dimensions[axis] if axis < len(self.dimensions) else Dimension()


@dataclass(frozen=True)
class Field:
    """One of the arrays that make up a snapshot."""

    name: str
    shape: tuple[int, ...]  # after --select
    stored_shape: tuple[int, ...]
    geometry: Geometry = None
    labels: Labels = field(default_factory=Labels)
    unselected: "Field | None" = field(default=None, compare=False)  # no checkpoint keeps it

    @property
    def size(self) -> int:
        return prod(self.shape)
