"""Building a model up: add the residual's peaks, refit all, keep what stands out of the noise."""

from collections.abc import Callable

import numpy as np

from sdmd_cli.core.arrays import Array, row_norms
from sdmd_cli.core.solve.tones.periodogram import Periodogram
from sdmd_cli.core.solve.tones.varpro import Fit, refined

MOST_EXPONENTS, MOST_ROUNDS, PEAKS_A_ROUND = 48, 16, 12
# Two tones can hide each other, so the search goes on this long without finding any.
LOOK_AHEAD = 3
PEAKS_EXAMINED = 24


def roughly(fit: Fit) -> Fit:
    """Refined well enough to compare models: a tone gains at least the cost of a snapshot."""
    return refined(fit, 0.02 / len(fit.samples), iterations=10)


def significances(fit: Fit, periodogram: Periodogram) -> Array:
    """Terms are judged after the fit, so that their neighbours' leakage is not taken for noise."""
    return np.array(list(map(periodogram.significance, fit.exponents, fit.gains)))


def pruned(fit: Fit) -> tuple[Fit, Periodogram]:
    """Without the terms that are noise. Of neighbours that share one peak, one goes at a time."""
    while True:
        periodogram = Periodogram.of(fit)
        scores, dropped = significances(fit, periodogram), list[int]()
        for index in np.lexsort([fit.gains, scores]) if len(fit) else ():
            reach = 4 * np.pi / fit.samples.duration + 2 * abs(fit.exponents[index].real)
            is_apart = (np.abs(fit.exponents[dropped] - fit.exponents[index]) > reach).all()
            if scores[index] < 1 and is_apart:
                dropped.append(index)
        if not dropped:
            return fit, periodogram
        fit = roughly(fit.with_exponents(np.delete(fit.exponents, dropped)))


def built_up(start: Fit, must_stop: Callable[[Fit], bool] = lambda _: False) -> Fit:
    """All significant terms, from those of `start` on. `must_stop` sees each model on the way."""
    best, periodogram = pruned(roughly(start))
    current, misses = best, 0
    room = len(start.samples) // len(start.samples.starts) // 2
    for _ in range(MOST_ROUNDS):
        is_full = current.rank + 2 > room or len(current) >= MOST_EXPONENTS
        if is_full or best.is_exact or misses == LOOK_AHEAD or (not misses and must_stop(best)):
            break
        peaks = [] if misses else _evident_peaks(periodogram)[: (room - current.rank) // 2]
        peaks = peaks or [_best_guess(periodogram, by_power=misses != 1)]
        new = [starting_exponent(current, periodogram, peak) for peak in peaks]
        current = roughly(current.with_exponents(np.append(current.exponents, new)))
        periodogram, misses = Periodogram.of(current), misses + 1
        count = np.sum(significances(current, periodogram) >= 1)
        if count > len(best):
            trial, its_periodogram = (
                (current, periodogram) if count == len(current) else pruned(current)
            )
            if len(trial) > len(best) and trial.cost < best.cost:
                best, current, periodogram, misses = trial, trial, its_periodogram, 0
    return best


def strongest_peak(fit: Fit) -> complex:
    periodogram = Periodogram.of(fit)
    return starting_exponent(fit, periodogram, _best_guess(periodogram, by_power=True))


def _contrasts(periodogram: Periodogram) -> Array:
    """Each bin's power over a rough background, to choose those worth a closer look."""
    power, width = periodogram.power, 16
    padded = np.pad(power, (width, width + -len(power) % width), mode="symmetric")
    medians = np.sort(padded.reshape(-1, width), axis=1)[:, width // 2]
    return np.asarray(power / np.repeat(np.maximum(medians[:-2], medians[2:]), width)[: len(power)])


def _evident_peaks(periodogram: Periodogram) -> list[int]:
    """Bins that are significant as they are, strongest first, and no sidelobes of each other."""
    power, bins = periodogram.power, periodogram.bins
    tops = np.flatnonzero((power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
    tops = tops[np.argsort(-_contrasts(periodogram)[tops])[:PEAKS_EXAMINED]]
    chosen: list[int] = []
    for top in tops[np.argsort(-power[tops])]:
        distances = np.abs(bins[chosen] - bins[top])
        if np.all((distances > 3) & (power[top] * distances**2 > 2 * power[chosen])):
            exponent = 2j * np.pi * bins[top] / periodogram.size
            if periodogram.significance(exponent, power[top], inner=2) >= 1:
                chosen.append(top)
    return chosen[:PEAKS_A_ROUND]


def _best_guess(periodogram: Periodogram, by_power: bool) -> int:
    return int(np.argmax(periodogram.power if by_power else _contrasts(periodogram)))


def starting_exponent(
    fit: Fit, periodogram: Periodogram, peak: int, may_oscillate: bool = True
) -> complex:
    """Of some frequencies and growth rates around a bin, those that match the residual best."""
    samples, unit, number = fit.samples, 2 * np.pi / periodogram.size, periodogram.bins[peak]
    angles = unit * (number + np.array([-0.5, -0.25, 0, 0.25, 0.5]))
    rates = unit * np.array([-0.5, 0.5, -2, 2, -8])
    trials = [*(1j * angles), *(rates + 1j * unit * number)]
    if samples.is_real:
        trials = [s for s in trials if 0 < s.imag < np.pi - unit / 10]
        trials += [-unit / 100 + 1j * np.pi] * bool(
            samples.is_even and 2 * number >= periodogram.size - 1
        )
    trials = trials if may_oscillate else []
    if abs(number) <= 2:
        trials += list(unit * np.array([-0.05, -0.5, 0.5, -2, 2, -8]) + 0j)
    candidates = fit.with_exponents(np.array([s for s in trials if s] or [-unit]))
    gains = np.zeros(len(candidates))
    for rows, basis, _, coordinates in fit.projections:
        waves = candidates.waves(rows)
        # Real and imaginary parts side by side, so that real values need no complex copy.
        parts = waves.view(float).T if samples.is_real else waves.conj().T
        inside = parts @ basis
        matches = row_norms(parts @ samples.values[rows] - inside @ coordinates) ** 2
        sizes = row_norms(parts) ** 2
        free = sizes - row_norms(inside) ** 2
        if samples.is_real:
            matches, free, sizes = (x.reshape(-1, 2).sum(axis=1) for x in (matches, free, sizes))
        gains += matches / (free + 1e-6 * sizes)
    return complex(candidates.exponents[np.argmax(gains)])
