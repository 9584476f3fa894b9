"""The figure: a summary on top, and below it the leading modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sdmd_cli.core.arrays import Array
from sdmd_cli.geometry import Geometry
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.figure_summaries import ACCENT, INK, Axes, DmdSummary, SpodSummary
from sdmd_cli.storage.grids import CARTESIAN_NAMES, Axis, Grid

MAX_PANELS = 4
MAX_IMAGE_SIDE, MAX_LINE_POINTS = 1000, 20_000
WIDTH_INCHES = 7.2  # two journal columns
STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "pdf.fonttype": 42,
    "svg.hashsalt": "sdmd",
}


@dataclass(frozen=True)
class Panel:
    """A line or a plane of one component of one field."""

    title: str
    points: Array  # indices into the stacked fields: (rows, columns), or a vector
    axes: list[tuple[str, Array]]  # label and positions, for each axis of `points`


def panels_of(name: str, shape: tuple[int, ...], geometry: Geometry, first: int) -> list[Panel]:
    """What to show of a field whose points start at `first`: of three axes, the middle slice
    across the shortest. Large fields are thinned to what a page can show."""
    grid = Grid.of(shape, geometry)
    shown, where = list(grid.space) or [Axis("", 1, 1)], ""
    while len(shown) > 2:
        cut = min(shown, key=lambda axis: axis.length)
        shown.remove(cut)
        first += cut.length // 2 * cut.stride
        middle = cut.positions()[cut.length // 2]
        where += (
            f", {cut.name} = {middle:.3g}" if cut.name else f", axis {cut.number} at {middle:.0f}"
        )
    if CARTESIAN_NAMES.get(shown[0].name.lower()) == 0:
        shown.reverse()
    most = MAX_IMAGE_SIDE if len(shown) == 2 else MAX_LINE_POINTS
    taken = [np.arange(0, axis.length, -(-axis.length // most)) for axis in shown]
    points = first + sum(np.ix_(*(t * axis.stride for t, axis in zip(taken, shown, strict=True))))
    axes = [
        (axis.name or f"axis {axis.number}", t if axis.values is None else axis.positions()[t])
        for t, axis in zip(taken, shown, strict=True)
    ]
    if grid.components is None:
        return [Panel(name + where, np.asarray(points), axes)]
    return [
        Panel(f"{name}[{i}]{where}", np.asarray(points + i * grid.components.stride), axes)
        for i in range(grid.components.length)
    ]


def write_figure(
    path: Path,
    summary: DmdSummary | SpodSummary,
    modes: Sequence[int],
    panels: Sequence[tuple[Panel, Array]],
    dpi: int,
) -> None:
    """Each panel comes with the values of `modes` at its points."""
    columns = len(panels) if len(panels) > 1 else min(len(modes), 2)
    rows = -(-len(modes) * len(panels) // columns)
    row_height = 0.55 + (WIDTH_INCHES / columns - 0.9) * max(_aspect(panel) for panel, _ in panels)
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(WIDTH_INCHES, 2.3 + rows * row_height), layout="constrained")
        top, bottom = np.ravel(
            figure.subfigures(2, 1, height_ratios=[2.3, rows * row_height], squeeze=False)
        )
        summary.draw(top, modes)
        cells = iter(bottom.subplots(rows, columns, squeeze=False).ravel())
        for row, mode in enumerate(modes):
            for panel, data in panels:
                axes = next(cells)
                gap = "\n" if len(panels) > 1 else ": "
                title = f"{summary.title(mode)}{gap}{panel.title}"
                if columns > 2:  # too narrow for one line
                    title = "\n".join(title.rsplit(", ", 1)) if title.count(", ") == 2 else title
                axes.set_title(title, parse_math=False)
                (_draw_plane if panel.points.ndim == 2 else _draw_line)(axes, panel, data[row])
        lines = max((each.get_lines() for each in bottom.axes), key=len)
        if lines:
            bottom.legend(handles=lines, loc="outside lower center", ncols=2, frameon=False)
        for unused in cells:
            unused.remove()
        with replacing(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=dpi)


def _natural_aspect(panel: Panel) -> float:
    height, width = (float(np.ptp(positions)) for _, positions in panel.axes)
    return height / width


def _aspect(panel: Panel) -> float:
    return float(np.clip(_natural_aspect(panel), 0.25, 1.2)) if panel.points.ndim == 2 else 0.45


def _colour_scale(values: Array) -> tuple[str, float, float]:
    """About zero, unless the values have one sign, as a mean on an offset does."""
    if not values.any():
        return "RdBu_r", -1.0, 1.0
    low, high = np.quantile(values, [0.002, 0.998])
    if high - low > 1e-6 * abs(high) and (values.min() > 0 or values.max() < 0):
        return "viridis", low, high
    limit = float(np.quantile(np.abs(values), 0.995) or np.abs(values).max())
    return "RdBu_r", -limit, limit


def _draw_plane(axes: Axes, panel: Panel, values: Array) -> None:
    """The real part, on a scale that a few extreme points do not flatten; masked points grey."""
    (y_label, y), (x_label, x) = panel.axes
    real = np.ma.masked_invalid(values.real)
    name, low, high = _colour_scale(real.compressed())
    colours = matplotlib.colormaps[name].with_extremes(bad="#8c8c8c")
    mesh = axes.pcolormesh(x, y, real, cmap=colours, vmin=low, vmax=high, rasterized=True)
    axes.set_box_aspect(_aspect(panel))
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes([1.02, 0, 0.03, 1]))
    ticks = [low, 0, high] if low == -high else [low, high]
    digits = int(np.clip(2 + np.log10(max(abs(low), abs(high)) / (high - low)), 2, 12))
    bar.set_ticks(ticks, labels=[f"{tick:.{digits}g}".replace("-", "−") for tick in ticks])


def _draw_line(axes: Axes, panel: Panel, values: Array) -> None:
    ((label, positions),) = panel.axes
    marker = "o" if len(positions) < 12 else None
    for part, colour, name in (
        (values.real, INK, "real part"),
        (values.imag, ACCENT, "imaginary part"),
    ):
        if colour == INK or np.nan_to_num(part).any():
            axes.plot(positions, part, color=colour, linewidth=0.8, marker=marker, ms=3, label=name)
    axes.set_xlabel(label, parse_math=False)
    axes.ticklabel_format(axis="y", scilimits=(-3, 3), useOffset=False)
