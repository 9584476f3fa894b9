"""Drawing one part of one mode: as a map with its colour bar, or as a line."""

from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from sdmd_cli.core.arrays import Array
from sdmd_cli.output.plotting.layout import Axes
from sdmd_cli.output.plotting.views import Dots, Line, Picture, Plane, View

INK, ACCENT, FAINT, MARK = "#1f4e79", "#c1442e", "#9a9a9a", "#1b8a5a"
MASKED, OUTLINE = "#8c8c8c", "#333333"
BAR_GAP, BAR_WIDTH = 0.05, 0.08  # inches
NO_PHASE = 1e-6  # of the largest magnitude
# Colours end at these quantiles, so that a few extreme points do not flatten the rest.
CLIPPED_SIZE, CLIPPED_ENDS = 0.995, (0.002, 0.998)
CONSTANT = 1e-6  # relative; values within it differ by rounding, which gets no colour scale
UNSEEN_EXCESS = 0.02  # of the scale: a bar gets no point for values that pass it by less
FEW_POINTS, MANY_POINTS = 12, 100  # a line has markers below the first, and small ones above both
SYMBOLS = {"real": "Re φ", "imag": "Im φ", "magnitude": "|φ|", "phase": "arg φ"}
NORM = "‖φ‖ = 1"
Redraw = Callable[[complex], None]  # shows the mode times this factor


def part_of(values: Array, part: str) -> Array:
    """Return the real, imag, magnitude or phase of values, with NaN where there is none."""
    if part == "phase":
        sizes = np.nan_to_num(np.abs(values))
        return np.where(sizes > NO_PHASE * sizes.max(), np.angle(values), np.nan)
    taken = np.abs(values) if part == "magnitude" else getattr(values, part)
    return np.where(np.isfinite(values), taken, np.nan)


def label_for(part: str) -> str:
    return f"{SYMBOLS[part]} ({'rad' if part == 'phase' else NORM})"


def draw_map(axes: Axes, view: View, values: Array, part: str, is_animated: bool) -> Redraw:
    """Draw one part of a mode in colours, which if it is animated hold for every phase."""
    swings = is_animated and part in ("real", "imag")
    known = part_of(values, "magnitude" if swings else part)
    known = known[np.isfinite(known)]
    name, low, high = _colour_scale(np.append(known, -known) if swings else known, part)
    is_picture = isinstance(view, Picture)
    colours = matplotlib.colormaps[name].with_extremes(bad="none" if is_picture else MASKED)
    style = {"cmap": colours, "norm": Normalize(low, high)}
    if isinstance(view, Picture):
        values = view.pixels.image(values)
        artist = _draw_picture(axes, view, part_of(values, part), style)
    elif isinstance(view, Plane):
        shown = np.ma.masked_invalid(part_of(values, part))
        artist = axes.pcolormesh(view.x, view.y, shown, rasterized=True, **style)
    else:
        assert isinstance(view, Dots)
        style |= {"s": np.clip(4000 / len(values), 2, 25), "linewidths": 0, "plotnonfinite": True}
        axes.set_facecolor("#dddddd")  # a dot of value zero is nearly white
        artist = axes.scatter(*view.xy.T, c=part_of(values, part), rasterized=True, **style)
    _add_colour_bar(axes, artist, part, known, swings)
    axes.ticklabel_format(scilimits=(-3, 5))
    if not is_animated:
        return lambda factor: None  # which lets go of the pixels
    return lambda factor: artist.set_array(np.ma.masked_invalid(part_of(values * factor, part)))


def draw_line(axes: Axes, view: Line, values: Array, parts: list[str], is_animated: bool) -> Redraw:
    """Draw one or two parts of a mode against position."""
    names = {"real": "real part", "imag": "imaginary part"}
    marker = "o" if len(view.x) < FEW_POINTS else None
    style: dict[str, Any] = {"linewidth": 0.8, "marker": marker, "ms": 3}
    if parts == ["phase"]:  # it jumps by 2π
        style |= {"linestyle": "none", "marker": "o", "ms": 3 if len(view.x) < MANY_POINTS else 1}
        axes.set_ylim(-3.4, 3.4)
        axes.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
    else:
        axes.ticklabel_format(axis="y", scilimits=(-3, 3), useOffset=False)
        if is_animated and (limit := 1.05 * np.nan_to_num(np.abs(values)).max()):
            axes.set_ylim(0 if parts == ["magnitude"] else -limit, limit)
    lines = {
        part: axes.plot(view.x, part_of(values, part), c=colour, label=names.get(part), **style)[0]
        for part, colour in zip(parts, (INK, ACCENT), strict=False)
        if part == parts[0] or np.nan_to_num(part_of(values, part)).any()
    }
    axes.set_ylabel(label_for(parts[0]) if len(parts) == 1 else f"φ ({NORM})")

    def redraw(factor: complex) -> None:
        for part, line in lines.items():
            line.set_ydata(part_of(values * factor, part))

    return redraw


def _colour_scale(values: Array, part: str) -> tuple[str, float, float]:
    """Return a colour map's name and limits: about zero, unless all values have one sign."""
    if part == "phase":
        return "twilight", -np.pi, np.pi
    if not values.any():
        return ("viridis", 0, 1) if part == "magnitude" else ("RdBu_r", -1, 1)
    limit = float(np.quantile(np.abs(values), CLIPPED_SIZE) or np.abs(values).max())
    if part == "magnitude":
        return "viridis", 0, limit
    low, high = np.quantile(values, CLIPPED_ENDS)
    if high - low > CONSTANT * abs(high) and (values.min() > 0 or values.max() < 0):
        return "viridis", low, high
    return "RdBu_r", -limit, limit


def _draw_picture(axes: Axes, view: Picture, image: Array, style: dict[str, Any]) -> Any:
    """Draw pixels with grey for masked cells, and the cells' outline, as a hole is white too."""
    (left, bottom), (right, top), inside = view.low, view.high, view.pixels.inside
    place = {"extent": (left, right, bottom, top), "origin": "lower"}
    pixels = {"aspect": "auto", "interpolation": "nearest", **place}
    artist = axes.imshow(image, zorder=0.5, **style, **pixels)
    if np.isnan(image[inside]).any():
        grey = ListedColormap(["none", MASKED])
        axes.imshow((inside & np.isnan(image)).view(np.uint8), cmap=grey, vmin=0, vmax=1, **pixels)
    if view.has_outline and not inside.all():
        axes.contour(inside.view(np.uint8), [0.5], colors=OUTLINE, linewidths=0.4, **place)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    return artist


def _add_colour_bar(axes: Axes, artist: Any, part: str, values: Array, swings: bool) -> None:
    """Add a colour bar that ends in a point where values go beyond it."""
    low, high = artist.get_clim()
    slack = UNSEEN_EXCESS * (high - low)
    above = bool((values > high + slack).any())
    below = above if swings else bool((values < low - slack).any())
    extend = "both" if above and below else "max" if above else "min" if below else "neither"
    inches = axes.figure.dpi_scale_trans + ScaledTranslation(1, 0, axes.transAxes)
    beside = blended_transform_factory(inches, axes.transAxes)
    place = axes.inset_axes([BAR_GAP, 0, BAR_WIDTH, 1], transform=beside)
    bar = axes.figure.colorbar(artist, cax=place, extend=extend)
    if part == "phase":
        bar.set_ticks([low, 0, high], labels=["−π", "0", "π"])
    else:
        ticks = [0] if not values.any() else [low, 0, high] if low == -high else [low, high]
        digits = int(np.clip(2.5 + np.log10(max(abs(low), abs(high)) / (high - low)), 2, 12))
        bar.set_ticks(ticks, labels=[f"{tick:.{digits}g}".replace("-", "−") for tick in ticks])
    bar.ax.tick_params(labelsize=7, length=2, pad=1.5)
    bar.set_label(label_for(part), fontsize=7, labelpad=2)
