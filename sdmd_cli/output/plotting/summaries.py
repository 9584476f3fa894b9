"""The panels at the top of the figure: all that differs from one kind of mode set to another."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, singledispatch
from typing import Any

import numpy as np

from sdmd_cli.analysis.mode_sets import (
    BelievedTones,
    DmdModes,
    ModeSet,
    PodModes,
    SpodModes,
    ToneModes,
    frequency_unit,
)
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.spod import line_amplitudes
from sdmd_cli.errors import HistoryError, SdmdError, SegmentError
from sdmd_cli.output.plotting.layout import Axes
from sdmd_cli.output.plotting.panels import ACCENT, FAINT, INK, MARK
from sdmd_cli.quoting import for_display
from sdmd_cli.units import TimeUnit

# For each panel its relative width, and a function that draws it.
Summary = list[tuple[float, Callable[[Axes], None]]]
Curve = tuple[Array, Array]  # frequencies and amplitudes
LEGEND: dict[str, Any] = {"loc": "upper right", "frameon": False}


@singledispatch
def summary_of(modes: ModeSet, shown: list[int], console: Console) -> Summary:
    """Return the summary panels of a mode set, in which the modes `shown` below are red."""
    raise NotImplementedError


@summary_of.register
def _summary_of_dmd(modes: DmdModes, shown: list[int], console: Console) -> Summary:
    solution = modes.result.solution
    power, tones = _power_and_tones(modes, console)
    return [
        (1.0, partial(_draw_eigenvalues, solution, shown)),
        (1.6, partial(_draw_dmd_spectrum, modes, shown, power, tones)),
        (1.0, partial(_draw_rank, solution)),
    ]


@summary_of.register
def _summary_of_believed(modes: BelievedTones, shown: list[int], console: Console) -> Summary:
    return summary_of(modes.dmd, [], console)


@summary_of.register
def _summary_of_pod(modes: PodModes, shown: list[int], console: Console) -> Summary:
    def draw(axes: Axes) -> None:
        numbers = np.arange(len(modes.weights))
        colours = np.where(np.isin(numbers, shown), ACCENT, INK)
        _draw_singular_values(axes, numbers, modes.weights, colours, size=14)
        axes.set(title="POD (red: drawn below)", xlabel="mode", ylabel="singular value")

    return [(1.0, draw)]


@summary_of.register
def _summary_of_spod(modes: SpodModes, shown: list[int], console: Console) -> Summary:
    def draw(axes: Axes) -> None:
        frequencies, total = modes.arrays["frequency"], modes.arrays["total"]
        axes.plot(frequencies, total, color=FAINT, lw=0.8, label="total")
        curves = zip(modes.arrays["energy"].T, [1, 0.55, 0.25], strict=False)
        for number, (energies, alpha) in enumerate(curves, 1):
            axes.plot(frequencies, energies, c=INK, alpha=alpha, lw=0.9, label=f"energy {number}")
        if "energy_low" in modes.arrays:
            low, high = (modes.arrays[name][:, 0] for name in ("energy_low", "energy_high"))
            axes.fill_between(
                frequencies, low, high, color=INK, alpha=0.12, lw=0, label="95% bounds"
            )
        axes.scatter(modes.frequencies[shown], modes.weights[shown], s=14, color=ACCENT, zorder=3)
        axes.set(title="Spectral POD (red: drawn below)", ylabel="spectral density")
        if total.any():
            axes.set_yscale("log")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], total.min() / 1e3))
        axes.legend(ncols=5, **LEGEND)
        _label_frequency_axis(axes, modes.unit)

    return [(1.0, draw)]


@summary_of.register
def _summary_of_tones(modes: ToneModes, shown: list[int], console: Console) -> Summary:
    def draw(axes: Axes) -> None:
        is_shown = np.isin(np.arange(len(modes.weights)), shown)
        limits = modes.weights.min() / 3, modes.weights.max()
        _draw_stems(axes, (modes.frequencies, modes.weights), is_shown, limits, modes.display_unit)
        axes.update_datalim([(0, limits[1])])  # so that harmonics show as such
        axes.set(title="Tones (red: drawn below)", ylabel="amplitude")

    return [(1.0, draw)]


def _power_and_tones(modes: DmdModes, console: Console) -> tuple[Curve | None, Curve]:
    """Return the record's power spectrum and its tones, as far as the history gives them."""
    power, found, metadata = None, modes.tones, modes.result.metadata
    if isinstance(found, HistoryError) and modes.result.log:
        console.note(f"the figure leaves out the record's spectrum and tones: {found}")
    rows = [] if isinstance(found, SdmdError) else found.rows
    if not (isinstance(found, SdmdError) or metadata.has_uneven_times):
        with suppress(SegmentError):
            power = line_amplitudes(found.history, metadata.dt or 1.0)
    del modes.tones  # the panels need the memory
    frequencies, amplitudes = (
        np.array([r[key] for r in rows]) for key in ("frequency", "amplitude")
    )
    return power, (frequencies, amplitudes)


def _draw_dmd_spectrum(
    modes: DmdModes, shown: list[int], power: Curve | None, tones: Curve, axes: Axes
) -> None:
    """Draw a stem for each row of the spectrum, over the record's power, and mark the tones."""
    rows, unit = [mode for mode in modes.leading if modes.weights[mode] > 0], modes.display_unit
    stems = modes.frequencies[rows], modes.weights[rows]
    heights = np.append(stems[1], tones[1])
    floor, top = heights.min() / 3, heights.max()
    if power:
        # As far as the stems and the tones reach, or all of it if that is only a few bins.
        frequencies, amplitudes = power
        reach = 1.25 * np.abs(np.append(stems[0], tones[0])).max()
        if reach > 8 * np.ptp(frequencies[:2]):
            frequencies, amplitudes = (each[np.abs(power[0]) <= reach] for each in power)
        floor = min(floor, max(np.quantile(amplitudes, 0.05) / 2, floor / 30))
        top = max(top, amplitudes.max())
        axes.plot(frequencies * unit.size, amplitudes, color=FAINT, lw=0.7, label="record")
    if len(tones[0]):
        style = {"marker": "D", "ms": 4.5, "mfc": "none", "mew": 0.7, "color": MARK}
        axes.plot(tones[0] * unit.size, tones[1], ls="none", label="tones", zorder=4, **style)
    _draw_stems(axes, stems, np.isin(rows, shown), (floor, top), unit)
    drawn = "red: drawn below" if shown else "the tones are drawn below"
    axes.set(title=f"Spectrum ({drawn})", ylabel="dominance")
    if axes.get_lines():
        spacing = {"handlelength": 1, "columnspacing": 0.8, "handletextpad": 0.4}
        axes.legend(ncols=2, borderaxespad=0, **spacing, **LEGEND)


def _draw_stems(
    axes: Axes, stems: Curve, is_shown: Array, limits: tuple[float, float], unit: TimeUnit
) -> None:
    """Draw heights against frequency on a log scale, with room for a legend above `limits`."""
    frequencies, heights, (floor, top) = stems[0] * unit.size, stems[1], limits
    colours = np.where(is_shown, ACCENT, INK)
    axes.vlines(frequencies, floor, heights, colors=colours, linewidth=0.7)
    axes.scatter(frequencies, heights, s=10, color=colours, lw=0, zorder=3)
    axes.set_yscale("log")
    axes.set_ylim(floor, floor * max(top / floor, 10) ** 1.25)
    _label_frequency_axis(axes, unit)
    axes.locator_params(axis="x", nbins=5)
    axes.tick_params(axis="y", which="minor", labelleft=False)


def _label_frequency_axis(axes: Axes, unit: TimeUnit) -> None:
    text = for_display(frequency_unit(unit))
    axes.set_xlabel(f"frequency f ({text})" if text else "frequency f", parse_math=False)


def _draw_eigenvalues(solution: Solution, shown: list[int], axes: Axes) -> None:
    angles = np.linspace(0, 2 * np.pi, 400)
    axes.plot(np.cos(angles), np.sin(angles), color=FAINT, linewidth=0.6, zorder=0)
    is_shown = np.isin(np.arange(solution.rank), [*shown, *solution.partner[shown]])
    for chosen, colour in (~is_shown, INK), (is_shown, ACCENT):
        points = solution.eigenvalues[chosen]
        axes.scatter(points.real, points.imag, s=10, color=colour, linewidths=0)
    axes.set(title="Eigenvalues", xlabel="Re λ", ylabel="Im λ")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_rank(solution: Solution, axes: Axes) -> None:
    """Draw the singular values, with a line where the rank cuts them off."""
    values = solution.singular_values[solution.singular_values > 0]
    numbers = np.arange(1, len(values) + 1)
    colours = np.where(numbers <= solution.rank, INK, FAINT)
    axes.axvline(solution.rank + 0.5, color=ACCENT, linewidth=0.7, linestyle="--")
    _draw_singular_values(axes, numbers, values, colours, size=6)
    axes.set(title=f"Singular values, rank {solution.rank}", xlabel="POD mode")


def _draw_singular_values(
    axes: Axes, numbers: Array, values: Array, colours: Array, size: float
) -> None:
    axes.scatter(numbers, values, s=size, color=colours, linewidths=0)
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, values[0] / 30), max(high, values[0] * 2))
    axes.locator_params(axis="x", integer=True, nbins=5)
