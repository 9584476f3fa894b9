"""Whether one part of the record differs from another."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, energy, row_norms
from sdmd_cli.core.tones.faults import (
    FAR_BETTER,
    LONGEST_RUN,
    along_shapes,
    is_far_better,
    keeps_the_tones,
    sudden_steps,
    unsteady_leading,
)
from sdmd_cli.core.tones.groups import oscillating
from sdmd_cli.core.tones.model import AS_GOOD, BETTER, FEWEST_FOR_PEAKS, Model, model_of
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.search import PEAKS_A_ROUND, refine_roughly, search_terms
from sdmd_cli.core.tones.varpro import Fit

# The parts in which steady lines are looked for. After a start-up it is the end that is wanted.
PARTS = (2 / 3, 1), (5 / 6, 1), (0, 1 / 3), (1 / 3, 2 / 3)
# Of a steady part's variance along its shapes: a phase that merely wanders slowly leaves more.
STEADY_MISFIT = 0.2
LEAST_SHARE = 0.3  # of the energy; a steady part with less does not stand for the record
STEADY_LINE = 0.99  # the coherence of a line that lasts through a change, and must not be lost
LOUD_CHANNELS, QUIET = 8, 0.01  # the POD modes that hold a blow, and the part of it that is silence
N_WINDOWS, HOPS_A_WINDOW = 32, 4
WIDENINGS = 4  # of a part, each with frequencies that the one before has made more exact
# The part of the windows' variation that one cut, or two, explain; in stationary noise, under half.
EXPLAINED_BY_CUTS = 0.75, 0.85
# To matter, two parts' spectra differ by this much of the larger, and of the record's variance.
LEAST_DIFFERENCE, LEAST_OF_VARIANCE = 0.06, 0.1


class Change(NamedTuple):
    cuts: list[int]  # the rows near which the record changes
    part: slice  # in which it is stationary
    model: (
        Model | None
    )  # of that part, if its tones are to be listed in place of the whole record's


def find_change(model: Model) -> Change | None:
    """Return where the record changes, by its lines or else by the spectrum of the rest."""
    samples = model.fit.samples
    if model.is_exact or len(samples.starts) > 1 or len(samples) < 3 * FEWEST_FOR_PEAKS:
        return None
    if part := _part_with_steady_lines(model) or _part_after_onset(model):
        cuts = [row for row in (part.start, part.stop) if 0 < row < len(samples)]
        own = model_of(Fit(samples[part], np.zeros(0)), model.max_rank)
        steady = [g for g in model.groups if g.coherence > STEADY_LINE and not g.rings_down]
        return Change(cuts, part, own if own.tones and keeps_the_tones(steady, own) else None)
    lines = Fit(
        samples, np.array([group.exponent for group in model.groups if group.is_line], complex)
    )
    others = model.fit.exponents[~oscillating(model.judged)]
    count, cuts, margin = len(samples), _steps_in_level(lines, model.fit.cost), 0
    if samples.is_even and not cuts:
        cuts = _cuts_in_spectrum(lines.with_exponents(np.append(lines.exponents, others)))
        margin = count // N_WINDOWS * HOPS_A_WINDOW // 2
    if not cuts:
        return None
    # The longest part, where the last counts threefold.
    start, stop = max(
        pairwise([0, *cuts, count]), key=lambda s: (s[1] - s[0]) * (1 + 2 * (s[1] == count))
    )
    return Change(cuts, slice(start + margin * (start > 0), stop - margin * (stop < count)), None)


def _part_with_steady_lines(model: Model) -> slice | None:
    """Return a part that steady lines explain far better than the whole record's lines do."""
    leading = unsteady_leading(model)
    if all(group.coherence > STEADY_LINE for group in leading):
        return None
    samples = along_shapes(model.fit.samples, leading)
    whole, loudness = model.as_lines(samples), Fit(samples, np.zeros(0)).misfit
    for ends in PARTS:
        rows = slice(*(int(end * len(samples)) for end in ends))
        fit = search_terms(Fit(samples[rows], np.zeros(0)), most=PEAKS_A_ROUND)
        own = Model(fit, fit, None)
        fit = refine_roughly(own.as_lines(samples[rows]))
        is_steady = own.groups and not unsteady_leading(own)
        is_steady = is_steady and fit.cost < STEADY_MISFIT * fit.with_exponents(np.zeros(0)).cost
        if is_steady and is_far_better(fit, whole.misfit[rows].sum()):
            part = _extended(fit, samples, rows)
            share = loudness[part].sum() / loudness.sum()
            if part.stop - part.start < len(samples) and share > LEAST_SHARE:
                return part
    return None


def _part_after_onset(model: Model) -> slice | None:
    """Return the record from its loudest snapshot on, if it is quiet until a blow just before."""
    values = model.fit.samples.values
    loudness = row_norms(values[:, :LOUD_CHANNELS] - values[:, :LOUD_CHANNELS].mean(axis=0)) ** 2
    peak = int(np.argmax(loudness))
    before, after = loudness[: 3 * peak // 4], loudness[peak : peak + FEWEST_FOR_PEAKS]
    is_blow = len(before) > LONGEST_RUN and before.mean() < QUIET * np.median(after)
    has_died = np.median(loudness[-len(values) // 8 :]) < after.mean() / FAR_BETTER
    return slice(peak, len(values)) if is_blow and has_died and 3 * peak < 2 * len(values) else None


def _steps_in_level(lines: Fit, cost: float) -> list[int]:
    """Return the one or two rows at which the mean steps, if new means there are far better.

    They also have to do as well as the whole model, whose `cost` is given.
    """
    samples, half = lines.samples, len(lines.samples) // 2
    shift = lines.residual_rows(0, half).mean(axis=0)
    along = lines.residual_along(shift.conj()[:, None] / (np.linalg.norm(shift) or 1))[:, 0]
    rows = sorted(step.row for step in sudden_steps(along, samples.starts))
    own = lines.with_samples(samples.split_at(rows))
    is_possible = 0 < len(rows) <= len(EXPLAINED_BY_CUTS) and is_far_better(own, lines.cost)
    return rows if is_possible and own.cost < min(lines.cost / BETTER, AS_GOOD * cost) else []


def _extended(fit: Fit, samples: Samples, rows: slice) -> slice:
    """Widen a part as far as its terms go on explaining the samples."""
    for _ in range(WIDENINGS):
        waves = np.exp(np.outer(samples.steps - samples.steps[rows.start], 1j * fit.exponents.imag))
        columns = np.hstack([waves, waves.conj()] if samples.is_real else [waves])
        columns = np.hstack([columns, np.ones((len(samples), 1))])
        amplitudes = np.linalg.lstsq(columns[rows], samples.values[rows])[0]
        misfit = row_norms(samples.values - columns @ amplitudes) ** 2
        # The best place for a step from the part's own level to one that is far worse.
        gains = 1 - misfit / (FAR_BETTER * max(misfit[rows].mean(), 100 * samples.rounding))
        before, after = gains[: rows.start][::-1], gains[rows.stop :]
        back, ahead = (int(np.argmax(np.append(0, np.cumsum(each)))) for each in (before, after))
        if not back + ahead:
            break
        rows = slice(rows.start - back, rows.stop + ahead)
        fit = refine_roughly(fit.with_samples(samples[rows]))
    return rows


def _cuts_in_spectrum(fit: Fit) -> list[int]:
    """Return the rows at which the residual's spectrum changes, if that matters."""
    samples, lost = fit.samples, fit.samples.history.lost
    length = HOPS_A_WINDOW * len(samples) // N_WINDOWS
    starts = np.linspace(0, len(samples) - length, N_WINDOWS - HOPS_A_WINDOW + 1).astype(int)
    variance = samples.variance + lost.mean()
    loudest = max((fit.misfit + lost)[start : start + length].mean() for start in starts)
    if loudest < LEAST_OF_VARIANCE * variance:
        return []
    taper, fft = np.hanning(length + 2)[1:-1, None], np.fft.rfft if samples.is_real else np.fft.fft
    spectra = []
    for start in starts:
        values = fit.residual_rows(start, start + length)
        values -= np.average(values, axis=0, weights=taper[:, 0])
        power = row_norms(fft(values * taper, axis=0)) ** 2 * (1 + samples.is_real)
        power /= length * energy(taper)
        # Compression takes more from some blocks than from others, which is no change.
        spectra.append(power * (1 + lost[start : start + length].mean() / (power.sum() + 1e-290)))
    cuts, first, second = _best_cuts(np.sqrt(spectra))
    least = max(LEAST_DIFFERENCE * max(energy(first), energy(second)), LEAST_OF_VARIANCE * variance)
    if energy(first - second) < least:
        return []
    return [int(starts[cut - 1 : cut + 1].mean()) + length // 2 for cut in cuts]


def _best_cuts(features: Array) -> tuple[list[int], Array, Array]:
    """Return one cut or two that part the rows well enough, and the mean row on either side."""
    count, mean = len(features), features.mean(axis=0)
    gram = (features - mean) @ (features - mean).T
    sums = np.pad(gram.cumsum(axis=0).cumsum(axis=1), (1, 0))
    low, high = np.triu_indices(count + 1, 3)
    sizes = high - low
    between = (sums[high, high] - 2 * sums[low, high] + sums[low, low]) * count
    between = between / np.maximum(sizes * (count - sizes), 1) / max(np.trace(gram), 1e-290)
    for n_cuts, needed in enumerate(EXPLAINED_BY_CUTS, 1):
        is_allowed = (low > 1) & (high == count if n_cuts == 1 else high < count - 1)
        best = int(np.argmax(np.where(is_allowed, between, 0)))
        if between[best] > needed:
            inside = (np.arange(count) >= low[best]) & (np.arange(count) < high[best])
            parts = features[inside].mean(axis=0), features[~inside].mean(axis=0)
            return [int(low[best]), int(high[best])][:n_cuts], *parts
    return [], mean, mean
