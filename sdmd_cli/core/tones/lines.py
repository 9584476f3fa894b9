"""Tones that keep their phase, with their errors: from a fit, or from an exact linear map."""

from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, energy
from sdmd_cli.core.solve.dmd import solve_history
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.tones.groups import COHERENT, FEWEST_IF_EXACT, Group
from sdmd_cli.core.tones.periodogram import Periodogram, excess
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.varpro import Fit
from sdmd_cli.solving import SolveOptions

BINS_FOR_ERRORS = 24  # on each side: their mean scatters by 15%
# To be safe, a hint of a skirt is enough; it rises as 1 / distance² from the bins beside a line.
SKIRT_DEVIATIONS, UNDER_SKIRT = 2.0, 4.0
LEAST_SIGNAL = 0.3  # of a term's gain; a term that is significant has more
# Terms with this many times the record's energy cancel each other, and mean nothing alone.
CANCELLING = 16.0
# A line's frequency is known to this part of itself; and its phase to so many radians over the
# record, or within its life if that is shorter.
RELATIVE_ERROR, OVER_RECORD, WITHIN_LIFE = 0.04, 1.5, 0.25
SETTLING = 0.1  # of a line's amplitude: less, that dies out at its frequency, is only its start
MOST_GROWTH = 30.0  # in e-folds: from the rounding of double precision to full size
# How far an eigenvalue moves when the rank drops is its error, within this factor.
RANK_ERROR_FACTOR = 10.0


class Tone(NamedTuple):
    """An oscillation exp(s t), with t in steps. For real data it stands for its conjugate too."""

    exponent: complex
    frequency_error: float  # one standard deviation of the imaginary part
    growth_error: float
    amplitude: float  # the root mean square of its norm
    shape: Array  # of norm 1, in the history's coordinates
    width: float = 0.0  # of a broad tone, in radians a step; 0 for a line
    drifts: bool = False  # whether its frequency changes as it dies


def lines_of(fit: Fit, periodogram: Periodogram, groups: list[Group]) -> list[Tone]:
    """Return these groups of a fit's terms as lines, as far as the record pins them down.

    An exponent's variance is the noise's spectral density, at its frequency and along its mode,
    over the cost's curvature. That holds in noise of any colour.
    """
    samples, tones = fit.samples, []
    for group in groups:
        exponent, term = group.exponent, group.members[0]
        # The fitted mode holds noise too, which adds nothing to the curvature.
        signal = max(1 - periodogram.background(exponent) / energy(group.signal), LEAST_SIGNAL)
        if group.members[1:]:  # its phase strays by about this much within its life
            straying = np.sqrt(min(1 - group.coherence, 1 - COHERENT))
            error = straying * max(np.sqrt(3) / samples.duration, abs(exponent.real) / 2)
        else:
            level = periodogram.along(fit, group.shape)
            density = _noise_density(periodogram, level, exponent, len(samples.starts))
            error = np.sqrt(max(density, samples.rounding) * fit.variances[term] / 2) / signal
        power = energy(group.signal) * signal * (1 + fit.is_pair[term]) / len(samples)
        amplitude = float(np.sqrt(power)) / samples.gain(exponent)
        drifts = group.rings_down and len(group.members) > 1
        if power < CANCELLING * energy(samples.values) / len(samples):
            tones.append(
                Tone(exponent, float(error), float(error), amplitude, group.shape, 0.0, drifts)
            )
    return [tone for tone in tones if _is_definite(tone, tones, samples.duration)]


def lines_of_map(samples: Samples, solution: Solution, max_rank: int | None) -> list[Tone]:
    """Return the eigenvalues of an exact linear map, as far as they stay put at lower ranks.

    Where the eigenvectors are nearly parallel, most are only what the truncation makes of them.
    """
    eigenvalues, values, rank = solution.eigenvalues, solution.singular_values, solution.rank
    rounding = np.sqrt(samples.rounding / len(samples)) / np.maximum(solution.amplitude, 1e-290)
    moves = np.zeros(rank)
    for lower in range(max(rank - 2, 1), rank):
        others = solve_history(samples.history, max_rank, SolveOptions(lower)).eigenvalues
        moves = np.maximum(moves, np.abs(eigenvalues[:, None] - others).min(axis=1))
    # Past a gap in the singular values, the truncation leaves out far less than those ranks do.
    left_out = values[rank] if rank < len(values) else samples.history.precision * values[0]
    moves *= RANK_ERROR_FACTOR * min(left_out / values[rank - 1], 1)
    errors = np.maximum(moves, rounding) / np.maximum(np.abs(eigenvalues), 1e-17)
    exponents = np.log(np.where(eigenvalues == 0, 1e-17, eigenvalues))
    shapes = solution.mode_coordinates @ samples.history.to_basis.conj().T
    tones = []
    for mode in np.flatnonzero(solution.partner >= np.arange(rank)):
        exponent, error = complex(exponents[mode]), float(errors[mode])
        amplitude = solution.amplitude[mode] * np.sqrt(1 + (solution.partner[mode] != mode))
        periods = abs(exponent.imag) * samples.duration / (2 * np.pi)
        if periods >= FEWEST_IF_EXACT and abs(exponent.imag) > abs(exponent.real):
            tones.append(Tone(exponent, error, error, float(amplitude), shapes[mode]))
    return [tone for tone in tones if _is_definite(tone, tones, samples.duration)]


def _is_definite(line: Tone, lines: list[Tone], duration: float) -> bool:
    """Return whether a line is pinned down, is possible, and is no stronger line's settling.

    Enough exponentials follow any smooth record, but then their exponents are arbitrary.
    """
    rate, angle = abs(line.exponent.real), abs(line.exponent.imag)
    is_settling = any(
        abs(other.exponent.imag - line.exponent.imag) < (rate - abs(other.exponent.real)) / 4
        and line.amplitude < SETTLING * other.amplitude
        for other in lines
    )
    allowed = max(OVER_RECORD / duration, WITHIN_LIFE * rate)
    is_pinned = line.frequency_error < min(RELATIVE_ERROR * angle, allowed)
    return is_pinned and not is_settling and line.exponent.real * duration < MOST_GROWTH


def _noise_density(
    periodogram: Periodogram, level: Array, exponent: complex, repeats: int
) -> float:
    """Return the noise in the bins around a line; in the nearest, if they are plainly higher."""
    centre, width = periodogram.in_bins(exponent.imag), periodogram.in_bins(abs(exponent.real))
    count = int(np.clip(abs(centre) / 2, 4, BINS_FOR_ERRORS) + width)
    wide = np.concatenate(periodogram.sides(centre, 0, count))
    if not len(wide):
        return float(level.max())
    near = np.concatenate(periodogram.sides(centre, 0, 2))
    ratio = level[near].mean() / max(level[wide].mean(), 1e-290)
    is_skirt = excess(ratio, repeats * len(near), repeats * len(wide)) > SKIRT_DEVIATIONS
    if is_skirt:
        return float(UNDER_SKIRT * level[near].mean())
    return float(level[wide].mean() * (1 + 1 / len(wide)))  # a mean of few bins is often low
