"""Spectral POD (Towne, Schmidt and Colonius 2018) of the history, by Welch's method."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sdmd_cli.core.arrays import Array, energy, row_norms
from sdmd_cli.core.stream.history import History
from sdmd_cli.errors import SegmentError

N_ENERGIES = 3
SHORTEST_SEGMENT = 4
MOST_PEAKS = 8
# The logarithm of a mean over n segments scatters by about 1 / √n. A peak stands this many such
# deviations above its surroundings, and at least this much in the logarithm.
PEAK_DEVIATIONS, LEAST_PROMINENCE = 3.5, 0.5
# Below this part of the highest energy lies rounding, whose peaks mean nothing.
ROUNDING, SMALLEST_ENERGY = 1e-25, 1e-300
HANN_BANDWIDTH = 1.5  # in bins


@dataclass(frozen=True)
class Spod:
    """Densities as from scipy.signal.welch, summed over the points: one-sided for real data."""

    frequencies: Array  # rising
    energies: Array  # (frequencies, 3): the leading eigenvalues of the cross-spectral density
    total: Array  # its trace
    modes: Array  # (frequencies, k): its leading eigenvector, in the history's basis
    n_segments: int

    def peaks(self) -> Array:
        """Return the rows at which the leading energy stands out most, highest first."""
        from scipy.signal import find_peaks

        leading = np.maximum(self.energies[:, 0], ROUNDING * self.energies.max() + SMALLEST_ENERGY)
        least = max(PEAK_DEVIATIONS / np.sqrt(self.n_segments), LEAST_PROMINENCE)
        rows, found = find_peaks(np.log(leading), prominence=0)
        rows = rows[found["prominences"] >= min(least, found["prominences"].max(initial=0))]
        rows = rows[np.argsort(-leading[rows])][:MOST_PEAKS]
        return np.asarray(rows if len(rows) else [np.argmax(leading)])


def longest_trajectory(history: History) -> int:
    return int(np.diff([*np.flatnonzero(~history.follows_previous), len(history)]).max())


def default_segment(history: History) -> int:
    """Return a power of two that gives 9 to 19 segments, if the trajectories are that long."""
    wanted = 1 << max(len(history) // 5, 16).bit_length() - 1
    return min(wanted, longest_trajectory(history))


def spod_of(history: History, segment: int, dt: float) -> Spod:
    """Compute the SPOD. Each mode has norm 1, and its largest coordinate is real and positive."""
    frequencies, order = _frequencies(history, segment, dt)
    blocks = np.stack(list(_segment_transforms(history, segment, dt)), axis=1)
    count = blocks.shape[1]
    energies, modes = np.zeros((len(order), N_ENERGIES)), np.empty_like(blocks[:, 0])
    for row, at in enumerate(order):
        _, values, right = np.linalg.svd(blocks[at], full_matrices=False)
        energies[row, : len(values)] = values[:N_ENERGIES] ** 2 / count
        modes[row] = right[0] * np.exp(-1j * np.angle(right[0, np.argmax(np.abs(right[0]))]))
    total = row_norms(blocks.reshape(len(blocks), -1))[order] ** 2 / count
    return Spod(frequencies, energies, total, modes, count)


def line_amplitudes(history: History, dt: float) -> tuple[Array, Array]:
    """Return frequencies, and a spectrum in which a steady tone's peak is its amplitude."""
    segment = min(max(256, len(history) // 8), longest_trajectory(history))
    frequencies, order = _frequencies(history, segment, dt)
    density = np.mean(
        [row_norms(each) ** 2 for each in _segment_transforms(history, segment, dt)], axis=0
    )
    return frequencies, np.sqrt(density[order] * HANN_BANDWIDTH / (segment * dt))


def _frequencies(history: History, segment: int, dt: float) -> tuple[Array, Array]:
    """Check the segment's length; return its rising frequencies, and their FFT bins."""
    if not SHORTEST_SEGMENT <= segment <= longest_trajectory(history):
        raise SegmentError(
            f"a segment of {segment} snapshots does not fit: SPOD needs at least "
            f"{SHORTEST_SEGMENT}, and the record has {longest_trajectory(history)} in a row"
        )
    frequencies = (np.fft.rfftfreq if history.is_real else np.fft.fftfreq)(segment, dt)
    order = np.argsort(frequencies)
    return frequencies[order], order


def _segment_transforms(history: History, segment: int, dt: float) -> Iterator[Array]:
    """Yield the FFTs of Hann-windowed segments, about the record's mean. They overlap by half, and
    cross no trajectory break."""
    z, mean = history.coordinates, history.coordinates.mean(axis=0)
    window = np.hanning(segment + 1)[:-1, None]
    scale = np.full((segment // 2 + 1 if history.is_real else segment, 1), dt / energy(window))
    if history.is_real:
        scale[1 : (segment + 1) // 2] *= 2
    edges = [*np.flatnonzero(~history.follows_previous), len(history)]
    for first, end in pairwise(edges):
        for start in range(first, end - segment + 1, segment - segment // 2):
            values = (z[start : start + segment] - mean) * window
            yield (np.fft.rfft if history.is_real else np.fft.fft)(values, axis=0) * np.sqrt(scale)
