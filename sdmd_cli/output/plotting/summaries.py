"""The top of the figure, and the modes' titles: for a DMD, or for a spectral POD."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution, Spectrum
from sdmd_cli.quoting import for_display
from sdmd_cli.storage.spod_file import SpodFile
from sdmd_cli.units import TimeUnit

Axes = Any

INK, ACCENT, FAINT, MARK = "#1f4e79", "#c1442e", "#9a9a9a", "#1b8a5a"
# A mode that changes by less than this over the record is called steady.
STEADY = 1e-2


@dataclass(frozen=True)
class DmdSummary:
    """Eigenvalues, spectrum and singular values."""

    solution: Solution
    spectrum: Spectrum
    unit: TimeUnit
    power: tuple[Array, Array] | None  # the record's spectrum, as amplitudes over frequencies
    tones: Array  # a row of frequency and amplitude for each
    widths = (1.0, 1.6, 1.0)

    def title(self, mode: int) -> str:
        solution = self.solution
        about = self.spectrum[self.spectrum.mode == min(mode, solution.partner[mode])][0]
        frequency = about.frequency * (1 if about["mode"] == mode else -1)
        change = (abs(solution.eigenvalues[mode]) - 1) * solution.weight
        growth = f"growth {about.growth_rate * self.unit.size:.2g}{self.unit.per}"
        course = "steady" if abs(change) < STEADY else growth
        if frequency and change < -1:
            course = f"life {float(f'{abs(frequency / about.growth_rate):.2g}'):g} periods"
        return f"Mode {mode}, {_frequency_text(frequency, self.unit)}, {course}"

    def draw(self, row: Sequence[Axes], modes: Sequence[int]) -> None:
        circle, stems, values = row
        _draw_eigenvalues(circle, self.solution, modes)
        self._draw_spectrum(stems, modes)
        _draw_singular_values(values, self.solution)

    def _draw_spectrum(self, axes: Axes, modes: Sequence[int]) -> None:
        spectrum = self.spectrum[self.spectrum.dominance > 0]
        stems, tones = spectrum.frequency * self.unit.size, self.tones * [self.unit.size, 1]
        heights = np.append(spectrum.dominance, tones[:, 1])
        floor, top = heights.min() / 3, heights.max()
        if self.power:
            # As far as the stems and the tones reach, or all of it if neither oscillates.
            frequencies, amplitudes = self.power[0] * self.unit.size, self.power[1]
            reach = 1.25 * np.abs(np.append(stems, tones[:, 0])).max()
            shown = np.abs(frequencies) <= (
                reach if reach > 8 * np.ptp(frequencies[:2]) else np.inf
            )
            floor = min(floor, max(np.quantile(amplitudes[shown], 0.05) / 2, floor / 30))
            top = max(top, amplitudes[shown].max())
            axes.plot(frequencies[shown], amplitudes[shown], color=FAINT, lw=0.7, label="record")
        colours = [ACCENT if mode in modes else INK for mode in spectrum.mode]
        axes.vlines(stems, floor, spectrum.dominance, colors=colours, linewidth=0.7)
        axes.scatter(stems, spectrum.dominance, s=10, color=colours, lw=0, zorder=3)
        if len(self.tones):
            style = {"marker": "D", "ms": 4.5, "mfc": "none", "mew": 0.7, "color": MARK}
            axes.plot(*tones.T, linestyle="none", label="tones", zorder=4, **style)
        axes.set(title="Spectrum (red: drawn below)", ylabel="dominance", yscale="log")
        span = max(top / floor, 10)
        axes.set_ylim(floor, floor * span**1.25)
        if axes.get_lines():
            style = {"ncols": 2, "frameon": False, "handlelength": 1, "columnspacing": 0.8}
            axes.legend(loc="upper right", borderaxespad=0, handletextpad=0.4, **style)
        _label_frequencies(axes, self.unit)
        axes.locator_params(axis="x", nbins=5)
        axes.tick_params(axis="y", which="minor", labelleft=False)


@dataclass(frozen=True)
class SpodSummary:
    """The leading energies over frequency."""

    spod: SpodFile
    unit: TimeUnit  # as stored
    widths = (1.0,)

    def title(self, mode: int) -> str:
        row = self._row(mode)
        share = self.spod.energies[row, 0] / max(self.spod.total[row], 1e-300)
        frequency = _frequency_text(self.spod.mode_frequencies[mode], self.unit)
        return f"Mode {mode}, {frequency}, {share:.0%} of its total"

    def draw(self, row: Sequence[Axes], modes: Sequence[int]) -> None:
        spod, (axes,) = self.spod, row
        axes.plot(spod.frequencies, spod.total, color=FAINT, lw=0.8, label="total")
        for number, alpha in enumerate([1, 0.55, 0.25]):
            energies, label = spod.energies[:, number], f"energy {number + 1}"
            axes.plot(spod.frequencies, energies, color=INK, alpha=alpha, lw=0.9, label=label)
        rows = list(map(self._row, modes))
        axes.scatter(spod.frequencies[rows], spod.energies[rows, 0], s=14, color=ACCENT, zorder=3)
        axes.set(title="Spectral POD (red: drawn below)", ylabel="spectral density")
        if spod.total.any():
            axes.set_yscale("log")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], spod.total.min() / 1e3))
        axes.legend(loc="upper right", ncols=4, frameon=False)
        _label_frequencies(axes, self.unit)

    def _row(self, mode: int) -> int:
        return int(np.argmin(np.abs(self.spod.frequencies - self.spod.mode_frequencies[mode])))


def _frequency_unit(unit: TimeUnit) -> str:
    if unit.frequency == "Hz":
        return "Hz"
    return f"cycles per {unit.singular}" if unit.singular else ""


def _frequency_text(frequency: float, unit: TimeUnit) -> str:
    """With the period too, where the times are dates."""
    frequency *= unit.size
    text = f"f = {frequency + 0.0:.4g}"
    if frequency and unit.name:
        text += f" {_frequency_unit(unit)}"
    if frequency and unit.calendar is not None:
        text += f", period {1 / abs(frequency):.4g} {unit.time}"
    return text


def _label_frequencies(axes: Axes, unit: TimeUnit) -> None:
    text = for_display(_frequency_unit(unit))
    axes.set_xlabel(f"frequency f ({text})" if text else "frequency f", parse_math=False)


def _draw_eigenvalues(axes: Axes, solution: Solution, modes: Sequence[int]) -> None:
    angles = np.linspace(0, 2 * np.pi, 400)
    axes.plot(np.cos(angles), np.sin(angles), color=FAINT, linewidth=0.6, zorder=0)
    shown = np.isin(np.arange(solution.rank), [*modes, *solution.partner[list(modes)]])
    for chosen, colour in (~shown, INK), (shown, ACCENT):
        points = solution.eigenvalues[chosen]
        axes.scatter(points.real, points.imag, s=10, color=colour, linewidths=0)
    axes.set(title="Eigenvalues", xlabel="Re λ", ylabel="Im λ")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_singular_values(axes: Axes, solution: Solution) -> None:
    values = solution.singular_values[solution.singular_values > 0]
    numbers = np.arange(1, len(values) + 1)
    colours = np.where(numbers <= solution.rank, INK, FAINT)
    axes.scatter(numbers, values, s=6, color=colours, linewidths=0)
    axes.axvline(solution.rank + 0.5, color=ACCENT, linewidth=0.7, linestyle="--")
    axes.set(title=f"Singular values, rank {solution.rank}", xlabel="direction", yscale="log")
    axes.set_ylim(min(axes.get_ylim()[0], values[0] / 30), max(axes.get_ylim()[1], values[0] * 2))
    axes.locator_params(axis="x", integer=True, nbins=5)
