"""What a panel shows of a field: which of its points, and where each goes."""

from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.output.plotting.raster import Pixels, Raster
from sdmd_cli.space.fields import Dimension

MAX_LINE_POINTS = 20_000
# Height over width. Beyond these, a map is stretched.
FLATTEST, TALLEST, LINE_ASPECT = 0.12, 3.0, 0.45
_DEGREES = {"degrees_east": "°E", "degrees_north": "°N", "degree_east": "°E", "degree_north": "°N"}


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    points: Array  # indices into one component of the field
    labels: tuple[str, ...]  # across, and for a map up
    where: str = ""  # of a slice
    notes: tuple[str, ...] = ()

    @property
    def natural_aspect(self) -> float:
        return LINE_ASPECT

    @property
    def aspect(self) -> float:
        return float(np.clip(self.natural_aspect, FLATTEST, TALLEST))

    @property
    def stretch(self) -> float:
        return self.aspect / self.natural_aspect


@dataclass(frozen=True, eq=False, kw_only=True)
class Line(View):
    x: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Plane(View):
    """A regular grid; `points` has a row for each y."""

    x: Array
    y: Array
    is_to_scale: bool = True  # not if an axis only counts, or the two differ in their units

    @property
    def natural_aspect(self) -> float:
        height, width = (np.ptp(each) * len(each) / (len(each) - 1) for each in (self.y, self.x))
        return float(height / width if self.is_to_scale else np.clip(height / width, 0.25, 1.2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Dots(View):
    """Points that fill no area."""

    xy: Array

    @property
    def natural_aspect(self) -> float:
        width, height = np.ptp(self.xy, axis=0)
        return float(height / width) if width and height else 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Picture(View):
    """Cells, as pixels."""

    pixels: Pixels
    low: Array
    high: Array
    has_outline: bool = True  # not on a globe, where a grid's rim is no boundary

    @property
    def natural_aspect(self) -> float:
        width, height = self.high - self.low
        return float(height / width)


@dataclass(frozen=True)
class Panel:
    """One component of one field."""

    title: str
    view: View
    values: Array  # for each mode, at the view's points


def raster_for(low: Array, high: Array, n_pixels: int) -> Raster:
    width, height = high - low
    aspect = np.clip(height / width, FLATTEST, TALLEST)
    return Raster(low, high, (round((n_pixels * aspect) ** 0.5), round((n_pixels / aspect) ** 0.5)))


def picture_of(
    raster: Raster, labels: tuple[str, ...], where: str = "", notes: tuple[str, ...] = ()
) -> Picture:
    points, pixels = raster.finished()
    low, high = raster.low, raster.high
    return Picture(
        points=points, labels=labels, where=where, notes=notes, pixels=pixels, low=low, high=high
    )


def label_of(name: str, about: Dimension) -> str:
    units = _DEGREES.get(about.units, about.units)
    return name if units in ("", "1") else f"{name} ({units})"


def thinning(length: int, most: int) -> Array:
    return np.arange(0, length, -(-length // most))
