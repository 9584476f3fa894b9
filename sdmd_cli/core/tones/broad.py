"""Broad peaks: oscillations that do not keep their phase, as in all turbulent data."""

from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tones.periodogram import LEAST_RATIO, Periodogram, excess

MOST_HUMPS, CANDIDATES_A_WIDTH = 8, 4
# A hump has to stand out of the slope that it lies on; and, less clearly, above its higher side.
LEAST_OVER_EITHER, DEVIATIONS_OVER_EITHER = 1.5, 3.7
# With fewer periods in the record, a wandering phase cannot be told from red noise.
FEWEST_PERIODS = 6
# Of its frequency: a wider hump loses its phase within a period, and is no oscillation.
WIDEST = 0.3


class Hump(NamedTuple):
    """A Lorentzian, in bins, which are signed for complex data."""

    centre: float
    error: float
    half_width: float
    energy: float


def humps(periodogram: Periodogram, guesses: list[tuple[float, float]]) -> list[Hump]:
    """Find the broad peaks at `guesses` of centre and half-width, and any that stand out. Each is
    divided out of the spectrum before the next is looked for."""
    found: list[Hump] = []
    for sign in (1,) if periodogram.is_real else (1, -1):
        bins = sign * np.arange((periodogram.size + 1) // 2)
        usable = np.flatnonzero(periodogram.left_free[bins] > 0.6)
        if len(usable) < 2 * FEWEST_PERIODS:
            continue
        level = np.interp(np.abs(bins), usable, periodogram.level(bins[usable]))
        waiting = [(abs(c), width) for c, width in guesses if c * sign >= FEWEST_PERIODS]
        for _ in range(len(waiting) + MOST_HUMPS):
            guess = waiting.pop(0) if waiting else _most_prominent_band(periodogram, bins, level)
            if guess is None:
                break
            if any(abs(sign * guess[0] - each.centre) < 2 * each.half_width + 2 for each in found):
                level = _flatten_band(level, *guess)
                continue
            hump, level = _fit_lorentzian(level, *guess)
            is_new = all(
                abs(sign * hump.centre - each.centre) > hump.half_width + each.half_width + 2
                for each in found
            )
            is_tone = hump.centre >= FEWEST_PERIODS and hump.half_width < WIDEST * hump.centre
            if is_new and is_tone and hump.energy > periodogram.floor:
                found.append(hump._replace(centre=sign * hump.centre))
    return found


def _most_prominent_band(
    periodogram: Periodogram, bins: Array, level: Array
) -> tuple[float, float] | None:
    """Return the centre and half-width of the band most surely above both its sides, if any."""
    sums, last, found = np.append(0, np.cumsum(level[::-1]))[::-1], len(level) - 1, []

    def mean(low: Array, high: Array) -> Array:
        # Summed from the quiet end, so that a red spectrum keeps its digits.
        return np.asarray(np.maximum(sums[low] - sums[high + 1], 1e-290) / (high + 1 - low))

    for width in (2**power for power in range(max(last // 12, 1).bit_length())):
        centres = np.arange(4 * width + 5, last - 3 * width - 3, max(width // 2, 1))
        lows = np.maximum(centres - 6 * width - 8, 1)
        highs = np.minimum(centres + 6 * width + 8, last)
        below, above = mean(lows, centres - 2 * width - 2), mean(centres + 2 * width + 2, highs)
        inside = mean(centres - width, centres + width)
        ratios, least = inside / np.sqrt(below) / np.sqrt(above), inside / np.maximum(below, above)
        ratios[least < LEAST_OVER_EITHER] = 0
        for _ in range(CANDIDATES_A_WIDTH if len(centres) else 0):
            at = int(np.argmax(ratios))
            if ratios[at] < LEAST_RATIO:
                break
            centre = centres[at]
            sides = np.r_[lows[at] : centre - 2 * width - 1, centre + 2 * width + 2 : highs[at] + 1]
            freedom = periodogram.freedom(bins[sides])
            own, count = freedom * (2 * width + 1), min(sum(sides < centre), sum(sides > centre))
            deviations = excess(ratios[at], own, 2 * freedom * count)
            over_either = excess(least[at], own, freedom * count)
            if deviations > periodogram.needed + 0.5 and over_either > DEVIATIONS_OVER_EITHER:
                found.append((deviations, float(centre), float(width)))
            ratios[np.abs(centres - centre) <= 3 * width] = 0
    return max(found)[1:] if found else None


def _flatten_band(level: Array, centre: float, width: float) -> Array:
    """Return the spectrum with a band cut down to its surroundings."""
    distances = np.abs(np.arange(len(level)) - centre)
    around = np.median(level[distances <= 6 * width + 8])
    return np.where(distances <= width + 1, np.minimum(level, around), level)


def _fit_lorentzian(level: Array, centre: float, width: float) -> tuple[Hump, Array]:
    """Fit a Lorentzian on a power law near a guess; return it, and the spectrum without it."""
    reach = max(6 * width + 8, centre / 8)
    band = np.arange(
        int(max(centre - reach, centre / 3, 1)), int(min(centre + reach + 1, len(level)))
    )
    unit = float(np.median(level[band]))
    powers, starts = level[band] / unit, []
    for half in max(width / 4, 0.7), max(width, 1.0):
        smooth = np.convolve(powers, np.hanning(2 * int(half) + 3), "full")[int(half) + 1 :]
        is_near = np.abs(band - centre) <= 1.5 * width + 1
        top = int(np.argmax(np.where(is_near, smooth[: len(band)], 0)))
        height = smooth[top] / (int(half) + 1)
        starts.append(np.array([band[top], np.log(half), np.log(height), 0, 0]))
    _, parameters, error = min(
        (_fit_whittle(band, powers, each) for each in starts), key=lambda x: x[0]
    )
    peak, slope = _peak_and_slope(np.arange(1, len(level)), parameters, band.mean())
    flattened = np.append(level[0], level[1:] * slope / (peak + slope))
    # The energy that is there, which the fitted shape may overstate or miss.
    peak, slope = peak[band - 1], slope[band - 1]
    energy = unit * float(powers @ (peak / (peak + slope)))
    return Hump(float(parameters[0]), error, float(np.exp(parameters[1])), energy), flattened


def _peak_and_slope(bins: Array, parameters: Array, middle: float) -> tuple[Array, Array]:
    centre, log_width, log_height, log_floor, slope = parameters
    peak = np.exp(log_height) / (1 + ((bins - centre) / np.exp(log_width)) ** 2)
    return peak, np.exp(log_floor) * (bins / middle) ** slope


def _fit_whittle(band: Array, powers: Array, parameters: Array) -> tuple[float, Array, float]:
    """Maximise Whittle's likelihood; return its negative, the parameters, the centre's error."""
    middle = band.mean()
    low, high = [band[0], np.log(0.3), -30, -30, -6], [band[-1], np.log(len(band)), 80, 30, 2]

    def cost(trial: Array) -> float:
        model = np.add(*_peak_and_slope(band, trial, middle))
        return float(np.sum(np.log(model) + powers / model))

    best, damping = cost(parameters), 0.1
    for _ in range(40):
        (peak, floor), width = _peak_and_slope(band, parameters, middle), np.exp(parameters[1])
        offsets = (band - parameters[0]) / width
        bend = 2 * peak * offsets / (1 + offsets**2)
        slopes = np.array(
            [bend / width, bend * offsets, peak, floor, floor * np.log(band / middle)]
        )
        slopes /= peak + floor
        information = slopes @ slopes.T + 1e-9 * np.eye(5)
        damped = information + damping * np.diag(np.diagonal(information) + 0.01)
        step = np.linalg.solve(damped, slopes @ (powers / (peak + floor) - 1))
        trial = np.clip(
            parameters + step / max(np.abs(step / [width, 1, 1, 1, 1]).max(), 1), low, high
        )
        if (new := cost(trial)) >= best:
            damping *= 5
            continue
        gained, best, parameters, damping = best - new, new, trial, damping / 3
        if gained < 1e-3:
            break
    return best, parameters, float(np.sqrt(np.linalg.inv(information)[0, 0]))
