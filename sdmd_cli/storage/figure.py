"""The figure: eigenvalues, spectrum, singular values, and the leading modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solution import Solution
from sdmd_cli.core.spectrum import Spectrum
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.grids import Axis, Grid

Axes = Any

MAX_PANELS = 4
MAX_IMAGE_SIDE, MAX_LINE_POINTS = 1000, 20_000
HORIZONTAL_NAMES = ("x", "lon", "longitude")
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


def panels_of(
    name: str, shape: tuple[int, ...], geometry: dict[str, Any], first: int
) -> list[Panel]:
    """What to show of a field whose points start at `first`: of three axes, the middle slice
    across the shortest. Large fields are thinned to what a page can show."""
    grid = Grid.of(shape, geometry)
    shown, where = list(grid.space) or [Axis("", 1, 1)], ""
    while len(shown) > 2:
        cut = min(shown, key=lambda axis: axis.length)
        shown.remove(cut)
        first += cut.length // 2 * cut.stride
        middle = cut.positions()[cut.length // 2]
        where += f", {cut.name} = {middle:.3g}" if cut.name else f", slice {middle:.0f}"
    if shown[0].name.lower() in HORIZONTAL_NAMES:
        shown.reverse()
    most = MAX_IMAGE_SIDE if len(shown) == 2 else MAX_LINE_POINTS
    taken = [np.arange(0, axis.length, -(-axis.length // most)) for axis in shown]
    points = first + sum(np.ix_(*(t * axis.stride for t, axis in zip(taken, shown, strict=True))))
    axes = [
        (axis.name or "index", t if axis.values is None else axis.positions()[t])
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
            leader = min(mode, solution.partner[mode])
            frequency = spectrum.frequency[spectrum.mode == leader][0] * (
                1 if mode == leader else -1
            )
            for panel, data in panels:
                axes = next(cells)
                gap = "\n" if columns > 2 else ": "
                title = f"Mode {mode}, f = {frequency:.4g}{gap}{panel.title}"
                axes.set_title(title, parse_math=False)
                (_draw_plane if panel.points.ndim == 2 else _draw_line)(axes, panel, data[row])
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
    axes.set(title="Spectrum", ylabel="dominance", yscale="log")
    axes.set_ylim(floor, spectrum.dominance.max() * 3)
    axes.set_xlabel(f"frequency f ({unit})" if unit else "frequency f", parse_math=False)
    axes.locator_params(axis="x", nbins=5)


def _draw_singular_values(axes: Axes, solution: Solution) -> None:
    values = solution.singular_values[solution.singular_values > 0]
    numbers = np.arange(1, len(values) + 1)
    colours = np.where(numbers <= solution.rank, INK, FAINT)
    axes.scatter(numbers, values, s=6, color=colours, linewidths=0)
    axes.axvline(solution.rank + 0.5, color=ACCENT, linewidth=0.7, linestyle="--")
    axes.set(title=f"Singular values, rank {solution.rank}", xlabel="direction", yscale="log")
    axes.locator_params(axis="x", integer=True, nbins=5)


def _draw_plane(axes: Axes, panel: Panel, values: Array) -> None:
    """The real part, on a scale that a few extreme points do not flatten; masked points grey."""
    (y_label, y), (x_label, x) = panel.axes
    real = np.ma.masked_invalid(values.real)
    sizes = np.abs(real.compressed())
    limit = (float(np.quantile(sizes, 0.995)) or float(sizes.max()) if len(sizes) else 0) or 1.0
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#8c8c8c")
    mesh = axes.pcolormesh(x, y, real, cmap=colours, vmin=-limit, vmax=limit, rasterized=True)
    axes.set_box_aspect(_aspect(panel))
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes([1.02, 0, 0.03, 1]))
    bar.set_ticks([-limit, 0, limit], labels=[f"−{limit:.2g}", "0", f"{limit:.2g}"])


def _draw_line(axes: Axes, panel: Panel, values: Array) -> None:
    ((label, positions),) = panel.axes
    marker = "o" if len(positions) < 12 else None
    for part, colour, name in (values.real, INK, "Re"), (values.imag, ACCENT, "Im"):
        if name == "Re" or np.nan_to_num(part).any():
            axes.plot(positions, part, color=colour, linewidth=0.8, marker=marker, ms=3, label=name)
    axes.set_xlabel(label, parse_math=False)
    axes.legend(frameon=False, ncols=2, loc="best", handlelength=1, columnspacing=1)
