"""A decomposition in the basis, whichever method made it; its standard form and its spectrum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdmd_cli.columns import COLUMNS
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.rank import RankChoice

# A coefficient below this fraction of its mode's amplitude is too uncertain to fix a phase.
NEGLIGIBLE_COEFFICIENT = 1e-5
# These stand for 0 in a logarithm and in a quotient, which then give their limits.
SMALLEST_MODULUS, SMALLEST_DECAY = 1e-300, 1e-200

Spectrum = Any  # a numpy.recarray, whose stubs lose the columns at the first index


@dataclass(frozen=True)
class Solution:
    """All r modes, the members of a pair side by side; in standard form, by falling dominance."""

    eigenvalues: Array
    mode_coordinates: Array  # (r, k): the modes are this times Q
    offset_coordinates: Array | None  # (k,), with centring
    projector: Array  # (r, (delays + 1) k): c = projector (window − offset_window)
    offset_window: Array
    initial: Array
    final: Array
    amplitude: Array  # of the mode alone, without its partner
    residual: Array
    partner: Array  # the index of each mode's conjugate, or its own
    weight: float  # the number of pairs, or with forgetting the sum of their weights
    singular_values: Array
    choice: RankChoice
    captured_energy: float
    delays: int
    n_snapshots: int  # that it was fitted to
    n_pairs: int
    first: int  # the position in the run of the snapshot that `initial` is for
    last: int  # and of that for `final`
    gains: Array | None = None  # (r, inputs), with control: c_t+1 = λ c_t + gains u_t
    is_degenerate: bool = False  # whether modes are so alike that `projector` cannot part them
    input_overlap: float = 0.0  # see `Forcing.overlap`
    discarded_fraction: float = 0.0  # of the energy outside the first POD mode, by compression
    unexplained_motion: float = 0.0  # ‖Y − A X‖ / ‖Y − X‖ in the r POD modes
    misfit_over_noise: float = 0.0  # ‖Y − A X‖², over what the noise alone would give

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    @property
    def offset(self) -> Array | float:
        """Return the coordinates of the steady state that centring took off, or 0."""
        return 0.0 if self.offset_coordinates is None else self.offset_coordinates

    @property
    def dominance(self) -> Array:
        """Return each mode's amplitude, with its partner's, less what decay takes over the
        record."""
        paired = self.partner != np.arange(self.rank)
        power = (1 + paired) * _mean_power(self.eigenvalues, self.weight)
        return np.asarray(self.amplitude * np.sqrt(power))


def in_standard_form(solution: Solution, mean: Array, to_basis: Array) -> Solution:
    """Fix the phases, sort the modes, make conjugate pairs exact, and go to the whole basis.

    `mean` is each mode's mean coefficient; `to_basis` holds the vectors that it was solved in.
    """
    rank, size, partner = solution.rank, len(to_basis), solution.partner
    phase = _phases([solution.initial, solution.final, mean], solution.amplitude)
    numbers = np.arange(rank)
    leader = np.minimum(partner, numbers)
    order = np.argsort(-solution.dominance[leader], kind="stable")

    def reorder(values: Array) -> Array:
        """Sort values by their modes' dominance; for real data, make partners conjugate."""
        values = values[leader]
        if to_basis.dtype.kind != "c" and values.dtype.kind == "c":
            values[leader < numbers] = values[leader < numbers].conj()
            values[partner == numbers] = values[partner == numbers].real
        return np.asarray(values[order])

    projector = (solution.projector / phase[:, None]).reshape(rank, -1, size) @ to_basis.conj()
    offset, gains = solution.offset_coordinates, solution.gains
    return replace(
        solution,
        eigenvalues=reorder(solution.eigenvalues),
        mode_coordinates=reorder((solution.mode_coordinates * phase[:, None]) @ to_basis),
        offset_coordinates=None if offset is None else offset @ to_basis,
        projector=reorder(projector.reshape(rank, -1)),
        offset_window=(solution.offset_window.reshape(-1, size) @ to_basis).ravel(),
        initial=reorder(solution.initial / phase),
        final=reorder(solution.final / phase),
        amplitude=reorder(solution.amplitude),
        residual=reorder(solution.residual),
        partner=np.argsort(order)[partner[order]],
        gains=None if gains is None else reorder(gains / phase[:, None]),
    )


def _mean_power(eigenvalues: Array, count: float) -> Array:
    """Return the mean over j < count of min(|λ|, 1)^2j."""
    log_ratio = 2 * np.log(np.clip(np.abs(eigenvalues), SMALLEST_MODULUS, 1))
    log_ratio = np.minimum(log_ratio, -SMALLEST_DECAY)
    return np.asarray(np.expm1(count * log_ratio) / np.expm1(log_ratio) / count)


def _phases(candidates: list[Array], amplitude: Array) -> Array:
    """Return, for each mode, the phase of the first of its coefficients that is not negligible."""
    phase = np.ones(len(amplitude), complex)
    for coefficients in reversed(candidates):
        usable = np.abs(coefficients) > NEGLIGIBLE_COEFFICIENT * amplitude
        phase[usable] = coefficients[usable] / np.abs(coefficients[usable])
    return phase


def spectrum_of(solution: Solution, dt: float) -> Spectrum:
    """Return the rows of spectrum.csv: one a mode, or for real data one a conjugate pair."""
    modes = np.flatnonzero(solution.partner >= np.arange(solution.rank))
    eigenvalues = solution.eigenvalues[modes]
    with np.errstate(divide="ignore"):
        growth_rate = np.log(np.abs(eigenvalues)) / dt
    columns = [
        modes,
        np.angle(eigenvalues) / (2 * np.pi * dt),
        growth_rate,
        solution.amplitude[modes] * np.where(solution.partner[modes] == modes, 1, np.sqrt(2)),
        solution.dominance[modes],
        solution.residual[modes],
        eigenvalues.real,
        eigenvalues.imag,
    ]
    types = [(name, column.dtype) for name, column in zip(COLUMNS, columns, strict=True)]
    return np.rec.fromarrays(columns, dtype=types)
