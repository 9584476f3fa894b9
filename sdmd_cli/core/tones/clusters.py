"""From the terms of a fit to oscillations. One whose phase or amplitude wanders is fitted as a
cluster of terms of one shape, and leaves a skirt around them in the residual's spectrum."""

from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array, energy, row_norms
from sdmd_cli.core.tones.periodogram import Periodogram, excess, transform
from sdmd_cli.core.tones.varpro import Fit

# Terms are of one shape if their vectors' squared cosine is above this.
ALIKE = 0.5
SKIRT_DEVIATIONS = 4.0
# A term within a skirt is part of it, unless it stands this far above it.
PATCH = 60.0
# Less than a period is a drift, unless the fit is exact; and so is what dies within a radian.
FEWEST_PERIODS, FEWEST_IF_EXACT = 1.2, 0.2


@dataclass(frozen=True)
class Cluster:
    members: list[int]  # the terms of the fit, strongest first
    exponent: complex  # of the one term that comes nearest to them all
    envelope: Array  # the complex amplitude at each snapshot, about that frequency, with noise
    energy: float  # of the terms' sum and the skirt
    coherence: float  # the part of that which the one term has
    reach: float  # of the skirt, in bins; 0 if there is none
    is_resolved: bool  # whether each term is a line of its own


def oscillating(fit: Fit) -> Array:
    """Return a mask of the terms that oscillate, and do not merely drift or die out."""
    angles, rates = np.abs(fit.exponents.imag), np.abs(fit.exponents.real)
    periods = angles * fit.samples.duration / (2 * np.pi)
    fewest = FEWEST_IF_EXACT if fit.is_exact or fit.samples.are_short_runs else FEWEST_PERIODS
    return np.asarray((periods >= fewest) & (angles > rates))


def shape_of(fit: Fit, term: int) -> Array:
    """Return a term's mode as a unit vector; over several trajectories, the one they share."""
    return np.asarray(np.linalg.svd(fit.vectors[:, term], full_matrices=False)[2][0])


def level_along(fit: Fit, periodogram: Periodogram, shape: Array) -> Array:
    """Return the residual's spectrum along one mode, as a mean over the trajectories."""
    along, samples = fit.residual_along(shape.conj()[:, None].astype(complex)), fit.samples
    power = sum(
        np.abs(transform(samples, rows, along[rows], periodogram.size)[:, 0]) ** 2
        * len(along[rows])
        for rows in samples.trajectories
    )
    power = np.asarray(power)[: len(periodogram.power)]
    return np.asarray(power / np.maximum(periodogram.left_free, 0.05) / len(samples))


def clusters_of(fit: Fit, periodogram: Periodogram) -> list[Cluster]:
    """Group the oscillating terms by shape and frequency, strongest group first."""
    shapes = np.array([shape_of(fit, term) for term in range(len(fit))])
    centres = periodogram.in_bins(1) * fit.exponents.imag
    widths = periodogram.in_bins(1) * np.abs(fit.exponents.real)
    is_faint = fit.gains < [PATCH * periodogram.background(each) for each in fit.exponents]
    free, found = np.ones(len(fit), bool), []
    for seed in np.argsort(-fit.energies):
        if not (free[seed] and oscillating(fit)[seed]):
            continue
        members = [int(seed)]
        free[seed] = False
        skirt, reach = 0.0, 0.0
        if not (fit.is_exact or fit.samples.are_short_runs):
            level = level_along(fit, periodogram, shapes[seed])
            skirt, reach = _skirt(periodogram, level, centres[seed], len(fit.samples.starts))
            is_alike = np.abs(shapes @ shapes[seed].conj()) ** 2 > ALIKE
            is_alike &= np.abs(centres - centres[seed]) < abs(centres[seed]) / 2
            for member in members:  # grows on the way
                distances = np.abs(centres - centres[member])
                is_near = distances <= 4 + 2 * (widths + widths[member])
                is_near |= is_faint & (np.abs(centres - centres[seed]) <= reach)
                joining = np.flatnonzero(free & is_alike & is_near)
                members += joining.tolist()
                free[joining] = False
        found.append(_build_cluster(fit, periodogram, members, shapes[seed], skirt, reach))
    return sorted(found, key=lambda cluster: -cluster.energy)


def _skirt(
    periodogram: Periodogram, level: Array, centre: float, repeats: int
) -> tuple[float, float]:
    """Return the energy by which the residual near a line exceeds that further out, and how far."""
    best = 0.0, 0.0
    for count in (2**power for power in range(1, 10)):
        near = np.concatenate(periodogram.sides(centre, 0, count))
        reach = np.abs(near - centre).max(initial=0)
        far = [
            side for side in periodogram.sides(centre, 1.5 * reach, 3 * count + 6) if len(side) > 1
        ]
        if not far or not len(near) or (count > 2 and reach > abs(centre) / 2):
            break
        floor, mean = max(level[side].mean() for side in far), level[near].mean()
        ratio = mean / max(floor, periodogram.floor / periodogram.size, 1e-290)
        deviations = excess(ratio, repeats * len(near), repeats * sum(map(len, far)))
        if deviations > SKIRT_DEVIATIONS and ratio > 2:
            best = max(best, (float((mean - floor) * 2 * reach * repeats), float(reach)))
    return best


def _build_cluster(
    fit: Fit, periodogram: Periodogram, members: list[int], shape: Array, skirt: float, reach: float
) -> Cluster:
    """Describe these terms, and the skirt around them, as one oscillation."""
    samples, own = fit.samples, fit.with_exponents(fit.exponents[members])
    signal = np.concatenate(
        [
            own.waves(rows) @ (vectors[members] @ shape.conj())
            for rows, vectors in zip(samples.trajectories, fit.vectors, strict=True)
        ]
    )
    exponent, held = complex(own.exponents[0]), energy(signal)
    if len(members) > 1:
        exponent, held = _nearest_term(own, signal)
    along = fit.residual_along(shape.conj()[:, None])[:, 0]
    envelope = (signal + along) * np.exp(-1j * exponent.imag * samples.steps)
    total = energy(signal) + skirt
    is_resolved = not reach and (len(members) == 1 or _are_lines(fit, periodogram, members, total))
    return Cluster(
        members, exponent, envelope, total, held / max(total, 1e-290), reach, is_resolved
    )


def _nearest_term(own: Fit, signal: Array) -> tuple[complex, float]:
    """Return the exponent that best fits one signal, and the energy that it holds."""
    steps, trajectories = own.samples.steps, own.samples.trajectories

    def held(exponents: Array) -> Array:
        trials = own.with_exponents(exponents)
        waves = ((trials.waves(rows), rows) for rows in trajectories)
        return np.asarray(
            sum(np.abs(signal[r] @ w.conj()) ** 2 / row_norms(w.T) ** 2 for w, r in waves)
        )

    move = np.vdot(signal[:-1], signal[1:])
    trials = np.append(1j * own.exponents.imag, [own.exponents[0], 1j * np.angle(move)])
    best, size = trials[np.argmax(held(trials))], 2 / (np.ptp(steps) + 1)
    for _ in range(24):
        trials = best + size * np.array([0, 1, -1, 1j, -1j])
        choice = int(np.argmax(held(trials)))
        best, size = trials[choice], size / (1 if choice else 2)
    return complex(best), float(held(np.array([best]))[0])


def _are_lines(fit: Fit, periodogram: Periodogram, members: list[int], total: float) -> bool:
    """Return whether the terms are separate lines, not cancelling patches of a wandering tone."""
    exponents, duration = fit.exponents[members], fit.samples.duration
    ratios = fit.gains[members] / [max(periodogram.background(s), 1e-290) for s in exponents]
    are_steady = (np.abs(exponents.real) * duration < 0.3 + 6 / np.sqrt(ratios)).all()
    are_plain = ratios.min() > 100 and ((exponents.real < 0).all() or len(members) == 2)
    return bool(fit.energies[members].sum() < 4 * total and (are_steady or are_plain))
