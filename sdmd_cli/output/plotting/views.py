"""What a panel shows of a field: which of its points, and where each goes."""

from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.output.plotting.raster import Pixels, Raster
from sdmd_cli.space.fields import Dimension

MAX_LINE_POINTS = 20_000  # more would not show, and make a PDF large
# Height over width. Beyond these, a map is stretched.
FLATTEST, TALLEST, LINE_ASPECT = 0.12, 3.0, 0.45
UNSCALED_ASPECTS = 0.25, 1.2  # the same limits for a map whose axes have no common unit
_DEGREES = {"degrees_east": "°E", "degrees_north": "°N", "degree_east": "°E", "degree_north": "°N"}


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """Which points of a field a panel shows. A subclass says where each of them goes."""

    points: Array  # indices into one component of the field
    labels: tuple[str, ...]  # across, and for a map up
    cut: str = ""  # where it lies, if it is a slice
    seen: str = ""  # from where, if it is a projection
    notes: tuple[str, ...] = ()

    @property
    def natural_aspect(self) -> float:
        """Return the height over the width that would show it undistorted."""
        return LINE_ASPECT

    @property
    def aspect(self) -> float:
        """Return the height over the width of its panel."""
        return float(np.clip(self.natural_aspect, FLATTEST, TALLEST))

    @property
    def stretch(self) -> float:
        """Return the factor by which its panel stretches the vertical scale."""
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
        return float(
            height / width if self.is_to_scale else np.clip(height / width, *UNSCALED_ASPECTS)
        )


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


def raster_around(xy: Array, n_pixels: int) -> Raster:
    """Return an empty raster of about `n_pixels` that just holds these points."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    width, height = high - low
    aspect = np.clip(height / width, FLATTEST, TALLEST)
    return Raster(low, high, (round((n_pixels * aspect) ** 0.5), round((n_pixels / aspect) ** 0.5)))


def picture_of(raster: Raster, labels: tuple[str, ...], cut: str = "") -> Picture:
    """Return the view of what has been painted on a raster."""
    (points, pixels), low, high = raster.finished(), raster.low, raster.high
    return Picture(points=points, labels=labels, cut=cut, pixels=pixels, low=low, high=high)


def label_of(name: str, about: Dimension) -> str:
    """Return an axis's label: its name, and any units in brackets."""
    units = _DEGREES.get(about.units, about.units)
    return name if units in ("", "1") else f"{name} ({units})"


def thinning(length: int, most: int) -> Array:
    """Return up to `most` evenly spaced indices along an axis of this length."""
    return np.arange(0, length, -(-length // most))
