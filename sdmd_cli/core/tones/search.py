"""Building a model up: add the residual's peaks, refit all, keep what stands out of the noise."""

from collections.abc import Callable

import numpy as np

from sdmd_cli.core.arrays import Array, energy
from sdmd_cli.core.tones.periodogram import Periodogram
from sdmd_cli.core.tones.varpro import Fit, refined

MOST_EXPONENTS, MOST_ROUNDS, PEAKS_A_ROUND = 48, 16, 12
# Two tones can hide each other, so the search goes on this long without finding any.
LOOK_AHEAD = 3
PEAKS_EXAMINED = 24
PROMISING = 3.0


def refine_roughly(fit: Fit) -> Fit:
    """Refine just enough to compare models: a tone gains at least the cost of a snapshot."""
    return refined(fit, 0.02 / len(fit.samples), iterations=10)


def significances(fit: Fit, periodogram: Periodogram) -> Array:
    """Score each term; 1 or more is no noise. After the fit, leakage is not taken for noise."""
    gains = fit.gains / np.maximum(fit.exposures, 1)
    scores = np.array(list(map(periodogram.significance, fit.exponents, gains)))
    if fit.samples.has_holes and 4 * fit.rank < len(fit.samples):
        # Very uneven times smear the spectrum; but no noise gives one term more than all the rest.
        scores = np.maximum(scores, gains / max(4 * fit.cost, periodogram.floor))
    return scores


def prune_noise_terms(fit: Fit) -> tuple[Fit, Periodogram]:
    """Drop the terms that are noise. Of neighbours that share one peak, one goes at a time."""
    while True:
        fit = _without_slow_pairs(fit)
        periodogram = Periodogram.of(fit)
        scores, dropped = significances(fit, periodogram), list[int]()
        for index in np.lexsort([fit.gains, scores]) if len(fit) else ():
            reach = 4 * np.pi / fit.samples.duration + 2 * abs(fit.exponents[index].real)
            is_apart = (np.abs(fit.exponents[dropped] - fit.exponents[index]) > reach).all()
            if scores[index] < 1 and is_apart:
                dropped.append(index)
        if not dropped:
            return fit, periodogram
        fit = refine_roughly(fit.with_exponents(np.delete(fit.exponents, dropped)))


def _without_slow_pairs(fit: Fit) -> Fit:
    """Replace each pair that has sunk to the real axis by the real term that it stands for."""
    reach = np.maximum(np.abs(fit.exponents.real), 1 / fit.samples.duration)
    is_slow = fit.is_pair & (fit.exponents.imag < reach / 10)
    if not is_slow.any():
        return fit
    real = refine_roughly(fit.with_exponents(np.where(is_slow, fit.exponents.real, fit.exponents)))
    return real if real.cost < fit.cost * (1 + 10 / len(fit.samples)) else fit


def search_terms(start: Fit, must_stop: Callable[[Fit], bool] = lambda _: False) -> Fit:
    """Fit all significant terms, from those of `start` on. `must_stop` sees each model."""
    best, periodogram = prune_noise_terms(refine_roughly(start))
    current, misses = best, 0
    room = len(start.samples) // len(start.samples.starts) // 2
    for _ in range(MOST_ROUNDS):
        is_full = current.rank + 2 > room or len(current) >= MOST_EXPONENTS
        if is_full or best.is_exact or misses == LOOK_AHEAD or (not misses and must_stop(best)):
            break
        most = 1 if start.samples.has_holes else (room - current.rank) // 2
        peaks = [] if misses else _evident_peaks(periodogram)[:most]
        peaks = peaks or [_highest_bin(periodogram, by_power=misses != 1)]
        new = [starting_exponent(current, periodogram, peak) for peak in peaks]
        current = current.with_exponents(np.append(current.exponents, new))
        # A term that takes no more than noise gives would only wander about.
        if _is_promising(current, periodogram, len(new)):
            current = refine_roughly(current)
        periodogram, misses = Periodogram.of(current), misses + 1
        count = np.sum(significances(current, periodogram) >= 1)
        if count > len(best):
            trial, its_periodogram = (
                (current, periodogram) if count == len(current) else prune_noise_terms(current)
            )
            if len(trial) > len(best) and trial.cost < best.cost:
                best, current, periodogram, misses = trial, trial, its_periodogram, 0
    return best


def _is_promising(fit: Fit, periodogram: Periodogram, n_new: int) -> bool:
    """Return whether a new term takes several times what the noise gives to a bin."""
    gains = (fit.gains / np.maximum(fit.exposures, 1))[-n_new:]
    return bool(gains.max() > PROMISING * np.quantile(periodogram.power, 0.75))


def strongest_peak(fit: Fit) -> complex:
    """Return a starting exponent for the highest peak in the residual's spectrum."""
    periodogram = Periodogram.of(fit)
    return starting_exponent(fit, periodogram, _highest_bin(periodogram, by_power=True))


def _contrasts(periodogram: Periodogram) -> Array:
    """Return each bin's power over a rough background, to choose those worth a closer look."""
    power, width = periodogram.power, 16
    padded = np.pad(power, (width, width + -len(power) % width), mode="symmetric")
    medians = np.sort(padded.reshape(-1, width), axis=1)[:, width // 2]
    return np.asarray(power / np.repeat(np.maximum(medians[:-2], medians[2:]), width)[: len(power)])


def _evident_peaks(periodogram: Periodogram) -> list[int]:
    """Return the significant bins, strongest first, that are no sidelobes of each other."""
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


def _highest_bin(periodogram: Periodogram, by_power: bool) -> int:
    return int(np.argmax(periodogram.power if by_power else _contrasts(periodogram)))


def starting_exponent(
    fit: Fit, periodogram: Periodogram, peak: int, may_oscillate: bool = True
) -> complex:
    """Return the exponent, of some around the bin `peak`, that matches the residual best."""
    samples, unit, number = fit.samples, 2 * np.pi / periodogram.size, periodogram.bins[peak]
    angles = unit * (number + np.array([-0.5, -0.25, 0, 0.25, 0.5]))
    rates = unit * np.array([-0.5, 0.5, -2, 2, -8])
    trials = [*(1j * angles), *(rates + 1j * unit * number)]
    if samples.is_real:
        trials = [s for s in trials if 0 < s.imag < np.pi - unit / 10]
        if samples.is_even and 2 * number >= periodogram.size - 1:
            trials.append(-unit / 100 + 1j * np.pi)
    trials = trials if may_oscillate else []
    if abs(number) <= 2:
        trials += list(unit * np.array([-0.05, -0.5, 0.5, -2, 2, -8]) + 0j)
    return complex(max([s for s in trials if s] or [-unit], key=lambda s: _gain_of_term(fit, s)))


def _gain_of_term(fit: Fit, exponent: complex) -> float:
    """Return what one more term would take from the residual, if the others stayed as they are."""
    term, gain = fit.with_exponents(np.array([exponent])), 0.0
    for rows, basis, _, coordinates in fit.projections:
        wave = term.waves(rows).T
        # Real and imaginary parts side by side, so that real values need no complex copy.
        parts = np.vstack([wave.real, wave.imag]) if fit.samples.is_real else wave.conj()
        inside = parts @ basis
        matched = energy(parts @ fit.samples.values[rows] - inside @ coordinates)
        gain += matched / ((1 + 1e-6) * energy(parts) - energy(inside))
    return gain
