"""The signal model of some snapshots: the terms that stand out of the noise, and the tones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdmd_cli.core.arrays import Array, energy
from sdmd_cli.core.solve.dmd import exponents_of, solve_history
from sdmd_cli.core.solve.rank import EXACT_MISFIT
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.subspace import Covariances
from sdmd_cli.core.tones.broad import band_passed, broad_tones
from sdmd_cli.core.tones.groups import Group, groups_of, oscillating
from sdmd_cli.core.tones.lines import CANCELLING, Tone, lines_of, lines_of_map
from sdmd_cli.core.tones.periodogram import Periodogram
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.search import MOST_EXPONENTS, evident_peaks, search_terms
from sdmd_cli.core.tones.varpro import Fit, refined
from sdmd_cli.errors import SdmdError
from sdmd_cli.solving import SolveOptions

# Of the change from one snapshot to the next: a map that leaves less unexplained is exact, but for
# the rounding of single precision or of a solver.
EXACT_MAP, NEARLY_EXACT = 1e-5, 0.03
GOOD_START = 0.01  # of the variance: if plain DMD leaves no more, the search starts from it
STEADY = 1e-3  # a mode that changes by less over the record is the mean
SMALLEST_EIGENVALUE = 0.05  # a mode that is gone within a step is a bad frame, sooner than a mode
FEWEST_FOR_PEAKS = 24  # snapshots, to have a background on each side of a peak
RING_DOWN_ORDER, RING_DOWN_CHANNELS = 32, 4  # enough poles to spare, with lags to part them
# With this correlation between steps, the ends of a record leak more than the weakest noise has.
RED = 0.9
AS_GOOD, BETTER = 1.2, 2.0  # ratios of two fits' costs: within what spare terms gain, and beyond it


@dataclass(frozen=True)
class Model:
    fit: Fit
    judged: Fit  # the same terms, on prewhitened samples if only those show some of them
    max_rank: int | None
    exact_map: Solution | None = None  # plain DMD, if that explains the snapshots to rounding

    @property
    def is_exact(self) -> bool:
        return self.exact_map is not None or self.fit.is_exact

    @cached_property
    def periodogram(self) -> Periodogram:
        return Periodogram.of(self.judged)

    @cached_property
    def groups(self) -> list[Group]:
        return groups_of(self.judged, self.periodogram)

    @cached_property
    def tones(self) -> list[Tone]:
        """Return the lines and the broad tones, strongest first."""
        fit = self.judged
        if self.exact_map:
            tones = lines_of_map(fit.samples, self.exact_map, self.max_rank)
        else:
            tones = lines_of(fit, self.periodogram, [each for each in self.groups if each.is_line])
        if not (self.is_exact or fit.samples.are_short_runs):
            wandering = [each for each in self.groups if not each.is_line]
            tones += broad_tones(fit, self.periodogram, wandering, tones)
        return sorted(tones, key=lambda tone: -tone.amplitude)

    def as_lines(self, samples: Samples) -> Fit:
        """Return a fit to these samples that has one term for each oscillation, and the others."""
        others = self.fit.exponents[~oscillating(self.judged)]
        return Fit(samples, np.append([group.exponent for group in self.groups], others))

    def snapshot_weights(self, tones: list[Tone]) -> Array:
        """Return for each of these tones the factors with which the snapshots add up to its shape.

        They are a row of the least-squares fit by all tones' courses in time, and the other terms.
        """
        samples, lines = self.fit.samples, [tone for tone in self.tones if not tone.width]
        others = self.fit.exponents[~oscillating(self.fit)]
        fit = Fit(samples, np.append([tone.exponent for tone in lines], others))
        courses = {t.exponent: fit.signal_along([n], t.shape) for n, t in enumerate(lines)}
        courses |= {t.exponent: band_passed(fit, t) for t in self.tones if t.width}
        waves = np.vstack([fit.waves(rows)[:, len(lines) :] for rows in samples.trajectories])
        columns = np.column_stack([*courses.values(), waves])
        is_pair = np.append(np.abs(np.imag(list(courses))) < np.pi, fit.is_pair[len(lines) :])
        partners = columns[:, is_pair & samples.is_real].conj()
        columns = np.column_stack([columns, partners, np.ones(len(samples))])
        norms = np.linalg.norm(columns, axis=0)
        weights = np.linalg.pinv(columns / norms) / norms[:, None]
        return np.asarray(weights[[list(courses).index(tone.exponent) for tone in tones]])


def model_of(start: Fit, max_rank: int | None) -> Model:
    """Search for the terms of the start's samples, from its own on; O(m log m)."""
    samples, plain = start.samples, _plain_dmd(start.samples, max_rank)
    seeded = _fit_from_dmd(samples, plain) if plain else None
    if plain and seeded is not None and _is_exact(plain, samples):
        return Model(seeded, seeded, max_rank, plain)
    if samples.are_short_runs:
        fit = _fit_of_short_runs(start, seeded)
        return Model(fit, fit, max_rank)
    if seeded is not None and not seeded.is_exact:
        is_good = seeded.cost < GOOD_START * start.with_exponents(np.zeros(0)).cost
        seeded = (
            seeded if is_good and 2 * seeded.rank < len(samples) / len(samples.starts) else None
        )
    fit = search_terms(start if seeded is None else seeded)
    if not fit.is_exact and (ringing := _ring_down_terms(samples)) is not None:
        other = search_terms(start.with_exponents(ringing))
        fit = other if BETTER * other.cost < fit.cost else fit
    if whitened := _with_terms_under_leakage(fit):
        return Model(fit.with_exponents(whitened.exponents), whitened, max_rank)
    return Model(fit, fit, max_rank)


def _plain_dmd(samples: Samples, max_rank: int | None) -> Solution | None:
    """Return the default DMD of the snapshots, if it has pairs to spare that check it."""
    if not samples.is_even:
        return None
    try:
        solution = solve_history(samples.in_basis().history, max_rank, SolveOptions())
    except SdmdError:
        return None
    return solution if solution.rank <= min(4 * MOST_EXPONENTS, solution.n_pairs - 2) else None


def _is_exact(plain: Solution, samples: Samples) -> bool:
    """Return whether a map explains the snapshots to rounding, with no mode that is a bad frame.

    If its modes cancel, so that no fit can part them either, it need only reach the noise.
    """
    history, variance = samples.history, samples.variance
    left_out = (1 - plain.captured_energy) * (energy(samples.values) + history.lost.sum())
    rounding = max(EXACT_MAP**2 * variance, EXACT_MISFIT * samples.rounding) * len(samples)
    is_exact = plain.unexplained_motion < EXACT_MAP and left_out < rounding
    if energy(plain.amplitude) * len(samples) > CANCELLING * energy(samples.values):
        is_exact |= plain.unexplained_motion < NEARLY_EXACT and plain.misfit_over_noise < BETTER
    return bool(
        is_exact
        and np.abs(plain.eigenvalues).min() > SMALLEST_EIGENVALUE
        and 2 * plain.rank <= plain.n_pairs
        and len(samples.starts) == 1 + np.ptp(history.breaks_before)  # else a gap may hide a skip
    )


def _fit_from_dmd(samples: Samples, plain: Solution) -> Fit:
    """Return a fit with plain DMD's eigenvalues, as a few clean periods make no peak."""
    exponents = exponents_of(plain.eigenvalues, samples.is_real)
    exponents = exponents[exponents.real > np.log(SMALLEST_EIGENVALUE)]
    fit, near = Fit(samples, exponents), STEADY / samples.duration
    # Every fit has the mean anyway, and trajectories of different shapes repeat their eigenvalues.
    # But such twins can also stand for a drift.
    is_twin = np.tril(np.abs(exponents[:, None] - exponents) < near, -1).any(axis=1)
    if (is_twin := is_twin | (np.abs(exponents) < near)).any():
        without = fit.with_exponents(exponents[~is_twin])
        return without if without.is_exact or without.cost < BETTER * fit.cost else fit
    return fit


def _fit_of_short_runs(start: Fit, seeded: Fit | None) -> Fit:
    """Fit short trajectories, starting from plain DMD: they make poor peaks, but many pairs."""
    is_usable = seeded is not None and seeded.rank + 2 <= start.samples.longest
    fit = refined(seeded if seeded is not None and is_usable else start, 1e-6)
    if not fit.is_exact and start.samples.longest >= FEWEST_FOR_PEAKS:
        searched = search_terms(start)  # DMD knows nothing of standing waves
        fit = searched if searched.cost < AS_GOOD * fit.cost else fit
    return fit


def _ring_down_terms(samples: Samples) -> Array | None:
    """Return starting exponents if most of the record lies in its first quarter.

    Modes that die early are too wide to stand out as peaks, but lagged covariances part them.
    """
    values = samples.values[:, :RING_DOWN_CHANNELS]
    values = values - values[len(values) // 2 :].mean(axis=0)
    if not samples.is_even or energy(values[: len(values) // 4]) < energy(values) / 2:
        return None
    if (found := Covariances.of(values, samples.history)) is None or not found.highest_order:
        return None
    eigenvalues = found.modes(min(RING_DOWN_ORDER, samples.longest // 8 + 1))[0]
    exponents = exponents_of(eigenvalues, samples.is_real)
    is_decay = (exponents.real < 0) & (np.exp(exponents.real) > SMALLEST_EIGENVALUE)
    return np.asarray(exponents[is_decay])


def _with_terms_under_leakage(fit: Fit) -> Fit | None:
    """Return a fit to prewhitened samples, if the noise is red and that finds more oscillations."""
    samples = fit.samples
    if fit.is_exact or samples.has_holes or len(samples) < FEWEST_FOR_PEAKS:
        return None
    memory = sum(np.vdot(part[:-1], part[1:]).real for _, part in fit.residuals()) / fit.cost
    whitened = fit.with_samples(samples.prewhitened(memory)) if memory > RED else None
    if whitened is None or not evident_peaks(Periodogram.of(whitened)):
        return None
    whitened = search_terms(whitened, look_ahead=1)
    return whitened if oscillating(whitened).sum() > oscillating(fit).sum() else None
