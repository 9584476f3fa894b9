"""Broad peaks: oscillations that do not keep their phase, as in all turbulent data."""

from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.subspace import FEWEST_CHANNELS, Covariances
from sdmd_cli.core.tones.groups import NEAR_BINS, Group, growth_of
from sdmd_cli.core.tones.lines import Tone
from sdmd_cli.core.tones.periodogram import LEAST_RATIO, Periodogram, excess
from sdmd_cli.core.tones.varpro import Fit

CANDIDATES_A_WIDTH = 8
# A hump has to stand out of the slope that it lies on; and, less clearly, above its higher side.
LEAST_OVER_EITHER, DEVIATIONS_OVER_EITHER = 1.5, 3.7
FEWEST_PERIODS = 6  # with fewer in the record, a wandering phase cannot be told from red noise
HANKEL_SIZE = 32  # few lags, as most resonances have died before the later ones
NARROWEST = 3  # half-width in bins; a narrower pole is averaged over too little to have a shape
WIDEST = 0.75  # of its frequency; a wider pole has lost its phase within a quarter period
DOMINANT = 3.0  # a resonance's SPOD energy over the next; the modes of turbulence lie closer
SEGMENTS_FOR_SHAPE = 256  # more would cost time, and hardly change a broad tone's shape


class Hump(NamedTuple):
    """A peak in the spectrum, in bins, which are signed for complex data."""

    centre: float
    half_width: float
    energy: float


def broad_tones(
    fit: Fit, periodogram: Periodogram, wandering: list[Group], lines: list[Tone]
) -> list[Tone]:
    """Return the broad peaks in what a fit leaves once its `wandering` groups are put back.

    They come from those groups, from subspace poles, and from bands of the summed spectrum.
    """
    unit = 2 * np.pi / periodogram.size
    if wandering:
        patches = [term for group in wandering for term in group.members]
        fit = fit.with_exponents(np.delete(fit.exponents, patches))
        periodogram = Periodogram.of(fit)
    centres = np.imag([g.exponent for g in wandering] + [t.exponent for t in lines]) / unit
    humps = []
    for number, group in enumerate(wandering):
        room = np.abs(np.delete(centres, number) - centres[number]).min(initial=np.inf) / 2
        level = periodogram.along(fit, group.shape) * len(fit.samples.starts)
        humps.append(_hump_within(level, centres[number], min(group.reach, room) + NEAR_BINS))
    humps += _resonances(fit, periodogram) + prominent_bands(periodogram)
    tones: list[Tone] = []
    for hump in humps:
        angle, width = unit * hump.centre, 2 * unit * hump.half_width
        is_new = all(abs(angle - t.exponent.imag) > max(width, t.width) + 2 * unit for t in tones)
        if is_new and abs(hump.centre) >= FEWEST_PERIODS and hump.energy > periodogram.floor:
            tone = _as_tone(hump, fit, periodogram)
            near = (
                t for t in lines if abs(t.exponent.imag - angle) < 1.5 * width + NEAR_BINS * unit
            )
            if all(line.amplitude < tone.amplitude for line in near):  # else it is a line's foot
                tones.append(tone)
    return tones


def band_passed(fit: Fit, tone: Tone) -> Array:
    """Return the residual along a broad tone's shape, within its band of frequencies."""
    wave = np.exp(1j * tone.exponent.imag * fit.samples.steps)
    envelope = fit.residual_along(tone.shape.conj()[:, None])[:, 0] / wave
    reach = int(min(1 / tone.width, len(wave) / 4))
    sums = np.cumsum(np.pad(envelope, (reach + 1, reach)))
    return np.asarray((sums[2 * reach + 1 :] - sums[: len(wave)]) / (2 * reach + 1) * wave)


def _as_tone(hump: Hump, fit: Fit, periodogram: Periodogram) -> Tone:
    """Return a hump as a tone, whose growth is its power's trend and not its loss of coherence."""
    samples, unit = fit.samples, 2 * np.pi / periodogram.size
    power = hump.energy * (1 + samples.is_real) * samples.duration / periodogram.size / len(samples)
    exponent, width = 1j * unit * hump.centre, 2 * unit * hump.half_width
    amplitude = float(np.sqrt(power)) / samples.gain(exponent)
    tone = Tone(exponent, 0, 0, amplitude, _spod_at(fit, exponent.imag, width)[0], width)
    growth = growth_of(np.abs(band_passed(fit, tone)) ** 2, samples.elapsed, iterations=1)
    # Both errors are those of a mean over the times for which the tone keeps its phase.
    scatter = 1 / np.sqrt(max(width * len(samples) / 2, 1))
    errors = {
        "frequency_error": width * scatter,
        "growth_error": scatter / samples.elapsed.std() / 2,
    }
    return tone._replace(exponent=exponent + growth, **errors)


def _spod_at(fit: Fit, angle: float, width: float) -> tuple[Array, Array]:
    """Return the residual's leading SPOD mode within a band, and all its energies there."""
    steps = fit.samples.steps
    segment = int(np.clip(4 * np.pi / width, 1, len(steps)))
    count = min(2 * len(steps) // segment - 1, SEGMENTS_FOR_SHAPE)
    window, transforms = np.hanning(segment + 2)[1:-1], []
    for start in np.linspace(0, len(steps) - segment, count).astype(int).tolist():
        wave = np.exp(-1j * angle * steps[start : start + segment])
        transforms.append((window * wave) @ fit.residual_rows(start, start + segment))
    _, values, shapes = np.linalg.svd(transforms, full_matrices=False)
    return shapes[0], values**2


def _hump_within(level: Array, centre: float, reach: float) -> Hump:
    """Describe what a spectrum has above its two sides, within `reach` bins of `centre`.

    The quartiles of a Lorentzian are the two points at half its height.
    """
    reach = int(min(reach, 2 * abs(centre) / 3)) + 1
    bins = round(centre) + np.arange(-reach, reach + 1)
    beside = np.arange(reach // 2 + 2)
    sides = [
        np.median(level.take(end, mode="wrap")) for end in (bins[0] - beside, bins[-1] + beside)
    ]
    above = level.take(bins, mode="wrap") - np.geomspace(
        sides[0] + 1e-290, sides[1] + 1e-290, len(bins)
    )
    sums = np.maximum.accumulate(np.append(0, np.cumsum(above)))
    low, middle, high = np.interp(
        sums[-1] * np.array([0.25, 0.5, 0.75]), sums, np.append(bins, bins[-1] + 1) - 0.5
    )
    return Hump(float(middle), float(high - low) / 2, float(sums[-1]))


def _resonances(fit: Fit, periodogram: Periodogram) -> list[Hump]:
    """Return the poles of the residual's covariances that stay put, and make a peak, highest first.

    Along its own shape a pole shows even where it lies on another, or on a slope of the sum.
    """
    samples, found = fit.samples, []
    values = fit.residual_along(np.eye(samples.values.shape[1])[:, :FEWEST_CHANNELS])
    if samples.has_holes or not (
        covariances := Covariances.of(values, samples.history, HANKEL_SIZE)
    ):
        return []
    for pole in dict.fromkeys(covariances.stable_poles()):
        centre, half = periodogram.in_bins(pole.imag), periodogram.in_bins(-pole.real)
        if not NARROWEST < half < WIDEST * abs(centre):
            continue
        shape, energies = _spod_at(fit, pole.imag, -2 * pole.real)
        level, offsets = periodogram.along(fit, shape), np.arange(-int(half), int(half) + 1)
        # Also further out, as another resonance may lie at one side. Past the mirror image of the
        # centre, even red noise falls off.
        far = 6 if abs(centre) > 8 * half else 3
        places = np.maximum(abs(centre) + half * np.array([0, -3, -far, 3, far]), -abs(centre))
        places = np.round(np.sign(centre) * places).astype(int)
        inside, *sides = level.take(places[:, None] + offsets, mode="wrap").mean(axis=1)
        below, above = min(sides[:2]), min(sides[2:])
        count = len(offsets) * len(samples.starts) / periodogram.unsteadiness
        deviations = _stands_out(periodogram.needed(2 * half), inside, (below, above), count, count)
        if deviations and energies[0] > DOMINANT * energies[1:2].sum():
            # Between its half heights a Lorentzian has half of its energy.
            found.append(Hump(centre, half, 4 * half * inside * len(samples.starts)))
    return sorted(found, key=lambda hump: -hump.energy / hump.half_width)


def _stands_out(
    needed: float, level: float, sides: tuple[float, float], own: float, others: float
) -> float:
    """Return the standard deviations by which a band is above its sides; 0 if noise might do that.

    The levels are means of `own` independent values, and of `others` on each side.
    """
    low, high = sorted(max(side, 1e-290) for side in sides)
    deviations = excess(level / np.sqrt(low) / np.sqrt(high), own, 2 * others)
    # Half a deviation more than for a line, as all widths are tried.
    is_significant = deviations > needed + 0.5
    return (
        deviations
        if is_significant and excess(level / high, own, others) > DEVIATIONS_OVER_EITHER
        else 0.0
    )


def prominent_bands(periodogram: Periodogram) -> list[Hump]:
    """Return the bands of the summed spectrum that stand above both their sides, surest first."""
    found = []
    for sign in (1,) if periodogram.is_real else (1, -1):
        bins = sign * np.arange((periodogram.size + 1) // 2)
        usable = np.flatnonzero(periodogram.is_usable[bins])
        if len(usable) < 2 * FEWEST_PERIODS:
            continue
        level = np.interp(np.abs(bins), usable, periodogram.level(bins[usable]))
        for width in (2**power for power in range(max(len(bins) // 12, 1).bit_length())):
            for deviations, centre in _bands_of_width(periodogram, bins, level, width):
                hump = _hump_within(level, centre, 2 * width + 2)
                found.append((deviations, hump._replace(centre=sign * hump.centre)))
    return [hump for _, hump in sorted(found, reverse=True)]


def _bands_of_width(
    periodogram: Periodogram, bins: Array, level: Array, width: int
) -> list[tuple[float, int]]:
    """Return the significant bands of this half-width: their standard deviations and centres."""
    # Summed from the quiet end, so that a red spectrum keeps its digits.
    sums, last, found = np.append(0, np.cumsum(level[::-1]))[::-1], len(level) - 1, []

    def mean(low: Array, high: Array) -> Array:
        return np.asarray(np.maximum(sums[low] - sums[high + 1], 1e-290) / (high + 1 - low))

    centres = np.arange(4 * width + 5, last - 3 * width - 3, max(width // 2, 1))
    lows = np.maximum(centres - 6 * width - 8, 1)
    highs = np.minimum(centres + 6 * width + 8, last)
    below, above = mean(lows, centres - 2 * width - 2), mean(centres + 2 * width + 2, highs)
    inside = mean(centres - width, centres + width)
    ratios = inside / np.sqrt(below) / np.sqrt(above)
    ratios[inside < LEAST_OVER_EITHER * np.maximum(below, above)] = 0
    for _ in range(CANDIDATES_A_WIDTH):
        if ratios.max(initial=0) < LEAST_RATIO:
            break
        centre = int(centres[at := np.argmax(ratios)])
        sides = np.r_[lows[at] : centre - 2 * width - 1, centre + 2 * width + 2 : highs[at] + 1]
        freedom = periodogram.freedom(bins[sides])
        freedom /= min(periodogram.unsteadiness, 2 * width + 1)
        own, count = freedom * (2 * width + 1), min(np.sum(sides < centre), np.sum(sides > centre))
        if deviations := _stands_out(
            periodogram.needed(width), inside[at], (below[at], above[at]), own, freedom * count
        ):
            found.append((deviations, centre))
        ratios[np.abs(centres - centre) <= 3 * width] = 0
    return found
