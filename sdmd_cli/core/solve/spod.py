"""Spectral POD (Towne, Schmidt and Colonius 2018) of the history, by Welch's method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sdmd_cli.core.arrays import Array, energy, row_norms, widen
from sdmd_cli.core.stream.history import History
from sdmd_cli.errors import SegmentError
from sdmd_cli.solving import TAPERS

SHORTEST_SEGMENT = 4
MOST_PEAKS = 8
# The logarithm of a mean over n segments scatters by about 1 / √n. A peak stands this many such
# deviations above its surroundings, and at least this much in the logarithm.
PEAK_DEVIATIONS, LEAST_PROMINENCE = 3.5, 0.5
# Below this part of the highest energy lies rounding, whose peaks mean nothing.
ROUNDING, SMALLEST_ENERGY = 1e-25, 1e-300
HANN_BANDWIDTH = 1.5  # in bins
CONFIDENCE = 0.95


@dataclass(frozen=True)
class Segments:
    """Tapered stretches of a history, about its mean, none of which crosses a trajectory break."""

    history: History
    length: int
    dt: float
    taper: str = "hann"
    overlap: float = 0.5

    def __post_init__(self) -> None:
        if not SHORTEST_SEGMENT <= self.length <= (longest := longest_trajectory(self.history)):
            raise SegmentError(
                f"a segment of {self.length} snapshots does not fit: SPOD needs at least "
                f"{SHORTEST_SEGMENT}, and the record has {longest} in a row"
            )

    @cached_property
    def starts(self) -> Array:
        """Return each segment's first row."""
        edges = [*np.flatnonzero(~self.history.follows_previous), len(self.history)]
        step = self.length - int(self.overlap * self.length)
        by_trajectory = [np.arange(a, b - self.length + 1, step) for a, b in pairwise(edges)]
        return np.concatenate(by_trajectory)

    @cached_property
    def window(self) -> Array:
        level = TAPERS[self.taper]
        return level - (1 - level) * np.cos(2 * np.pi * np.arange(self.length) / self.length)

    @cached_property
    def bins(self) -> Array:
        """Return the signed number of each frequency's bin, rising; from 0 for real data."""
        first = 0 if self.history.is_real else -(self.length // 2)
        return np.arange(
            first, self.length // 2 + 1 if self.history.is_real else first + self.length
        )

    @property
    def frequencies(self) -> Array:
        return self.bins * (1 / (self.length * self.dt))

    @cached_property
    def sides(self) -> Array:
        """Return 2 for each frequency that also stands for its negative, and 1 for the others."""
        return np.where(self.history.is_real & (2 * self.bins % self.length > 0), 2, 1)

    @cached_property
    def scales(self) -> Array:
        """Return the factors that make the squares of a transform a spectral density."""
        return np.asarray(np.sqrt(self.sides * self.dt / energy(self.window)))

    def transforms(self) -> Iterator[Array]:
        """Yield each segment's scaled Fourier transform, with a row for each frequency."""
        z, mean = self.history.coordinates, self.history.coordinates.mean(axis=0)
        fft = np.fft.rfft if self.history.is_real else np.fft.fft
        for start in self.starts:
            values = (z[start : start + self.length] - mean) * self.window[:, None]
            yield fft(values, axis=0)[self.bins] * self.scales[:, None]

    def independent_count(self) -> float:
        """Return how many segments without overlap would average as well (Welch 1967)."""
        count, window = len(self.starts), self.window
        shared = np.fft.irfft(np.abs(np.fft.rfft(window, 2 * self.length)) ** 2) / energy(window)
        variance = float(count)
        for apart in range(1, count):
            lags = self.starts[apart:] - self.starts[:-apart]
            if not len(lags := lags[lags < self.length]):
                break
            variance += 2 * energy(shared[lags])
        return count**2 / variance


@dataclass(frozen=True)
class SpodModes:
    """Some SPOD modes. Each has norm 1, and its largest coordinate is real and positive."""

    segments: Segments
    rows: Array  # of each mode's frequency
    indices: Array  # 0 for the leading mode at its frequency
    shapes: Array  # (modes, k), in the history's coordinates
    coefficients: Array  # (segments, modes)

    def snapshot_weights(self, snapshots: range) -> Array:
        """Return the factors with which these rows of the history add up to the shapes."""
        segments, length = self.segments, self.segments.length
        weights = np.tile(-self._weight_of_mean[:, None], len(snapshots))
        near = np.searchsorted(segments.starts, [snapshots.start - length + 1, snapshots.stop])
        for number in range(*near):
            start = segments.starts[number]
            inside = np.arange(max(start, snapshots.start), min(start + length, snapshots.stop))
            waves = self._tapered_waves(inside - start)
            weights[:, inside - snapshots.start] += self._by_segment[number, :, None] * waves
        return weights

    def _tapered_waves(self, offsets: Array) -> Array:
        """Return for each mode the factors of a segment's transform, at these of its snapshots."""
        segments = self.segments
        cycles = np.outer(segments.bins[self.rows], offsets) % segments.length / segments.length
        return np.asarray(segments.window[offsets] * np.exp(-2j * np.pi * cycles))

    @cached_property
    def _by_segment(self) -> Array:
        """Return the factors with which the segments' unscaled transforms add up to the shapes."""
        squares = np.maximum(row_norms(self.coefficients.T) ** 2, SMALLEST_ENERGY)
        return np.asarray(self.coefficients.conj() / squares * self.segments.scales[self.rows])

    @cached_property
    def _weight_of_mean(self) -> Array:
        """Return the share of each snapshot in the mean that the segments have taken off."""
        of_constant = np.fft.fft(self.segments.window)[self.segments.bins[self.rows]]
        return np.asarray(self._by_segment.sum(axis=0) * of_constant / len(self.segments.history))


class Spod:
    """Densities as from scipy.signal.welch, summed over the points: one-sided for real data."""

    def __init__(self, segments: Segments, n_energies: int, n_sketched: int = 0) -> None:
        """Compute the spectrum. The last `n_sketched` coordinates are random sums of points."""
        self.segments, self.frequencies = segments, segments.frequencies
        self.n_segments, size = len(segments.starts), segments.history.coordinates.shape[1]
        self._transforms = np.empty((len(self.frequencies), self.n_segments, size), complex)
        for number, transform in enumerate(segments.transforms()):
            self._transforms[:, number] = transform
        values = np.array([np.linalg.svdvals(each) for each in self._transforms])
        eigenvalues = values**2 / self.n_segments
        self.total = eigenvalues.sum(axis=1)  # the trace of the cross-spectral density
        for row, transforms in zip(
            eigenvalues, self._transforms if n_sketched else (), strict=False
        ):
            row -= _repulsion(
                row, energy(transforms[:, -n_sketched:]) / self.n_segments, n_sketched
            )
        self.energies = widen(-np.sort(-eigenvalues)[:, :n_energies], n_energies)

    def bounds(self) -> tuple[Array, Array]:
        """Return the energies' confidence interval, from χ² (Schmidt and Colonius 2020)."""
        from scipy.special import chdtri

        segments = self.segments
        freedom = segments.independent_count() * (segments.sides if segments.history.is_real else 2)
        low, high = (
            self.energies * np.reshape(freedom / chdtri(freedom, tail), (-1, 1))
            for tail in ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)
        )
        return low, high

    def modes(self, rows: Sequence[int], leading: int) -> SpodModes:
        """Return the `leading` modes at each of these frequencies, frequency by frequency."""
        shapes, coefficients = [], []
        for row in rows:
            left, values, right = np.linalg.svd(self._transforms[row], full_matrices=False)
            largest = right[np.arange(leading), np.abs(right[:leading]).argmax(axis=1)]
            phases = largest / np.abs(largest)
            shapes.append(right[:leading] / phases[:, None])
            coefficients.append(left[:, :leading] * values[:leading] * phases)
        by_mode = np.repeat(rows, leading), np.tile(np.arange(leading), len(rows))
        return SpodModes(self.segments, *by_mode, np.vstack(shapes), np.hstack(coefficients))

    def peaks(self) -> Array:
        """Return the rows at which the leading energy stands out most, highest first."""
        from scipy.signal import find_peaks

        leading = np.maximum(self.energies[:, 0], ROUNDING * self.energies.max() + SMALLEST_ENERGY)
        least = max(PEAK_DEVIATIONS / np.sqrt(self.n_segments), LEAST_PROMINENCE)
        rows, found = find_peaks(np.log(leading), prominence=0)
        rows = rows[found["prominences"] >= min(least, found["prominences"].max(initial=0))]
        rows = rows[np.argsort(-leading[rows])][:MOST_PEAKS]
        return np.asarray(rows if len(rows) else [np.argmax(leading)])


def _repulsion(eigenvalues: Array, sketched: float, sketch_size: int) -> Array:
    """Return how far a sketch that holds the energy `sketched` moves the eigenvalues, on average.

    Its errors couple each two modes, which to second order pushes them apart; that would show as a
    leading mode where none stands out. Gaps within the reach of all the errors count less.
    """
    total = max(eigenvalues.sum(), SMALLEST_ENERGY)
    shares = eigenvalues / total
    couplings = np.outer(shares, shares) * (sketched / total) ** 2 / sketch_size
    gaps = shares[:, None] - shares
    pushes = couplings * gaps / (gaps**2 + len(shares) * couplings + SMALLEST_ENERGY)
    return np.asarray(total * pushes.sum(axis=1))


def longest_trajectory(history: History) -> int:
    return int(np.diff([*np.flatnonzero(~history.follows_previous), len(history)]).max())


def default_segment(history: History) -> int:
    """Return a power of two that gives 9 to 19 segments, if the trajectories are that long."""
    wanted = 1 << max(len(history) // 5, 16).bit_length() - 1
    return min(wanted, longest_trajectory(history))


def line_amplitudes(history: History, dt: float) -> tuple[Array, Array]:
    """Return frequencies, and a spectrum in which a steady tone's peak is its amplitude."""
    segments = Segments(history, min(max(256, len(history) // 8), longest_trajectory(history)), dt)
    density = np.mean([row_norms(each) ** 2 for each in segments.transforms()], axis=0)
    return segments.frequencies, np.sqrt(density * HANN_BANDWIDTH / (segments.length * dt))
