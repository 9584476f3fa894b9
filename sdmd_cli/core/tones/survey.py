"""What is in a record: its model, its bad frames, and the places where it skips or changes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.dmd import solve_history
from sdmd_cli.core.tones.changes import cuts_in_frequency, cuts_in_spectrum
from sdmd_cli.core.tones.clusters import Cluster, clusters_of
from sdmd_cli.core.tones.estimates import Tone, tones_of
from sdmd_cli.core.tones.periodogram import Periodogram
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.screening import (
    Step,
    classify_steps,
    outliers,
    steps_in_envelope,
    steps_in_residual,
)
from sdmd_cli.core.tones.search import MOST_EXPONENTS, search_terms
from sdmd_cli.core.tones.varpro import Fit, refined
from sdmd_cli.errors import SdmdError
from sdmd_cli.solving import SolveOptions

MOST_PASSES = 5
FEWEST_FOR_PEAKS = 24
# The plain DMD is the start if its eigenvalues leave no more than this of the variance.
GOOD_START = 0.01
# A mode that changes by less than this over the record.
STEADY = 1e-3
# A mode that is gone within a step is a bad frame, sooner than a mode.
SMALLEST_EIGENVALUE = 0.05
# The tones, by their part of the strongest one's energy, whose course is looked into.
LEADING, MOST_LEADING = 0.02, 3


@dataclass(frozen=True)
class Survey:
    """A record's signal model, and its faults. Places are positions in the run."""

    fit: Fit  # without the outliers, and with new amplitudes after each skip
    clusters: list[Cluster]
    outliers: list[int]
    skips: list[range]  # the snapshots around each, without which no pair crosses it
    breaks: list[int]  # where it skips between snapshots that form no pair anyway
    changes: list[int]

    @cached_property
    def tones(self) -> list[Tone]:
        return tones_of(self.fit, self.clusters)


def survey_of(samples: Samples, max_rank: int | None) -> Survey:
    """Fit the record's signal model, and find its outliers, skips and changes; O(m log m)."""
    found, skips, breaks = list[int](), list[range](), list[int]()
    start = Fit(samples, np.zeros(0, complex))
    if samples.are_short_runs:
        return _survey_of_short_runs(start, max_rank)
    for remaining in reversed(range(MOST_PASSES)):
        fit = _fit_without_outliers(start, max_rank, found)
        samples, positions = fit.samples, fit.samples.history.positions
        clusters = clusters_of(fit, Periodogram.of(fit))
        steps = _find_steps(fit, clusters)
        new = [step for step in steps if step.is_skip]
        if not (new and remaining) or len(samples.starts) + len(new) > len(samples) / 12:
            break
        kept, follows_previous = np.ones(len(samples), bool), samples.history.follows_previous
        for step in new:
            rows = np.arange(
                max(step.row - step.doubt, 1), min(step.row + step.doubt + 1, len(kept))
            )
            if not follows_previous[rows].all():
                row = int(rows[~follows_previous[rows]][0])
                breaks.append(int(positions[row]))
            else:
                skips.append(range(positions[rows[0]], positions[rows[-1]] + 1))
                kept[rows], row = False, step.row
            samples = samples.split_at([row])
        leading = [cluster.exponent for cluster in clusters]
        start = Fit(samples[kept], np.array(leading, complex))
    changes = [step.row for step in steps if not step.is_skip] or _gradual_changes(fit, clusters)
    skips.sort(key=lambda span: span.start)
    changed = sorted(positions[changes].tolist())
    return Survey(fit, clusters, sorted(found), skips, sorted(breaks), changed)


def _survey_of_short_runs(start: Fit, max_rank: int | None) -> Survey:
    """Fit short trajectories, starting from plain DMD: they make poor peaks, but many pairs."""
    fit = _fit_from_dmd(start.samples, max_rank)
    if fit is None or fit.rank + 2 > start.samples.longest:
        fit = start
    fit = refined(fit, 1e-6)
    if not fit.is_exact and start.samples.longest >= FEWEST_FOR_PEAKS:
        searched = search_terms(start)  # DMD knows nothing of standing waves
        fit = searched if searched.cost < 1.2 * fit.cost else fit
    return Survey(fit, clusters_of(fit, Periodogram.of(fit)), [], [], [], [])


def _fit_without_outliers(start: Fit, max_rank: int | None, found: list[int]) -> Fit:
    """Search for terms, leaving out outliers as they show, since one attracts a crowd of false
    modes. Their positions are added to `found`."""
    fit = start
    for _ in range(MOST_PASSES):
        seeded = _fit_from_dmd(fit.samples, max_rank)
        if seeded is not None and seeded.is_exact:
            return search_terms(seeded)
        if not (bad := outliers(fit)).any():
            fit = search_terms(
                fit if seeded is None else seeded, lambda model: bool(outliers(model).any())
            )
            if not (bad := outliers(fit)).any():
                return fit
            # Terms that crowd around a skip leave false outliers, so it is dealt with first.
            if any(
                step.is_skip for step in _find_steps(fit, clusters_of(fit, Periodogram.of(fit)))
            ):
                return fit
        found += fit.samples.history.positions[bad].tolist()
        fit = start.with_samples(fit.samples[~bad])
    return search_terms(fit)


def _fit_from_dmd(samples: Samples, max_rank: int | None) -> Fit | None:
    """Return a fit with plain DMD's eigenvalues, if good: a few clean periods make no peak."""
    if not samples.is_even:
        return None
    try:
        solution = solve_history(samples.history, max_rank, SolveOptions())
    except SdmdError:
        return None
    if solution.rank > 4 * MOST_EXPONENTS or solution.rank + 2 > solution.n_pairs:
        return None
    exponents = exponents_of(solution.eigenvalues, samples.is_real)
    exponents = exponents[exponents.real > np.log(SMALLEST_EIGENVALUE)]
    fit, near = Fit(samples, exponents), STEADY / samples.duration
    # Every fit has the mean anyway, and trajectories of different shapes repeat their eigenvalues.
    # But such twins can also stand for a drift.
    is_twin = np.tril(np.abs(exponents[:, None] - exponents) < near, -1).any(axis=1)
    if (is_twin := is_twin | (np.abs(exponents) < near)).any():
        without = fit.with_exponents(exponents[~is_twin])
        fit = without if without.is_exact or without.cost < 2 * fit.cost else fit
    if fit.is_exact or samples.are_short_runs:
        return fit
    is_good = fit.cost < GOOD_START * fit.with_exponents(np.zeros(0)).cost
    return fit if is_good and 2 * fit.rank < len(samples) / len(samples.starts) else None


def exponents_of(eigenvalues: Array, is_real: bool) -> Array:
    """Return the eigenvalues' logarithms; for real data, one of each conjugate pair."""
    angles = np.abs(np.angle(eigenvalues)) if is_real else np.angle(eigenvalues)
    exponents = np.log(np.maximum(np.abs(eigenvalues), 1e-17)) + 1j * angles
    return np.asarray(exponents[eigenvalues.imag >= 0] if is_real else exponents)


def _leading_clusters(fit: Fit, clusters: list[Cluster]) -> list[Cluster]:
    """Return the strongest clusters, but none so weak that compression kept it unevenly."""
    samples = fit.samples
    weakest = 0.0
    if samples.history.lost.mean() > samples.rounding:
        weakest = 8 * float(np.vdot(samples.values[:, -1], samples.values[:, -1]).real)
    strong = (c for c in clusters if c.energy > max(LEADING * clusters[0].energy, weakest))
    return list(strong)[:MOST_LEADING]


def _find_steps(fit: Fit, clusters: list[Cluster]) -> list[Step]:
    """Find the sudden skips and changes, in the residual and in the leading tones' envelopes."""
    if fit.is_exact:
        return []
    leading, starts = _leading_clusters(fit, clusters), fit.samples.starts
    sudden = steps_in_residual(fit)
    candidates = [step for each in leading for step in steps_in_envelope(each.envelope, starts)]
    found: list[Step] = []
    for step in sorted(sudden + candidates, key=lambda step: step.doubt):
        if all(abs(step.row - each.row) > 4 * (step.doubt + each.doubt) + 1 for each in found):
            found.append(step)
    if not (found and leading):
        return found
    terms = [
        term
        for c in clusters[: 4 * MOST_LEADING]
        for term in (fit.exponents[c.members] if c.is_resolved else [c.exponent])
    ]
    in_tones = classify_steps(found, fit.with_exponents(np.array(terms)))
    # A step that leaves the tones alone may still be one in all the rest.
    rows = {step.row for step in in_tones}
    return in_tones + [step for step in sudden if step in found and step.row not in rows]


def _gradual_changes(fit: Fit, clusters: list[Cluster]) -> list[int]:
    """Return the rows of gradual changes, which show in what steady lines leave unexplained."""
    samples = fit.samples
    if fit.is_exact or len(samples.starts) > 1 or not samples.is_even:
        return []
    unsteady = [
        c for c in _leading_clusters(fit, clusters) if not c.is_resolved and c.coherence < 0.995
    ]
    steady = fit.with_exponents(np.delete(fit.exponents, [m for c in unsteady for m in c.members]))
    variance = fit.with_exponents(np.zeros(0)).cost / len(samples)
    cuts = cuts_in_spectrum(steady, variance)
    for cluster in unsteady:
        cuts = cuts or cuts_in_frequency(cluster.envelope)
    return cuts
