"""The spectrum of what a fit leaves, and whether something stands out of it."""

from dataclasses import dataclass
from functools import cached_property
from math import log, sqrt
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from sdmd_cli.core.arrays import Array, row_norms
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.varpro import Fit

# The chance that noise shows a peak anywhere in the spectrum.
FALSE_ALARMS = 5e-4
# However many POD modes there are to average over, a peak is at least this high.
LEAST_RATIO = 2.0
# The bins on each side from which the background is taken.
FEWEST_BINS, MOST_BINS = 12, 48
# With fewer bins below a peak, the background there is hardly known.
FEW_BELOW = 6
# Uneven times are rounded to this many a step, for the transform only.
OVERSAMPLING = 8
BACKGROUND_SPAN = 0.3  # of the frequency, over which even a red spectrum changes little
SLOW_BINS = 0.7  # a term of fewer periods may be a drift, and is not held to the steepest noise
OVER_LOWER = 3.0  # a peak this far above the few bins below it lies on no slope
MEDIAN_SHIFT = 0.31  # the median of a χ² mean of n values is below its mean by this over n
# Among unequal modes the strongest gives the sum a longer tail; this power of their count has it.
UNEQUAL_MODES = 0.8
# Of a bin: what a fit has to leave for it to show the noise, and to be scaled up to that at all.
MOSTLY_FREE, LEAST_FREE = 0.6, 0.05
LOUDNESS_PARTS = 64  # of the record, in each of which the noise's power is averaged
VALUES_AT_ONCE, FEWEST_COLUMNS = 1 << 17, 8  # those fill a line of the cache


def fft_length(samples: Samples) -> int:
    """Return the duration in steps, rounded up to a length whose FFT is fast."""
    least = int(np.ceil(samples.duration))
    sizes = (
        odd << max(-(-least // odd) - 1, 0).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45)
    )
    return min(sizes) if least > 512 else least


def transform(samples: Samples, rows: slice, columns: Array, size: int) -> Array:
    """Return Σ x(t) exp(−iωt) / √m over one trajectory, at the bins 0 … size − 1. The last half of
    them are negative frequencies, and are left out for real columns."""
    fine = 1 if samples.is_even else OVERSAMPLING
    count, is_real = len(columns), columns.dtype.kind != "c"
    if samples.steps[rows.stop - 1] - samples.steps[rows.start] != count - 1 or fine > 1:
        places = np.round((samples.steps[rows] - samples.steps[rows.start]) * fine).astype(int)
        spread = np.zeros((size * fine, columns.shape[1]), columns.dtype)
        np.add.at(spread, places, columns)
        columns = spread
    bins = (np.fft.rfft if is_real else np.fft.fft)(columns, size * fine, axis=0)
    bins *= 1 / sqrt(count)
    return bins[: size // 2 + 1] if is_real else bins if fine == 1 else bins[signed_bins(size)]


def signed_bins(size: int) -> Array:
    return np.asarray(np.fft.fftfreq(size, 1 / size).round().astype(int))


def excess(ratio: float, freedom: float, other_freedom: float) -> float:
    """Return by how many standard deviations the ratio of two mean powers, of that many independent
    complex values each, exceeds 1: the root of the likelihood-ratio statistic."""
    if not (ratio > 1 and other_freedom):
        return 0.0
    both = freedom + other_freedom
    pooled = (freedom * min(ratio, 1e100) + other_freedom) / both
    return sqrt(2 * max(both * log(pooled) - freedom * log(min(ratio, 1e100)), 0))


def mean_without_peaks(powers: Array, freedom: float) -> float:
    """Return the mean of χ² powers, without those over three standard deviations above it."""
    if not len(powers):
        return 0.0
    mean = np.sort(powers)[len(powers) // 2] / (1 - MEDIAN_SHIFT / freedom)
    return float(powers[powers <= mean * (1 + 3 / sqrt(freedom) + 2 / freedom)].mean())


class Sides(NamedTuple):
    """The usable bins nearest to a frequency, on the side of zero and on the other."""

    below: Array
    above: Array


@dataclass(frozen=True)
class Periodogram:
    """The residual's power at each bin, summed over all POD modes and trajectories.

    One mode at a time would not do: the POD coordinates of red noise are nearly cosines.
    """

    size: int
    is_real: bool
    power: Array
    left_free: Array  # the part of each bin that the fit has not used up
    coherence: Array  # with the next bins; on average, 1 / the modes that the noise has
    floor: float  # what rounding may put into one bin
    unsteadiness: float  # a mean over bins scatters this much more, as the noise's loudness varies

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """Compute the periodogram of a fit's residual."""
        samples, size = fit.samples, fft_length(fit.samples)
        count = size // 2 + 1 if samples.is_real else size
        power, used, products = np.zeros(count), np.zeros(count), np.zeros((2, count), complex)
        width = max(
            VALUES_AT_ONCE // (size * (1 if samples.is_even else OVERSAMPLING)), FEWEST_COLUMNS
        )
        for rows, basis, _, coordinates in fit.projections:
            for at in range(0, coordinates.shape[1], width):
                columns = slice(at, at + width)
                # Column by column in memory, which the FFT takes twice as fast.
                residual = (coordinates[:, columns].T @ basis.T).T
                residual -= samples.values[rows, columns]
                bins = transform(samples, rows, residual, size)
                conjugates = bins.conj()
                power += np.einsum("bc,bc->b", conjugates, bins).real
                for lag in 1, 2:
                    products[lag - 1, :-lag] += np.einsum("bc,bc->b", conjugates[:-lag], bins[lag:])
            for at in range(0, basis.shape[1], width):
                columns_used = basis[:, at : at + width].astype(samples.values.dtype)
                used += row_norms(transform(samples, rows, columns_used, size)) ** 2 * len(basis)
        power = np.maximum(power, 1e-280)
        roots = np.sqrt(power)
        coherence = sum((abs(products[n - 1]) / roots / np.roll(roots, -n)) ** 2 for n in (1, 2))
        left_free, floor = 1 - used / len(samples), max(samples.rounding, 1e-280) * len(samples)
        loudness = fit.misfit / max(fit.misfit.mean(), 1e-290)
        parts = np.array_split(loudness, min(len(loudness), LOUDNESS_PARTS))
        means = np.array([part.mean() for part in parts]) + 1e-9
        unsteadiness = float(np.average(means, weights=means**2))
        coherence = np.asarray(coherence) / 2
        return cls(size, samples.is_real, power, left_free, coherence, floor, max(unsteadiness, 1))

    def along(self, fit: Fit, shape: Array) -> Array:
        """Return the spectrum of the fit's residual along one shape, at all signed bins."""
        along, samples = fit.residual_along(shape.conj()[:, None].astype(complex)), fit.samples
        power = sum(
            np.abs(transform(samples, rows, along[rows], self.size)[:, 0]) ** 2 * len(along[rows])
            for rows in samples.trajectories
        )
        signed = signed_bins(self.size)
        left_free = self.left_free[np.abs(signed) if self.is_real else signed]
        return np.asarray(power / np.maximum(left_free, LEAST_FREE) / len(samples))

    @cached_property
    def is_usable(self) -> Array:
        """Return which bins still show the noise, as the fit has left most of them free."""
        return self.left_free > MOSTLY_FREE

    @property
    def bins(self) -> Array:
        """Return the signed number of each bin."""
        return np.arange(len(self.power)) if self.is_real else signed_bins(self.size)

    def needed(self, width: float = 1) -> float:
        """Return the `excess` at which a peak so many bins wide counts, wherever it may lie."""
        return -NormalDist().inv_cdf(FALSE_ALARMS * min(width / len(self.power), 1) / 4)

    def in_bins(self, angle: float) -> float:
        return angle * self.size / (2 * np.pi)

    def sides(self, centre: float, inner: float, count: int) -> Sides:
        """Return `count` usable bins on each side, beyond `inner` bins from `centre`."""
        sign, centre = -1 if centre < 0 else 1, min(abs(centre), self.size / 2)
        reach = 4 * count + 64
        below = np.arange(int(np.ceil(centre - inner)) - 1, 0, -1)[:reach]
        first = int(centre + inner) + 1
        above = np.arange(first, min((self.size + 1) // 2, first + reach))
        return Sides(*(b[self.is_usable[b]][:count] for b in (sign * below, sign * above)))

    def level(self, bins: Array) -> Array:
        """Return the noise at these bins, as it was before the fit took a part of it."""
        return np.asarray(self.power[bins] / self.left_free[bins])

    def freedom(self, bins: Array) -> float:
        """Return the number of independent components that the noise has in these bins."""
        return max(1 / max(float(self.coherence[bins].mean()), 1e-3), 1.0) if len(bins) else 1.0

    def background(self, exponent: complex) -> float:
        """Return the noise's level around an exponent's frequency."""
        sides = self._background_bins(exponent, 0.0)
        return mean_without_peaks(
            self.level(np.concatenate(sides)), self.freedom(np.concatenate(sides))
        )

    def significance(self, exponent: complex, gain: float, inner: float = 0.0) -> float:
        """Score a term that lowers the cost by `gain`; 1 or more is no noise. It has to stand above
        the background on both sides, or every red slope would have tones."""
        below, above = self._background_bins(exponent, inner)
        if gain <= self.floor or not len(below) + len(above):
            return 0.0
        freedom = self.freedom(np.append(below, above)) ** UNEQUAL_MODES
        gathered = self._gathered_noise(exponent)

        def score_over(level: float, count: int) -> float:
            ratio = gain / max(level, gathered, 1e-290)
            return min(excess(ratio, freedom, freedom * count) / self.needed(), ratio / LEAST_RATIO)

        lower, upper = (mean_without_peaks(self.level(side), freedom) for side in (below, above))
        if len(below) >= FEW_BELOW:
            return score_over(
                max(lower, upper) if len(above) > 2 else lower, len(below) + len(above)
            )
        # Nearer to zero, suppose that the noise is as red as a random walk; or, with no bin below
        # to say otherwise, as its integral.
        centre = max(self.in_bins(abs(exponent)), 0.5)
        is_slow = (
            abs(exponent.imag) <= abs(exponent.real) or self.in_bins(abs(exponent.imag)) < SLOW_BINS
        )
        slope = 2 if len(below) or is_slow else 4
        reddened = self.level(above) * np.maximum(np.abs(above) / centre, 1) ** slope
        by_slope = score_over(mean_without_peaks(reddened, freedom), len(above))
        if is_slow or not len(below):
            return by_slope
        by_sides = min(score_over(lower, len(below)), score_over(upper, len(above)))
        return max(by_sides, min(by_slope, gain / max(lower, 1e-290) / OVER_LOWER))

    def _gathered_noise(self, exponent: complex) -> float:
        """Return the noise that a short-lived term takes in, from all over the spectrum."""
        width, usable = (
            self.in_bins(abs(exponent.real)),
            np.flatnonzero(self.left_free > MOSTLY_FREE / 2),
        )
        if width < 1 or not len(usable):
            return 0.0
        weights = 1 / (1 + ((self.bins[usable] - self.in_bins(exponent.imag)) / width) ** 2)
        return float(np.average(self.level(usable), weights=weights))

    def _background_bins(self, exponent: complex, inner: float) -> Sides:
        centre, width = self.in_bins(exponent.imag), self.in_bins(abs(exponent.real))
        count = int(np.clip(BACKGROUND_SPAN * abs(centre), FEWEST_BINS, MOST_BINS) + width)
        return self.sides(centre, inner, count)
