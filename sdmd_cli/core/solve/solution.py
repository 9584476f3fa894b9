"""Eigenvalues, modes and coefficients, from the factor alone: nothing here is of size n."""

import contextlib
from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, energy, row_norms
from sdmd_cli.core.solve.operators import fit_map
from sdmd_cli.core.solve.pairs import Pairs
from sdmd_cli.core.solve.rank import RankChoice, choose_rank
from sdmd_cli.core.stream.factor import Factor, leading_directions
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError
from sdmd_cli.solving import Method, SolveOptions

# A coefficient below this fraction of its mode's amplitude is too uncertain to fix a phase.
NEGLIGIBLE_COEFFICIENT = 1e-5
# Closer to 1, an eigenvalue of centred data is a drift, which has no steady state.
DRIFT = 1e-9
# Closer to the subnormal range, products of the values have lost digits.
SMALLEST_ENERGY = 1e-240


@dataclass(frozen=True)
class Solution:
    """All r modes, in falling order of dominance, the members of a pair side by side."""

    eigenvalues: Array
    mode_coordinates: Array  # (r, k): the modes are this times Q
    offset_coordinates: Array | None  # (k,), with centring
    projector: Array  # (r, (delays + 1) k): c = projector (window − offset_window)
    offset_window: Array
    initial: Array
    final: Array
    amplitude: Array  # of the mode alone, without its partner
    dominance: Array
    residual: Array
    partner: Array  # the index of each mode's conjugate, or its own
    singular_values: Array
    choice: RankChoice
    captured_energy: float
    discarded_fraction: float  # of the energy outside the first direction, by compression
    unexplained_motion: float  # ‖Y − A X‖ / ‖Y − X‖ in the r directions
    misfit_over_noise: float  # ‖Y − A X‖², over what the noise alone would give

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)


def solve(factor: Factor, max_rank: int | None, options: SolveOptions) -> Solution:
    """Solve for the DMD of the pairs so far; O(k³)."""
    require_data(factor)
    with single_threaded_blas():
        trim = leading_directions(factor.pod, max_rank) if max_rank else None
        if trim:
            factor = factor.copy()
            factor.compress(trim)
        to_basis = adjoint(trim.rotation[:, :max_rank]) if trim else np.eye(factor.size)
        pairs = Pairs.of(factor, options.center)
        choice = choose_rank(pairs, options.rank, options.energy, max_rank)
        return _decompose(pairs, choice, options, to_basis)


def require_data(factor: Factor) -> None:
    needed = factor.delays + 2
    if factor.n_snapshots < needed:
        words = f"{needed} with --delays {factor.delays}" if factor.delays else "two"
        raise SdmdError(f"DMD needs at least {words} snapshots, but got {factor.n_snapshots}")
    if not factor.n_pairs:
        raise SdmdError(f"no {needed} snapshots follow each other, so there is no pair to fit")
    if energy(factor.rows[:, 1:]) < SMALLEST_ENERGY:
        raise SdmdError(
            "the snapshots are all zeros (or below 1e-120), so there are no dynamics to find; "
            "check that this is the right field"
        )


def _decompose(
    pairs: Pairs, choice: RankChoice, options: SolveOptions, to_basis: Array
) -> Solution:
    factor = pairs.factor
    pod = pairs.left[:, : choice.rank]
    x = pairs.values[: choice.rank, None] * pairs.right[: choice.rank]
    y = adjoint(pod) @ pairs.y
    operator = fit_map(Method(options.method), x, y)
    eigenvalues, vectors, partner = _eigenpairs(operator)
    # With delays a mode is the first block of its eigenvector, and it is that which has norm 1.
    lengths = row_norms((pod[: factor.size] @ vectors).T)
    vectors = vectors / np.where(lengths > 1e-100, lengths, 1)
    to_modes = _inverse(vectors)

    c_x, c_y = to_modes @ x, to_modes @ y
    norms = np.maximum(row_norms(c_x), np.finfo(float).tiny)
    amplitude = norms / np.sqrt(pairs.weight)
    residual = row_norms(c_y - eigenvalues[:, None] * c_x) / norms
    paired = partner != np.arange(len(partner))
    dominance = amplitude * np.sqrt((1 + paired) * _mean_power(eigenvalues, pairs.weight))

    project = to_modes @ adjoint(pod)
    offset = _steady_state(pairs, eigenvalues, pod @ vectors, project)
    initial = project @ (factor.first_window.ravel() - offset)
    final = project @ (factor.last_window.ravel() - offset) * eigenvalues**factor.delays
    total = project @ factor.rows[:, 1 : 1 + len(pod)].T @ factor.rows[:, 0].conj()
    phase = _phases([initial, final, total / pairs.weight], amplitude)
    modes = (pod[: factor.size] @ vectors * phase).T @ to_basis
    projector = (project / phase[:, None]).reshape(choice.rank, -1, factor.size) @ to_basis.conj()

    leader = np.minimum(partner, np.arange(len(partner)))
    order = np.argsort(-dominance[leader], kind="stable")

    def arrange(values: Array) -> Array:
        """In the final order, and for real data with exact conjugate symmetry."""
        values = values[leader]
        if factor.is_real and values.dtype.kind == "c":
            values[leader < np.arange(len(leader))] = values[leader < np.arange(len(leader))].conj()
            values[~paired] = values[~paired].real
        return np.asarray(values[order])

    beyond = pairs.energy_beyond()
    misfit = energy(y - operator @ x)
    noise = 2 * choice.noise_variance * pairs.weight * choice.rank
    return Solution(
        eigenvalues=arrange(eigenvalues),
        mode_coordinates=arrange(modes),
        offset_coordinates=offset[: factor.size] @ to_basis if options.center else None,
        projector=arrange(projector.reshape(choice.rank, -1)),
        offset_window=(offset.reshape(-1, factor.size) @ to_basis).ravel(),
        initial=arrange(initial / phase),
        final=arrange(final / phase),
        amplitude=arrange(amplitude),
        dominance=arrange(dominance),
        residual=arrange(residual),
        partner=np.argsort(order)[partner[order]],
        singular_values=pairs.values,
        choice=choice,
        captured_energy=float(1 - beyond[choice.rank] / beyond[0]),
        discarded_fraction=factor.lost_energy / float(beyond[1]) if factor.lost_energy else 0.0,
        unexplained_motion=float(np.sqrt(misfit / (energy(y - x) + 1e-24 * energy(x)))),
        misfit_over_noise=misfit / noise if noise else np.inf,
    )


def _eigenpairs(operator: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors and each one's conjugate partner.

    For a real matrix LAPACK's geev lists a pair consecutively, positive imaginary part first.
    """
    eigenvalues, vectors = np.linalg.eig(operator)
    partner = np.arange(len(eigenvalues))
    if operator.dtype.kind != "c":
        partner += np.sign(eigenvalues.imag).astype(int)
    return eigenvalues.astype(complex), vectors.astype(complex), partner


def _inverse(vectors: Array) -> Array:
    """A defective map, such as a pure delay, can give the same eigenvector twice."""
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(vectors)
        if np.abs(inverse).max() * np.abs(vectors).max() < 1e15:
            return np.asarray(inverse)
    return np.asarray(np.linalg.pinv(vectors))


def _mean_power(eigenvalues: Array, count: float) -> Array:
    """The mean over j < count of min(|λ|, 1)^2j."""
    log_ratio = 2 * np.log(np.clip(np.abs(eigenvalues), 1e-300, 1))
    log_ratio = np.minimum(log_ratio, -1e-200)
    mean: Array = np.expm1(count * log_ratio) / np.expm1(log_ratio) / count
    return mean


def _steady_state(pairs: Pairs, eigenvalues: Array, modes: Array, project: Array) -> Array:
    """The fixed point of y − ȳ = A (x − x̄). It is x̄ only over whole periods."""
    gaps = 1 - eigenvalues
    steps = project @ (pairs.y_mean - pairs.x_mean)
    shift = modes @ np.divide(steps, gaps, out=np.zeros_like(steps), where=np.abs(gaps) > DRIFT)
    steady: Array = pairs.x_mean + (shift.real if pairs.factor.is_real else shift)
    return steady


def _phases(candidates: list[Array], amplitude: Array) -> Array:
    """For each mode, the phase of the first of its coefficients that is not negligible."""
    phase = np.ones(len(amplitude), complex)
    for coefficients in reversed(candidates):
        usable = np.abs(coefficients) > NEGLIGIBLE_COEFFICIENT * amplitude
        phase[usable] = coefficients[usable] / np.abs(coefficients[usable])
    return phase
