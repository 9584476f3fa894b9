"""What an input calls a field's axes and units, so that outputs can call them the same."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dimension:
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
    units: str = ""
    dimensions: tuple[Dimension, ...] = ()  # one for each axis, or none at all
    coordinates: tuple[CoordinateSource, ...] = ()
