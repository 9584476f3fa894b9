"""Whether one part of the record differs from another."""

from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, energy, row_norms
from sdmd_cli.core.tones.varpro import Fit

N_WINDOWS, HOPS_A_WINDOW = 32, 4
SHORTEST_HOP = 1.5
# The part of the windows' variation that one cut, or two, have to explain.
EXPLAINED_BY_CUTS = 0.75, 0.85
# By which the two parts' spectra have to differ, in amplitude.
LEAST_DIFFERENCE = 0.25


class Spectrogram(NamedTuple):
    centres: Array  # of the windows, as rows
    frequencies: Array  # in cycles a step
    power: Array  # (windows, frequencies); a row sums to the window's variance


def spectrogram_of(fit: Fit) -> Spectrogram | None:
    """Return the residual's spectrogram, in overlapping Hann windows, each about its own mean."""
    samples = fit.samples
    if len(samples) < N_WINDOWS * SHORTEST_HOP:
        return None
    length = HOPS_A_WINDOW * len(samples) // N_WINDOWS
    starts = np.linspace(0, len(samples) - length, N_WINDOWS - HOPS_A_WINDOW + 1).astype(int)
    taper = np.hanning(length + 2)[1:-1, None]
    fft, frequencies = np.fft.rfft, np.fft.rfftfreq(length)
    if not samples.is_real:
        fft, frequencies = np.fft.fft, np.fft.fftfreq(length)
    power = np.empty((len(starts), len(frequencies)))
    for row, start in enumerate(starts):
        values = fit.residual_rows(start, start + length)
        values -= np.average(values, axis=0, weights=taper[:, 0])
        values *= taper
        power[row] = row_norms(fft(values, axis=0)) ** 2
    power *= (1 + samples.is_real) / (length * energy(taper))
    return Spectrogram(starts + length // 2, frequencies, power)


def cuts_in_spectrum(fit: Fit, variance: float) -> list[int]:
    """Return the rows at which the residual's spectrum changes, if much beside `variance`."""
    found = spectrogram_of(fit)
    if found is None:
        return []
    # Compression takes more from some blocks than from others, and is no change in the record.
    lost, reach = fit.samples.history.lost, int(found.centres[0])
    taken = np.array([lost[centre - reach : centre + reach].mean() for centre in found.centres])
    totals = found.power.sum(axis=1)
    filled = np.maximum(totals + taken, 1e-290)
    if np.ptp(np.log(filled)) > np.ptp(np.log(np.maximum(totals, 1e-290))):
        filled = totals
    features = np.sqrt(found.power * (filled / np.maximum(totals, 1e-290))[:, None])
    cuts, first, second = _best_cuts(features)
    difference = energy(first - second)
    if difference < max(LEAST_DIFFERENCE**2 * max(energy(first), energy(second)), variance / 50):
        cuts = _cuts_in_peak(found) if totals.mean() > variance / 10 else []
    return [int(found.centres[cut - 1 : cut + 1].mean()) for cut in cuts]


def _cuts_in_peak(found: Spectrogram) -> list[int]:
    """Return the windows at which the main peak's centre shifts, as when it slides through bins."""
    peak = found.frequencies[np.argmax(found.power.mean(axis=0))]
    if abs(peak) < 2.5 * found.frequencies[1]:  # the top of a red slope
        return []
    band = np.abs(found.frequencies - peak) <= abs(peak) / 2
    weights = (found.power[:, band] / max(found.power.max(), 1e-290)) ** 2 + 1e-290
    centres = weights @ found.frequencies[band] / weights.sum(axis=1)
    cuts, first, second = _best_cuts(centres[:, None], (EXPLAINED_BY_CUTS[0] - 0.1,))
    return cuts if abs(first - second)[0] > found.frequencies[1] else []


def cuts_in_frequency(envelope: Array) -> list[int]:
    """Return the rows at which a tone's frequency changes, and its phase does not only wander."""
    parts = np.array_split(envelope, N_WINDOWS * 3 // 4)
    if len(parts[-1]) < 2:
        return []
    means = np.array([part.mean() for part in parts])
    phase_steps = np.angle(means[1:] * means[:-1].conj())
    cuts, first, second = _best_cuts(phase_steps[:, None])
    # Less than this, over the record, is not told apart in a spectrum.
    if abs(first - second)[0] * len(parts) < np.pi:
        return []
    return [int((cut + 0.5) * len(envelope) / len(parts)) for cut in cuts]


def _best_cuts(
    features: Array, explained: tuple[float, ...] = EXPLAINED_BY_CUTS
) -> tuple[list[int], Array, Array]:
    """Return one cut or two that part the rows well enough, and the mean row on either side."""
    count, mean = len(features), features.mean(axis=0)
    gram = (features - mean) @ (features - mean).T
    sums = np.pad(gram.cumsum(axis=0).cumsum(axis=1), (1, 0))
    low, high = np.triu_indices(count + 1, 3)
    sizes = high - low
    between = (sums[high, high] - 2 * sums[low, high] + sums[low, low]) * count
    between = between / np.maximum(sizes * (count - sizes), 1) / max(np.trace(gram), 1e-290)
    for n_cuts, needed in enumerate(explained, 1):
        is_allowed = (low > 1) & (high == count if n_cuts == 1 else high < count - 1)
        best = int(np.argmax(np.where(is_allowed, between, 0)))
        if between[best] > needed:
            inside = (np.arange(count) >= low[best]) & (np.arange(count) < high[best])
            parts = features[inside].mean(axis=0), features[~inside].mean(axis=0)
            return [int(low[best]), int(high[best])][:n_cuts], *parts
    return [], mean, mean
