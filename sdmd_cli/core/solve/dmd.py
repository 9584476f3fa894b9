"""Eigenvalues, modes and coefficients of the map that is fitted to the pairs."""

import contextlib
from dataclasses import replace

import numpy as np

from sdmd_cli.core.arrays import GRAM_RANGE, Array, adjoint, energy, row_norms
from sdmd_cli.core.solve.evolution import optimal_amplitudes
from sdmd_cli.core.solve.operators import fit_map
from sdmd_cli.core.solve.pairs import Paired, Pairs, pair_up
from sdmd_cli.core.solve.rank import choose_rank
from sdmd_cli.core.solve.solution import Solution, in_standard_form
from sdmd_cli.core.stream.factor import Factor, pod_compression
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError
from sdmd_cli.solving import Method, SolveOptions

# Closer to 1, an eigenvalue of centred data is a drift, which has no steady state.
DRIFT = 1e-9
# Closer to the subnormal range, products of the values have lost digits.
SMALLEST_ENERGY = 1e-240
# Where λ is 0, the exact mode is nothing but rounding.
VANISHED = 1e-12
SHORTEST_MODE = 1e-100  # that can be scaled to norm 1 without overflow
SINGULAR = 1e15  # the condition number at which eigenvectors have no inverse in double precision
STANDSTILL = 1e-24  # of X's energy: the motion that rounding gives a steady record


def solve(factor: Factor, max_rank: int | None, options: SolveOptions) -> Solution:
    """Compute the DMD of the pairs so far, from the factor alone; O(k³)."""
    require_data(factor)
    with single_threaded_blas():
        trim = pod_compression(factor.pod, max_rank) if max_rank else None
        to_basis = np.eye(factor.size, dtype=factor.rows.dtype)
        if trim:
            factor, to_basis = factor.copy(), adjoint(trim.kept_and_dropped()[0])
            factor.compress(trim)
        paired = Paired(factor, 0, factor.n_snapshots - 1)
        return in_standard_form(*_decompose(paired, max_rank, options), to_basis)


def solve_history(
    history: History, max_rank: int | None, options: SolveOptions, control: Array | None = None
) -> Solution:
    """Compute the DMD of these snapshots. `control` has a row of inputs for each position."""
    with single_threaded_blas():
        paired = pair_up(history, options.delays, control)
        require_data(paired.factor)
        solution, mean = _decompose(paired, max_rank, options, control)
        if options.amplitudes == "optimal":
            solution = replace(solution, initial=optimal_amplitudes(solution, history, control))
        return in_standard_form(solution, mean, history.to_basis)


def require_data(factor: Factor) -> None:
    """Raise unless the factor has a pair of snapshots, and they are not all zeros."""
    needed = factor.delays + 2
    if factor.n_snapshots < needed:
        least = f"{needed} snapshots with these delays" if factor.delays else "two snapshots"
        raise SdmdError(f"DMD needs at least {least}, but got {factor.n_snapshots}")
    if not factor.n_pairs:
        raise SdmdError(f"no {needed} snapshots follow each other, so there is no pair to fit")
    if energy(factor.rows[:, 1:]) < SMALLEST_ENERGY:
        raise SdmdError(
            "the snapshots are all zeros (or below 1e-120), so there are no dynamics to find; "
            "check that this is the right field"
        )


def _decompose(
    paired: Paired, max_rank: int | None, options: SolveOptions, control: Array | None = None
) -> tuple[Solution, Array]:
    """Fit the map; return its unsorted solution, and each mode's mean coefficient."""
    factor, first, last, inputs = paired
    pairs = Pairs.of(factor, options.center, inputs, roughly=True)
    choice = choose_rank(pairs, options.rank, options.energy, max_rank)
    if pairs.is_rough and pairs.values[choice.rank - 1] * GRAM_RANGE < pairs.values[0]:
        pairs = Pairs.of(factor, options.center, inputs)
        choice = choose_rank(pairs, options.rank, options.energy, max_rank)
    pod = pairs.left[:, : choice.rank]
    x, y = pairs.values[: choice.rank, None] * pairs.right[: choice.rank], adjoint(pod) @ pairs.y
    operator = fit_map(Method(options.method), x, y)
    eigenvalues, vectors, partner = eigenpairs(operator)
    if options.exact:
        modes = _exact_modes(pairs, vectors)
        modes = modes / _mode_norms(modes, factor.size)
        project = np.linalg.pinv(modes)
        c_x, c_y = project @ pairs.x, project @ pairs.y
    else:
        vectors = vectors / _mode_norms(pod @ vectors, factor.size)
        modes, to_modes = pod @ vectors, _inverse_or_pinv(vectors)
        project, c_x, c_y = to_modes @ adjoint(pod), to_modes @ x, to_modes @ y
    misses = row_norms(c_y - eigenvalues[:, None] * c_x)

    offset = _steady_state(pairs, eigenvalues, modes, project)
    initial = project @ (factor.first_window.ravel() - offset)
    final = project @ (factor.last_window.ravel() - offset)
    # With delays, the last window's coefficients are those of its first snapshot.
    gains, pushes = None, np.zeros((factor.delays, choice.rank))
    if pairs.forcing and control is not None:
        gains, ahead = pairs.forcing.modal_gains(project, eigenvalues, factor.delays)
        c_x = c_x + (project @ pairs.forcing.on_x - ahead) @ pairs.forcing.inputs
        initial = initial - ahead @ control[first : first + factor.delays + 1].ravel()
        final = final - ahead @ control[last - factor.delays : last + 1].ravel()
        pushes = control[last - factor.delays : last] @ gains.T
    for push in pushes:
        final = eigenvalues * final + push

    norms = np.maximum(row_norms(c_x), np.finfo(float).tiny)
    beyond, misfit = pairs.energy_beyond(), energy(y - operator @ x)
    noise = 2 * choice.noise_variance * pairs.weight * choice.rank
    solution = Solution(
        eigenvalues=eigenvalues,
        mode_coordinates=modes[: factor.size].T,
        offset_coordinates=offset[: factor.size] if options.center else None,
        projector=project,
        offset_window=offset,
        initial=initial,
        final=final,
        amplitude=norms / np.sqrt(pairs.weight),
        residual=misses / norms,
        partner=partner,
        weight=pairs.weight,
        singular_values=pairs.values,
        choice=choice,
        captured_energy=float(1 - beyond[choice.rank] / beyond[0]),
        delays=factor.delays,
        n_snapshots=factor.n_snapshots,
        n_pairs=factor.n_pairs,
        first=first,
        last=last,
        gains=gains,
        input_overlap=pairs.forcing.overlap(pairs.x, factor.size, len(x)) if pairs.forcing else 0,
        discarded_fraction=factor.lost_energy / float(beyond[1]) if factor.lost_energy else 0.0,
        unexplained_motion=float(np.sqrt(misfit / (energy(y - x) + STANDSTILL * energy(x)))),
        misfit_over_noise=misfit / noise if noise else np.inf,
    )
    total = project @ factor.rows[:, 1 : 1 + len(pod)].T @ factor.rows[:, 0].conj()
    return solution, total / pairs.weight


def _exact_modes(pairs: Pairs, vectors: Array) -> Array:
    """Return the exact modes Y V Σ⁻¹ W (Tu et al. 2014); where one vanishes, the projected one."""
    rank = len(vectors)
    exact = pairs.y @ (adjoint(pairs.right[:rank]) / pairs.values[:rank]) @ vectors
    return np.where(row_norms(exact.T) > VANISHED, exact, pairs.left[:, :rank] @ vectors)


def _mode_norms(modes: Array, size: int) -> Array:
    """Return the norms of the columns' first `size` rows, which with delays are the modes."""
    lengths = row_norms(modes[:size].T)
    return np.where(lengths > SHORTEST_MODE, lengths, 1)


def eigenpairs(operator: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, the eigenvectors, and the index of each one's conjugate partner.

    For a real matrix LAPACK's geev lists a pair consecutively, positive imaginary part first.
    """
    eigenvalues, vectors = np.linalg.eig(operator)
    partner = np.arange(len(eigenvalues))
    if operator.dtype.kind != "c":
        partner += np.sign(eigenvalues.imag).astype(int)
    return eigenvalues.astype(complex), vectors.astype(complex), partner


def exponents_of(eigenvalues: Array, is_real: bool) -> Array:
    """Return the eigenvalues' logarithms; for real data, one of each conjugate pair."""
    angles = np.abs(np.angle(eigenvalues)) if is_real else np.angle(eigenvalues)
    exponents = np.log(np.maximum(np.abs(eigenvalues), 1e-17)) + 1j * angles
    return np.asarray(exponents[eigenvalues.imag >= 0] if is_real else exponents)


def _inverse_or_pinv(vectors: Array) -> Array:
    """Invert the eigenvectors, or pseudo-invert them if a defective map gave one twice."""
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(vectors)
        if np.abs(inverse).max() * np.abs(vectors).max() < SINGULAR:
            return np.asarray(inverse)
    return np.asarray(np.linalg.pinv(vectors))


def _steady_state(pairs: Pairs, eigenvalues: Array, modes: Array, project: Array) -> Array:
    """Return the fixed point of y − ȳ = A (x − x̄). It is x̄ only over whole periods."""
    gaps = 1 - eigenvalues
    steps = project @ (pairs.y_mean - pairs.x_mean)
    shift = modes @ np.divide(steps, gaps, out=np.zeros_like(steps), where=np.abs(gaps) > DRIFT)
    steady: Array = pairs.x_mean + (shift.real if pairs.factor.is_real else shift)
    return steady
