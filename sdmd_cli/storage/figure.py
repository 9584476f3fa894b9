"""The figure: eigenvalues, spectrum, singular values, and the leading modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.spectrum import Spectrum
from sdmd_cli.geometry import Geometry
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.grids import CARTESIAN_NAMES, Axis, Grid

Axes = Any

MAX_PANELS = 4
MAX_IMAGE_SIDE, MAX_LINE_POINTS = 1000, 20_000
STEADY = 1e-4  # an eigenvalue this close to 1 gets no growth rate in its title
WIDTH_INCHES = 7.2  # two journal columns
INK, ACCENT, FAINT = "#1f4e79", "#c1442e", "#9a9a9a"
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
    solution: Solution,
    spectrum: Spectrum,
    frequency_unit: str,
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
        circle, stems, values = top.subplots(1, 3, width_ratios=[1, 1.35, 1.1])
        _draw_eigenvalues(circle, solution, modes)
        _draw_spectrum(stems, spectrum, modes, frequency_unit)
        _draw_singular_values(values, solution)
        cells = iter(bottom.subplots(rows, columns, squeeze=False).ravel())
        for row, mode in enumerate(modes):
            about = spectrum[spectrum.mode == min(mode, solution.partner[mode])][0]
            rate = f"f = {about.frequency * (1 if about['mode'] == mode else -1):.4g}"
            if not about.frequency and abs(solution.eigenvalues[mode] - 1) > STEADY:
                rate += f", growth {about.growth_rate:.2g}"
            for panel, data in panels:
                axes = next(cells)
                gap = "\n" if len(panels) > 1 else ": "
                title = f"Mode {mode}, {rate}{gap}{panel.title}"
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


def _draw_eigenvalues(axes: Axes, solution: Solution, modes: Sequence[int]) -> None:
    angles = np.linspace(0, 2 * np.pi, 400)
    axes.plot(np.cos(angles), np.sin(angles), color=FAINT, linewidth=0.6, zorder=0)
    shown = np.isin(np.arange(solution.rank), [*modes, *solution.partner[list(modes)]])
    for chosen, colour in (~shown, INK), (shown, ACCENT):
        points = solution.eigenvalues[chosen]
        axes.scatter(points.real, points.imag, s=10, color=colour, linewidths=0)
    axes.set(title="Eigenvalues", xlabel="Re λ", ylabel="Im λ")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_spectrum(axes: Axes, spectrum: Spectrum, modes: Sequence[int], unit: str) -> None:
    spectrum = spectrum[spectrum.dominance > 0]
    floor = spectrum.dominance.min() / 3
    colours = [ACCENT if mode in modes else INK for mode in spectrum.mode]
    axes.vlines(spectrum.frequency, floor, spectrum.dominance, colors=colours, linewidth=0.7)
    axes.scatter(
        spectrum.frequency, spectrum.dominance, s=10, color=colours, linewidths=0, zorder=3
    )
    axes.set(title="Spectrum (red: drawn below)", ylabel="dominance", yscale="log")
    axes.set_ylim(floor, max(spectrum.dominance.max() * 3, floor * 20))
    axes.set_xlabel(f"frequency f ({unit})" if unit else "frequency f", parse_math=False)
    axes.locator_params(axis="x", nbins=5)
    axes.tick_params(axis="y", which="minor", labelleft=False)


def _draw_singular_values(axes: Axes, solution: Solution) -> None:
    values = solution.singular_values[solution.singular_values > 0]
    numbers = np.arange(1, len(values) + 1)
    colours = np.where(numbers <= solution.rank, INK, FAINT)
    axes.scatter(numbers, values, s=6, color=colours, linewidths=0)
    axes.axvline(solution.rank + 0.5, color=ACCENT, linewidth=0.7, linestyle="--")
    axes.set(title=f"Singular values, rank {solution.rank}", xlabel="direction", yscale="log")
    axes.set_ylim(min(axes.get_ylim()[0], values[0] / 30), max(axes.get_ylim()[1], values[0] * 2))
    axes.locator_params(axis="x", integer=True, nbins=5)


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
