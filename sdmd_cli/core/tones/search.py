"""Building a model up: add the residual's peaks, refit all, keep what stands out of the noise."""

import numpy as np

from sdmd_cli.core.arrays import Array, row_norms
from sdmd_cli.core.tones.periodogram import Periodogram
from sdmd_cli.core.tones.varpro import Fit, refined

# These bound the time. Later rounds only patch up tones that wander.
MOST_EXPONENTS, MOST_ROUNDS, PEAKS_A_ROUND = 48, 10, 12
# Two tones can hide each other, so the search goes on this long without finding any.
LOOK_AHEAD = 3
PEAKS_EXAMINED, ALIASES = 24, 8  # the highest bins that are tested, and compared as aliases
PROMISING = 3.0  # times the noise in a bin: a term that takes less stays insignificant when refined


def refine_roughly(fit: Fit) -> Fit:
    """Refine just enough to compare models: a tone gains at least the cost of a snapshot."""
    return refined(fit, 0.05 / len(fit.samples), iterations=5)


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


def search_terms(start: Fit, look_ahead: int = LOOK_AHEAD, most: int = MOST_EXPONENTS) -> Fit:
    """Fit all significant terms, from those of `start` on, until there are `most`."""
    best, periodogram = prune_noise_terms(refine_roughly(start))
    current, misses = best, 0
    room = len(start.samples) // len(start.samples.starts) // 2
    for _ in range(2 * MOST_ROUNDS if start.samples.has_holes else MOST_ROUNDS):
        is_full = current.rank + 2 > room or len(current) >= most
        if is_full or best.is_exact or misses == look_ahead:
            break
        peaks = [] if misses else evident_peaks(periodogram)[: (room - current.rank) // 2]
        peaks = peaks or [_highest_bin(periodogram, by_power=misses != 1)]
        if start.samples.has_holes:
            peaks = [peaks[0], *np.argsort(-periodogram.power)[:ALIASES]]
        new = [starting_exponent(current, periodogram, peak) for peak in peaks]
        if (
            start.samples.has_holes
        ):  # a peak's aliases are nearly as high, so one is taken at a time
            new = [new[np.argmax(_gains_of_terms(current, np.array(new)))]]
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
    return refined(best, 1e-4 / len(best.samples), iterations=5)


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


def evident_peaks(periodogram: Periodogram) -> list[int]:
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
    exponents = np.array([s for s in trials if s] or [-unit], complex)
    return complex(exponents[np.argmax(_gains_of_terms(fit, exponents))])


def _gains_of_terms(fit: Fit, exponents: Array) -> Array:
    """Return what each further term would take from the residual, if the others stayed put."""
    trials, gains = fit.with_exponents(exponents), np.zeros(len(exponents))
    for rows, basis, _, coordinates in fit.projections:
        waves = trials.waves(rows).T
        # Real parts above imaginary ones, so that real values need no complex copy.
        parts = np.vstack([waves.real, waves.imag]) if fit.samples.is_real else waves.conj()
        inside = parts @ basis
        matched, own, shared = (
            (row_norms(each) ** 2).reshape(-1, len(exponents)).sum(axis=0)
            for each in (parts @ fit.samples.values[rows] - inside @ coordinates, parts, inside)
        )
        gains += matched / ((1 + 1e-6) * own - shared)
    return gains
