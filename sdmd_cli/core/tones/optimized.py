"""Optimized DMD: exponentials fitted to the whole history, in place of a map between pairs."""

from contextlib import suppress

import numpy as np

from sdmd_cli.core.arrays import Array, row_norms
from sdmd_cli.core.solve.dmd import exponents_of, solve_history
from sdmd_cli.core.solve.pod import snapshots_as_pairs
from sdmd_cli.core.solve.rank import Cause, RankChoice, SolveError, choose_rank
from sdmd_cli.core.solve.solution import Solution, in_standard_form
from sdmd_cli.core.tones.periodogram import Periodogram
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.search import refine_roughly, starting_exponent, strongest_peak
from sdmd_cli.core.tones.survey import Survey
from sdmd_cli.core.tones.varpro import MOST_ITERATIONS, Fit, refined
from sdmd_cli.errors import SdmdError
from sdmd_cli.solving import SolveOptions

# Unit modes with a singular value below this are dependent, but for their noise.
ALIKE = 0.05
# A mean is kept from this part of a term's significance on, or this many times the noise near it.
LIKELY_MEAN, CLEAR_MEAN = 0.7, 10
LEAST_SHARE = 0.25  # of a mode's energy in the basis; with less, it has no shape to write


def solve_optimized(
    samples: Samples,
    survey: Survey,
    max_rank: int | None,
    options: SolveOptions,
    iterations: int = MOST_ITERATIONS,
) -> Solution:
    """Fit exponentials to all snapshots, outliers too, starting from the survey's terms."""
    samples, found = samples.in_basis(), survey.model.fit
    history = samples.history
    if found.samples.values.shape[1] > samples.n_in_basis:
        found = _in_basis(found)
    samples = samples.split_at(np.searchsorted(history.positions, survey.breaks).tolist())
    pairs = snapshots_as_pairs(history, options.center)
    fit = Fit(samples, found.exponents, has_constant=options.center)
    if not options.center and _needs_a_constant(found):
        fit = fit.with_exponents(np.append(fit.exponents, 0))
    if options.rank == "auto" and options.energy is None:
        reason = "These are the terms that stand out of the noise"
        if samples.are_short_runs and not len(found):
            raise SolveError(Cause.SHORT_RUNS, length=samples.longest)
        if not len(found):
            reason = "No oscillation, growth or decay stands out of the noise"
        fit = refined(fit if len(fit) else _resize_to_rank(fit, 1), iterations=iterations)
    else:
        rank, reason = options.rank, ""
        if not isinstance(rank, int):
            choice = choose_rank(pairs, options.rank, options.energy, max_rank)
            rank, reason = choice.rank, choice.reason
        fit = _best_at_rank(fit, rank, options)
    total = pairs.energy_beyond()[0]
    unshared = _unshared_energy(fit)
    captured = float(1 - (fit.cost + unshared + history.lost.sum()) / total) if total else 1.0
    choice = RankChoice(fit.rank, reason)
    if unshared > fit.cost + 1e-6 * total:
        choice = RankChoice(fit.rank, Cause.UNSHARED_MODES.value, caveat=Cause.UNSHARED_MODES)
    solution = _as_solution(fit, choice, pairs.values, captured)
    return in_standard_form(solution, solution.initial, history.to_basis)


def _in_basis(fit: Fit) -> Fit:
    """Return the fit without the sketch, and without the terms that only the sketch holds."""
    shares = row_norms(fit.shapes[:, : fit.samples.n_in_basis]) ** 2
    return Fit(fit.samples.in_basis(), fit.exponents[shares > LEAST_SHARE])


def _unshared_energy(fit: Fit) -> float:
    """Return the energy lost by taking the trajectories' vectors as multiples of one mode."""
    squares = np.linalg.svdvals(np.moveaxis(fit.vectors[:, : len(fit)], 0, 1)) ** 2
    parts = squares[:, 1:].sum(axis=1) / np.maximum(squares.sum(axis=1), 1e-290)
    lost = parts @ (fit.energies * (1 + fit.is_pair))
    if fit.has_constant:
        lost += len(fit.samples) * fit.constants.var(axis=0).sum()
    return float(lost)


def _needs_a_constant(fit: Fit) -> bool:
    """Return whether the record has a mean that none of the fit's terms holds."""
    if not len(fit):
        return True
    # A term that hardly changes may hold the mean already.
    without = refine_roughly(Fit(fit.samples, fit.exponents, has_constant=False))
    if without.is_exact or without.cost < fit.cost * (1 + 2 / len(fit.samples)):
        return False
    if fit.is_exact:
        return True
    free = Fit(fit.samples, np.append(fit.exponents, 0), has_constant=False)
    noise, gain = Periodogram.of(free), free.gains[-1]
    # Whether or not slow noise could have made it, a mean that is left out biases the tones.
    return (
        noise.significance(0j, gain) >= LIKELY_MEAN or gain > CLEAR_MEAN * noise.background(0j) > 0
    )


def _best_at_rank(fit: Fit, rank: int, options: SolveOptions) -> Fit:
    """Return the best fit of that rank. The cost has many minima, so plain DMD is a start too."""
    samples = fit.samples
    longest = samples.longest
    if rank >= longest - options.center:
        raise SolveError(Cause.ABOVE_LENGTH, asked=rank, length=longest, most=max(longest // 2, 1))
    if fit.is_exact and fit.rank < rank and 2 * fit.rank < longest:
        raise SolveError(Cause.ABOVE_TERMS, asked=rank, most=fit.rank)
    starts = [_resize_to_rank(fit, rank)]
    with suppress(SdmdError):
        plain = solve_history(samples.history, None, SolveOptions(rank, center=options.center))
        starts.append(fit.with_exponents(exponents_of(plain.eigenvalues, samples.is_real)))
    fits = [refine_roughly(start) for start in starts]
    return refined(min((each for each in fits if each.rank == rank), key=lambda each: each.cost))


def _resize_to_rank(fit: Fit, rank: int) -> Fit:
    """Drop the weakest terms, or add the residual's peaks, until the fit has that rank."""
    while fit.rank > rank:
        fit = fit.with_exponents(np.delete(fit.exponents, np.argmin(fit.gains)))
    while fit.rank < rank:
        wider = fit.with_exponents(np.append(fit.exponents, strongest_peak(fit)))
        if wider.rank > rank:  # there is room for a real term only
            real = starting_exponent(fit, Periodogram.of(fit), 0, may_oscillate=False)
            wider = fit.with_exponents(np.append(fit.exponents, real))
        fit = refined(wider, 0.1 / len(fit.samples), iterations=4)
    return fit


def _term_statistics(
    fit: Fit, term: int, mode: Array, ends: Array
) -> tuple[complex, complex, float, float]:
    """Return a term's first and last coefficient, amplitude, and residual over the pairs'
    `ends`."""
    samples, fitted = fit.samples, fit.signal_along([term], mode)
    # For the residual, a coefficient is its fit plus what that leaves along the mode.
    found = fitted + fit.residual_along(mode.conj()[:, None])[:, 0]
    moves = np.exp((samples.steps[ends] - samples.steps[ends - 1]) * fit.exponents[term])
    parts = found[ends - 1], found[ends] - moves * found[ends - 1], fitted
    before, miss, size = (row_norms(each[None])[0] for each in parts)
    residual = miss / max(before, np.finfo(float).tiny)
    return fitted[0], fitted[-1], size / np.sqrt(len(samples)), residual


def _as_solution(fit: Fit, choice: RankChoice, singular_values: Array, captured: float) -> Solution:
    """Turn a fit into modes, with each trajectory's vectors taken as multiples of one mode."""
    samples, history = fit.samples, fit.samples.history
    modes = fit.shapes.copy()
    if samples.is_real:
        for term in np.flatnonzero(~fit.is_pair):
            modes[term] /= np.exp(1j * np.angle(modes[term, np.argmax(np.abs(modes[term]))]))
    ends = np.flatnonzero(history.follows_previous)
    courses = [_term_statistics(fit, term, mode, ends) for term, mode in enumerate(modes)]
    initial, final, amplitude, residual = (np.array(each) for each in zip(*courses, strict=True))

    terms = np.repeat(np.arange(len(fit)), 1 + fit.is_pair)
    is_partner = np.append(False, np.diff(terms) == 0)

    def with_partners(values: Array) -> Array:
        values = values[terms]
        values[is_partner] = values[is_partner].conj()
        return np.asarray(values)

    lengths = [rows.stop - rows.start for rows in samples.trajectories]
    offset = np.average(fit.constants, axis=0, weights=lengths) if fit.has_constant else None
    return Solution(
        eigenvalues=with_partners(np.exp(fit.exponents)),
        mode_coordinates=with_partners(modes),
        offset_coordinates=offset,
        projector=np.linalg.pinv(with_partners(modes).T),
        offset_window=np.zeros(modes.shape[1]) if offset is None else offset,
        initial=with_partners(initial),
        final=with_partners(final),
        amplitude=amplitude[terms],
        residual=np.nan_to_num(residual, nan=1.0)[terms],
        partner=np.arange(len(terms)) + np.where(is_partner, -1, fit.is_pair[terms]),
        weight=len(samples),
        singular_values=singular_values,
        choice=choice,
        captured_energy=captured,
        delays=0,
        is_degenerate=len(terms) > modes.shape[1]
        or bool(np.linalg.svdvals(with_partners(modes))[-1] < ALIKE),
        n_snapshots=len(samples),
        n_pairs=len(ends),
        first=int(history.positions[0]),
        last=int(history.positions[-1]),
    )
