"""Spectral POD (Towne, Schmidt and Colonius 2018) of the history, by Welch's method."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sdmd_cli.core.arrays import Array, energy, row_norms
from sdmd_cli.core.stream.history import History
from sdmd_cli.errors import UsageError

N_ENERGIES = 3
SHORTEST_SEGMENT = 4
MOST_PEAKS = 8


@dataclass(frozen=True)
class Spod:
    """Densities as from scipy.signal.welch, summed over the points: one-sided for real data."""

    frequencies: Array  # rising
    energies: Array  # (frequencies, 3): the leading eigenvalues of the cross-spectral density
    total: Array  # its trace
    modes: Array  # (frequencies, k): its leading eigenvector, in the history's directions
    n_segments: int

    def peaks(self) -> Array:
        """The rows at which the leading energy rises most over its surroundings, highest first."""
        from scipy.signal import find_peaks

        leading = np.maximum(self.energies[:, 0], 1e-25 * self.energies.max() + 1e-300)
        # The logarithm of a mean over n segments scatters by about 1 / √n.
        least = max(3.5 / np.sqrt(self.n_segments), 0.5)
        rows, found = find_peaks(np.log(leading), prominence=0)
        rows = rows[found["prominences"] >= min(least, found["prominences"].max(initial=0))]
        rows = rows[np.argsort(-leading[rows])][:MOST_PEAKS]
        return np.asarray(rows if len(rows) else [np.argmax(leading)])


def longest_stretch(history: History) -> int:
    return int(np.diff([*np.flatnonzero(~history.follows_previous), len(history)]).max())


def default_segment(history: History) -> int:
    """A power of two that gives 9 to 19 segments, if the stretches are that long."""
    wanted = 1 << max(len(history) // 5, 16).bit_length() - 1
    return min(wanted, longest_stretch(history))


def spod_of(history: History, segment: int, dt: float) -> Spod:
    """Each mode has norm 1, and its largest coordinate is real and positive."""
    frequencies, order = _frequencies(history, segment, dt)
    blocks = np.stack(list(_transforms(history, segment, dt)), axis=1)
    count = blocks.shape[1]
    energies, modes = np.zeros((len(order), N_ENERGIES)), np.empty_like(blocks[:, 0])
    for row, at in enumerate(order):
        _, values, right = np.linalg.svd(blocks[at], full_matrices=False)
        energies[row, : len(values)] = values[:N_ENERGIES] ** 2 / count
        modes[row] = right[0] * np.exp(-1j * np.angle(right[0, np.argmax(np.abs(right[0]))]))
    total = row_norms(blocks.reshape(len(blocks), -1))[order] ** 2 / count
    return Spod(frequencies, energies, total, modes, count)


def line_amplitudes(history: History, dt: float) -> tuple[Array, Array]:
    """The power spectrum, scaled so that the peak of a steady tone is its amplitude."""
    segment = min(max(256, len(history) // 8), longest_stretch(history))
    frequencies, order = _frequencies(history, segment, dt)
    density = np.mean([row_norms(each) ** 2 for each in _transforms(history, segment, dt)], axis=0)
    # A Hann window is 1.5 bins wide.
    return frequencies, np.sqrt(density[order] * 1.5 / (segment * dt))


def _frequencies(history: History, segment: int, dt: float) -> tuple[Array, Array]:
    if not SHORTEST_SEGMENT <= segment <= longest_stretch(history):
        raise UsageError(
            f"a segment of {segment} snapshots does not fit: SPOD needs at least "
            f"{SHORTEST_SEGMENT}, "
            f"and the record has {longest_stretch(history)} in a row; see --segment"
        )
    frequencies = (np.fft.rfftfreq if history.is_real else np.fft.fftfreq)(segment, dt)
    order = np.argsort(frequencies)
    return frequencies[order], order


def _transforms(history: History, segment: int, dt: float) -> Iterator[Array]:
    """Of Hann-windowed segments that overlap by half and cross no seam, about the record's mean."""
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
