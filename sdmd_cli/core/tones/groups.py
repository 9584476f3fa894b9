"""From the terms of a fit to oscillations.

One whose phase or amplitude wanders is fitted as several terms of one shape, and leaves a skirt
around them in the residual's spectrum. Those are joined; lines that the record resolves are not.
"""

from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array, energy
from sdmd_cli.core.tones.periodogram import LEAST_RATIO, Periodogram, excess
from sdmd_cli.core.tones.varpro import Fit

# Less than a period is a drift, unless the fit is exact; and so is what dies within a radian.
FEWEST_PERIODS, FEWEST_IF_EXACT = 1.2, 0.2
ALIKE = 0.5  # the squared cosine from which two shapes are more alike than different
NEAR_BINS = 4  # within which a term's sidelobes hold over 1% of its height
# A skirt is looked for at a known place, so it needs fewer standard deviations than a peak.
SKIRT_DEVIATIONS = 4.0
SKIRT_BINS = 8  # a skirt that falls as 1 / distance² holds so many times its innermost bins' mean
# Of the noise: about what the highest bin of a skirt gains. Within one, weaker terms are patches.
PATCH_GAIN = 60.0
# In e-folds over the record: a line that grows by less is steady, within so many of its errors.
STEADY_GROWTH, STEADY_ERRORS = 0.5, 2.5
# Patches come in all sizes, so a line beside others has to be an order above them together.
OVER_PATCHES = 10.0
COHERENT = 0.8  # the share of an oscillation that one exponential has to hold, for it to be a line
RINGING = 3.0  # in e-folds over the record: a fall that no stationary oscillation shows


@dataclass(frozen=True)
class Group:
    """The terms of one oscillation."""

    members: list[int]  # the strongest first
    shape: Array
    signal: Array  # the terms' sum along the shape
    exponent: complex  # of the one term that comes nearest to it
    skirt: float  # the energy that it leaves in the residual
    reach: float  # of its terms and its skirt, in bins
    coherence: float  # the share of signal and skirt that the one term holds
    rings_down: bool

    @property
    def energy(self) -> float:
        return energy(self.signal) + self.skirt

    @property
    def is_line(self) -> bool:
        return self.coherence >= COHERENT or self.rings_down


def oscillating(fit: Fit) -> Array:
    """Return a mask of the terms that oscillate, and do not merely drift or die out."""
    angles, rates = np.abs(fit.exponents.imag), np.abs(fit.exponents.real)
    periods = angles * fit.samples.duration / (2 * np.pi)
    fewest = FEWEST_IF_EXACT if fit.is_exact or fit.samples.are_short_runs else FEWEST_PERIODS
    return np.asarray((periods >= fewest) & (angles > rates))


def groups_of(fit: Fit, periodogram: Periodogram) -> list[Group]:
    """Join each patch to the line beside it, and return the oscillations, the strongest first."""
    terms = [int(term) for term in np.argsort(-fit.energies) if oscillating(fit)[term]]
    if fit.is_exact or fit.samples.are_short_runs or not terms:
        return [_joined(fit, [term], 0.0, 0.0) for term in terms]
    bins = fit.exponents[terms] * fit.samples.duration / (2 * np.pi)
    shapes, energies = fit.shapes[terms], fit.energies[terms]
    skirts, reaches = np.transpose([_skirt(fit, periodogram, term) for term in terms])
    noise = np.array([periodogram.background(each) for each in fit.exponents[terms]])
    gains = fit.gains[terms] / np.maximum(noise, periodogram.floor)

    # Row i, column j: how term i lies to term j.
    distances, widths = np.abs(bins.imag[:, None] - bins.imag), np.abs(bins.real)
    is_near = distances <= NEAR_BINS + 2 * (widths[:, None] + widths)
    is_near |= (gains[:, None] < PATCH_GAIN) & (distances <= reaches)
    is_near &= (np.abs(shapes @ shapes.conj().T) ** 2 > ALIKE) & (distances < np.abs(bins.imag) / 2)
    is_by_stronger = np.tril(is_near, -1)
    # A patch overlaps a stronger term, or is unsteady, unless the strongest near it decays too.
    # The error of a growth is √(6 / gain) e-folds.
    is_patch = (is_by_stronger & (distances < 2 * np.minimum(widths[:, None], widths))).any(axis=1)
    unsteadiness = 2 * np.pi * bins.real / (STEADY_GROWTH + STEADY_ERRORS * np.sqrt(6 / gains))
    decays = unsteadiness < -1
    is_patch |= (np.abs(unsteadiness) > 1) & ~(
        decays & (2 * np.pi * bins.real[is_near.argmax(axis=1)] < -RINGING / 2)
    )
    clutter = ((is_near @ is_near) & ~np.eye(len(terms), dtype=bool)) @ (energies * is_patch)
    # Within two bins of a stronger line, a patch is ever more like one.
    nearest = np.where(is_by_stronger, distances, np.inf).min(axis=1)
    is_patch |= energies * np.minimum(nearest / 2, 1) ** 4 < OVER_PATCHES * (clutter + skirts / 2)

    heads = list(range(len(terms)))
    for term in np.flatnonzero(is_patch & is_by_stronger.any(axis=1)):
        heads[term] = heads[np.argmin(np.where(is_by_stronger[term], distances[term], np.inf))]
    groups = []
    for head in sorted(set(heads)):
        members = [term for term, its_head in zip(terms, heads, strict=True) if its_head == head]
        groups.append(_joined(fit, members, skirts[head], reaches[head]))
    return sorted(groups, key=lambda group: -group.energy)


def growth_of(power: Array, times: Array, iterations: int) -> float:
    """Return the rate at which an amplitude grows, from the centre of its power in time.

    One iteration gives the linear trend, which is at most 3 over the duration.
    """
    centre, rate = np.average(times, weights=power + np.finfo(float).tiny), 0.0
    for _ in range(iterations):
        model = np.exp(2 * rate * (times - (times.max() if rate > 0 else 0)))
        mean = np.average(times, weights=model)
        rate += (centre - mean) / (2 * np.average((times - mean) ** 2, weights=model) + 1e-9)
    return float(rate)


def _skirt(fit: Fit, periodogram: Periodogram, term: int) -> tuple[float, float]:
    """Return the energy by which the residual near a term exceeds that further out, and how far."""
    level, repeats = periodogram.along(fit, fit.shapes[term]), len(fit.samples.starts)
    centre, best, rings = periodogram.in_bins(fit.exponents[term].imag), (0.0, 0.0), []
    for count in (2**power for power in range(1, 10)):
        near = np.concatenate(periodogram.sides(centre, 0, count))
        reach = np.abs(near - centre).max(initial=0)
        rings.append(level[near[np.abs(near - centre) > reach / 2]].sum() / count)
        if count > 4 * NEAR_BINS and rings[-1] > rings[-2]:
            break  # a skirt falls, so this is another peak
        sides = periodogram.sides(centre, 1.5 * reach, 3 * count + 6)
        far = [side for side in sides if len(side) > 1]
        if not far or not len(near) or (count > 2 and reach > abs(centre) / 2):
            break
        floor, mean = max(level[side].mean() for side in far), level[near].mean()
        ratio = mean / max(floor, periodogram.floor / periodogram.size)
        deviations = excess(ratio, repeats * len(near), repeats * sum(map(len, far)))
        if deviations > SKIRT_DEVIATIONS and ratio > LEAST_RATIO:
            best = max(best, (float((mean - floor) * 2 * reach * repeats), float(reach)))
    # What does not also lie right beside the term is another's skirt.
    beside = level[np.concatenate(periodogram.sides(centre, 0, 3))]
    return min(best[0], SKIRT_BINS * beside.sum() / max(len(beside), 1) * repeats), best[1]


def _joined(fit: Fit, members: list[int], skirt: float, reach: float) -> Group:
    """Describe these terms, and the skirt around them, as one oscillation."""
    samples, shape = fit.samples, fit.shapes[members[0]]
    signal = fit.signal_along(members, shape)
    exponent, held = complex(fit.exponents[members[0]]), energy(signal)
    if len(members) > 1:
        # The strongest term; or the sum's mean frequency, and the growth of its envelope.
        envelope = signal * np.exp(-1j * exponent.imag * samples.steps)
        turns = (envelope[:-1].conj() * envelope[1:]) @ samples.history.follows_previous[1:]
        growth = growth_of(np.abs(signal) ** 2, samples.elapsed, iterations=30)
        mean = complex(growth, exponent.imag + np.angle(turns))
        trials = fit.with_exponents(np.array([exponent, mean]))
        waves = ((trials.waves(rows), signal[rows]) for rows in samples.trajectories)
        holds = sum(np.abs(part @ w.conj()) ** 2 / np.vecdot(w.T, w.T).real for w, part in waves)
        held = float(np.max(holds))
        is_nearest = np.argmax(holds) == 0 and held >= COHERENT * energy(signal)
        exponent = exponent if is_nearest else mean
    spread = np.abs(fit.exponents[members].imag - exponent.imag).max()
    reach = max(reach, spread * samples.duration / (2 * np.pi))
    rings_down = exponent.real * samples.duration < -RINGING and skirt < (1 - COHERENT) * held
    coherence = held / (energy(signal) + skirt + np.finfo(float).tiny)
    return Group(members, shape, signal, exponent, skirt, reach, coherence, rings_down)
