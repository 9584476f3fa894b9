"""The oscillations that a fit has found, with their errors."""

from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, energy, row_norms
from sdmd_cli.core.tones.broad import Hump, humps
from sdmd_cli.core.tones.changes import Spectrogram, spectrogram_of
from sdmd_cli.core.tones.clusters import Cluster, level_along, oscillating, shape_of
from sdmd_cli.core.tones.periodogram import Periodogram, excess
from sdmd_cli.core.tones.varpro import Fit, refined

# A tone of which one steady term holds this much is a line, though its phase may tremble.
COHERENT = 0.8
BINS_FOR_ERRORS = 24
SEGMENTS_FOR_SHAPE = 256  # more would cost time, and hardly change a broad tone's shape


class Tone(NamedTuple):
    """An oscillation exp(s t), with t in steps. For real data it stands for its conjugate too."""

    exponent: complex
    frequency_error: float  # one standard deviation of the imaginary part
    growth_error: float
    amplitude: float  # the root mean square of its norm
    shape: Array  # of norm 1, in the history's coordinates
    width: float = 0.0  # of a broad tone, in radians a step; 0 for a line


def as_lines(fit: Fit, clusters: list[Cluster]) -> Fit:
    """Return the fit with one term in place of each cluster that is nearly one."""
    merged = [c for c in clusters if not c.is_resolved and c.coherence >= COHERENT]
    kept = np.delete(fit.exponents, [member for cluster in merged for member in cluster.members])
    return fit.with_exponents(np.append(kept, [cluster.exponent for cluster in merged]))


def tones_of(fit: Fit, clusters: list[Cluster]) -> list[Tone]:
    """Return the lines and broad tones that a fit shows, strongest first."""
    wandering = [c for c in clusters if not c.is_resolved and c.coherence < COHERENT]
    patches = fit.exponents[[member for cluster in wandering for member in cluster.members]]
    fit = as_lines(fit, clusters)
    is_patch = np.isin(fit.exponents, patches)
    fit = refined(fit, 1e-4 / len(fit.samples), 20)
    periodogram = Periodogram.of(fit)
    tones = lines_of(fit, periodogram, np.flatnonzero(oscillating(fit) & ~is_patch))
    tones = [tone for tone in tones if _is_definite(tone, tones, fit.samples.duration)]
    # Terms far larger than the record cancel each other, and mean nothing alone.
    largest = 16 * energy(fit.samples.values) / len(fit.samples)
    tones = [tone for tone in tones if tone.amplitude**2 < largest]
    if not (fit.is_exact or fit.samples.are_short_runs):
        if is_patch.any():
            fit = fit.with_exponents(fit.exponents[~is_patch])
            periodogram = Periodogram.of(fit)
        guesses = [(periodogram.in_bins(c.exponent.imag), max(c.reach / 4, 1.0)) for c in wandering]
        found = [hump for hump in humps(periodogram, guesses) if not _is_skirt(hump, tones, fit)]
        spectrogram = spectrogram_of(fit) if found else None
        tones += [_broad_tone(hump, fit, periodogram, spectrogram) for hump in found]
    return sorted(tones, key=lambda tone: -tone.amplitude)


def lines_of(fit: Fit, periodogram: Periodogram, terms: Array) -> list[Tone]:
    """Return these terms as tones. An exponent's variance is the noise's spectral density, at its
    frequency and along its mode, over the cost's curvature. That holds in noise of any colour."""
    if not len(terms):
        return []
    normal, tones = fit.normal_equations[0], []
    scale = np.sqrt(np.maximum(np.diagonal(normal).real, 1e-290))
    scaled = normal / scale / scale[:, None] + 1e-14 * np.eye(len(normal))
    variances = np.abs(np.diagonal(np.linalg.inv(scaled))) / scale**2
    for term in terms:
        exponent, gain = complex(fit.exponents[term]), max(fit.gains[term], 1e-290)
        shape = shape_of(fit, term)
        level = level_along(fit, periodogram, shape)
        density = _noise_density(periodogram, level, exponent, len(fit.samples.starts))
        density = max(density, fit.samples.rounding)
        # The fitted mode holds noise too, which adds nothing to the curvature.
        signal = max(1 - periodogram.background(exponent) / gain, 0.3)
        error = float(np.sqrt(density * variances[term] / 2) / signal)
        power = fit.energies[term] * signal * (1 + fit.is_pair[term]) / len(fit.samples)
        tones.append(Tone(exponent, error, error, float(np.sqrt(power)), shape))
    return tones


def _is_definite(line: Tone, lines: list[Tone], duration: float) -> bool:
    """Return whether a line is pinned down, and is no stronger line's settling. Enough exponentials
    follow any smooth record, but then their exponents are arbitrary."""
    rate, angle = abs(line.exponent.real), abs(line.exponent.imag)
    is_settling = any(
        abs(other.exponent.imag - line.exponent.imag) < (rate - abs(other.exponent.real)) / 4
        and line.amplitude < other.amplitude / 10
        for other in lines
    )
    return not is_settling and line.frequency_error < min(angle / 25, max(1 / duration, rate / 8))


def _noise_density(
    periodogram: Periodogram, level: Array, exponent: complex, repeats: int
) -> float:
    """Return the noise in the bins around a line; in the nearest, if they are plainly higher."""
    centre = periodogram.in_bins(exponent.imag)
    count = int(
        np.clip(abs(centre) / 2, 4, BINS_FOR_ERRORS) + periodogram.in_bins(abs(exponent.real))
    )
    wide = np.concatenate(periodogram.sides(centre, 0, count))
    if not len(wide):
        return float(level.max())
    near = np.concatenate(periodogram.sides(centre, 0, 2))
    ratio = level[near].mean() / max(level[wide].mean(), 1e-290)
    is_skirt = excess(ratio, repeats * len(near), repeats * len(wide)) > 2
    # A skirt rises further under the line than beside it. And a mean of few bins is often low.
    return float(4 * level[near].mean() if is_skirt else level[wide].mean() * (1 + 1 / len(wide)))


def _is_skirt(hump: Hump, lines: list[Tone], fit: Fit) -> bool:
    """Return whether a broad peak is only the foot of a stronger line."""
    unit = 2 * np.pi / fit.samples.duration
    power = hump.energy * (1 + fit.samples.is_real) / len(fit.samples)
    return any(
        abs(line.exponent.imag / unit - hump.centre) < 3 * hump.half_width + 3
        and line.amplitude**2 > power
        for line in lines
    )


def _broad_tone(
    hump: Hump, fit: Fit, periodogram: Periodogram, spectrogram: Spectrogram | None
) -> Tone:
    """Return a hump as a tone, whose growth is its power's trend and not its loss of coherence."""
    unit, duration = 2 * np.pi / periodogram.size, fit.samples.duration
    power = hump.energy * (1 + fit.samples.is_real) * duration / periodogram.size / len(fit.samples)
    growth, growth_error = 0.0, 1 / duration
    if spectrogram:
        distances = np.abs(2 * np.pi * spectrogram.frequencies - unit * hump.centre)
        reach = max(3 * unit * hump.half_width, 3 * np.pi * abs(spectrogram.frequencies[1]))
        band = spectrogram.power[:, distances <= reach].sum(axis=1) / (2 * power)
        times = spectrogram.centres - spectrogram.centres.mean()
        slope = times @ band / (times @ times)
        # The windows overlap, so only about a third of them are independent.
        scatter = np.sqrt(3 * np.var(band - slope * times) / row_norms(times) ** 2)
        growth, growth_error = float(slope), float(scatter)
    exponent = complex(growth, unit * hump.centre)
    width = 2 * unit * hump.half_width
    shape = _shape_in_residual(fit, exponent.imag, int(periodogram.size / hump.half_width))
    return Tone(exponent, unit * hump.error, growth_error, float(np.sqrt(power)), shape, width)


def _shape_in_residual(fit: Fit, angle: float, segment: int) -> Array:
    """Return the residual's leading SPOD mode at `angle` radians a step, in segments this long."""
    steps = fit.samples.steps
    segment = min(segment, len(steps))
    count = min(2 * len(steps) // segment - 1, SEGMENTS_FOR_SHAPE)
    window, transforms = np.hanning(segment + 2)[1:-1], []
    for start in np.linspace(0, len(steps) - segment, count).astype(int).tolist():
        wave = np.exp(-1j * angle * steps[start : start + segment])
        transforms.append((window * wave) @ fit.residual_rows(start, start + segment))
    return np.asarray(np.linalg.svd(transforms, full_matrices=False)[2][0])
