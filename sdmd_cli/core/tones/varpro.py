"""Variable projection (Askham and Kutz 2018): the s that best fit z(t) ≈ Σ b_j exp(s_j t).

For given exponents the vectors b follow by linear least squares, in each trajectory apart. For real
data an exponent off the real axis stands for a conjugate pair, which therefore stays exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.solve.rank import EXACT_MISFIT
from sdmd_cli.core.tones.samples import Samples

ROWS_AT_ONCE, TABLE = 2048, 64
# Of a Gram matrix with a unit diagonal, the eigenvalues that still have a digit.
RESOLVED = 1e-14
WELL_APART = 1e-3  # with no smaller one, a single pass leaves the columns orthonormal to 1e-13
# A pair stays this far from the real axis, where it would turn into a single mode.
SLOWEST = 1e-9
MOST_ITERATIONS = 60


class _Projection(NamedTuple):
    """One trajectory's least-squares problem. Its columns are Ψ = basis inverse⁻¹."""

    rows: slice
    basis: Array  # orthonormal
    inverse: Array
    coordinates: Array  # of the values, in the basis


@dataclass(frozen=True)
class Fit:
    """The best fit with these exponents, a step; O(m r (r + k)). The residual is never held."""

    samples: Samples
    exponents: Array
    has_constant: bool = True

    def __len__(self) -> int:
        return len(self.exponents)

    @cached_property
    def is_pair(self) -> Array:
        """Return which terms stand for a conjugate pair: if real, all but 0 and Nyquist."""
        angles = self.exponents.imag
        is_nyquist = (angles == np.pi) & self.samples.is_even
        return np.asarray((angles != 0) & ~is_nyquist & self.samples.is_real)

    @property
    def rank(self) -> int:
        return len(self) + int(self.is_pair.sum())

    def waves(self, rows: slice) -> Array:
        """Return exp(s t) over a trajectory; a growing one from its end, so as not to overflow."""
        waves = np.empty((rows.stop - rows.start, len(self)), complex, order="F")
        for column, exponent in enumerate(self.exponents):
            waves[:, column] = self._wave(rows, exponent)
        return waves

    def _wave(self, rows: slice, exponent: complex) -> Array:
        steps, grows = self.samples.steps[rows], exponent.real > 0
        elapsed = steps[-1] - steps if grows else steps - steps[0]
        return _decaying_wave(-exponent if grows else exponent, elapsed, self.samples.is_even)

    def _columns(self, rows: slice) -> Array:
        """Return Ψ over a trajectory: the waves, real if the data are, and any constant."""
        shape = (rows.stop - rows.start, self.rank + self.has_constant)
        columns = np.ones(shape, self.samples.values.dtype, order="F")
        partners = iter(range(len(self), self.rank))
        for term, is_pair in enumerate(self.is_pair):
            wave = self._wave(rows, self.exponents[term])
            columns[:, term] = wave.real if self.samples.is_real else wave
            if is_pair:
                columns[:, next(partners)] = wave.imag
        return columns

    @cached_property
    def projections(self) -> list[_Projection]:
        """Solve each trajectory's linear least-squares problem."""
        found = []
        for rows in self.samples.trajectories:
            basis = self._columns(rows)
            inverse = np.eye(basis.shape[1])
            for _ in range(2):  # the second pass restores what the Gram matrix lost
                gram = adjoint(basis) @ basis
                scale = np.sqrt(np.maximum(np.diagonal(gram).real, 1e-200))
                values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
                kept = values > RESOLVED
                whiten = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
                basis, inverse = basis @ whiten, inverse @ whiten
                if values.min(initial=1) > WELL_APART:
                    break
            coordinates = adjoint(basis) @ self.samples.values[rows]
            found.append(_Projection(rows, basis, inverse, coordinates))
        return found

    def residuals(self) -> Iterator[tuple[slice, Array]]:
        """Yield the residual some rows at a time, each with its slice."""
        for rows, basis, _, coordinates in self.projections:
            for at in range(0, len(basis), ROWS_AT_ONCE):
                part = slice(rows.start + at, min(rows.start + at + ROWS_AT_ONCE, rows.stop))
                yield part, self.samples.values[part] - basis[at : at + ROWS_AT_ONCE] @ coordinates

    def residual_rows(self, start: int, stop: int) -> Array:
        fitted = [
            basis[max(start - rows.start, 0) : stop - rows.start] @ coordinates
            for rows, basis, _, coordinates in self.projections
            if rows.start < stop and start < rows.stop
        ]
        return np.asarray(self.samples.values[start:stop] - np.concatenate(fitted))

    def residual_along(self, vectors: Array) -> Array:
        """Return residual @ vectors, without forming the residual."""
        parts = [
            _product(self.samples.values[rows], vectors) - _product(basis, coordinates @ vectors)
            for rows, basis, _, coordinates in self.projections
        ]
        return np.concatenate(parts)

    @cached_property
    def misfit(self) -> Array:
        """Return the residual's energy in each snapshot."""
        return np.concatenate([row_norms(values) ** 2 for _, values in self.residuals()])

    @property
    def cost(self) -> float:
        return float(self.misfit.sum())

    @property
    def is_exact(self) -> bool:
        return self.cost <= EXACT_MISFIT * self.samples.rounding * len(self.samples)

    @cached_property
    def _to_complex(self) -> Array:
        """Return M such that Ψ M has the columns exp(s t), and then the pairs' conjugates."""
        matrix, pairs = np.eye(self.rank, dtype=complex), np.flatnonzero(self.is_pair)
        partners = len(self) + np.arange(len(pairs))
        matrix[partners, pairs], matrix[pairs, partners], matrix[partners, partners] = 1j, 1, -1j
        return matrix

    @cached_property
    def vectors(self) -> Array:
        """Return b, (trajectories, rank, k): for the exponents, then the pairs' conjugates."""
        real = np.array([p.inverse[: self.rank] @ p.coordinates for p in self.projections])
        return np.asarray(np.linalg.inv(self._to_complex) @ real)

    @cached_property
    def shapes(self) -> Array:
        """Return each term's unit mode; over several trajectories, the one that they share."""
        by_term = np.moveaxis(self.vectors[:, : len(self)], 0, 1)
        return np.asarray(np.linalg.svd(by_term, full_matrices=False)[2][:, 0])

    def signal_along(self, terms: Sequence[int], shape: Array) -> Array:
        """Return the sum of these terms along a shape at each snapshot, without conjugates."""
        own = self.with_exponents(self.exponents[list(terms)])
        parts = zip(self.samples.trajectories, self.vectors[:, list(terms)], strict=True)
        return np.concatenate([own.waves(rows) @ (b @ shape.conj()) for rows, b in parts])

    @property
    def constants(self) -> Array:
        """Return each trajectory's constant term."""
        return np.array([p.inverse[-1] @ p.coordinates for p in self.projections])

    @cached_property
    def gains(self) -> Array:
        """Return what the cost would rise by without each exponent; for a pair, half of that."""
        gains = np.zeros(len(self))
        for projection, vectors in zip(self.projections, self.vectors, strict=True):
            spread = np.linalg.solve(self._to_complex, projection.inverse[: self.rank])
            each = row_norms(vectors) ** 2 / np.maximum(row_norms(spread) ** 2, 1e-200)
            gains += each[: len(self)]
        return gains

    @cached_property
    def energies(self) -> Array:
        """Return the energy of each term b exp(s t) over the record, without its conjugate."""
        energies = np.zeros(len(self))
        for rows, vectors in zip(self.samples.trajectories, self.vectors, strict=True):
            energies += (row_norms(self.waves(rows).T) * row_norms(vectors[: len(self)])) ** 2
        return energies

    @cached_property
    def exposures(self) -> Array:
        """Return the noise during each term's life, over the whole record's. Compression keeps far
        more of the noise of the first snapshots, from which the basis began, than of later ones."""
        weights = np.concatenate(
            [np.abs(self.waves(rows)) ** 2 for rows in self.samples.trajectories]
        )
        during = self.misfit @ weights / np.maximum(weights.sum(axis=0), 1e-290)
        return np.asarray(during / max(self.misfit.mean(), 1e-290))

    @cached_property
    def normal_equations(self) -> tuple[Array, Array]:
        """Return N and g of the Gauss-Newton step N δs = g, with Kaufman's Jacobian.

        Its column j is the outer product of P⊥ t exp(s_j t) and b_j, so N is the elementwise
        product of two Gram matrices, and the Jacobian is never formed.
        """
        normal, gradient = np.zeros((self.rank,) * 2, complex), np.zeros(self.rank, complex)
        back = adjoint(self._to_complex)
        for (rows, basis, _, coordinates), vectors in zip(
            self.projections, self.vectors, strict=True
        ):
            steps = self.samples.steps[rows]
            slopes = self._columns(rows)[:, : self.rank]
            slopes *= (steps - steps.mean())[:, None]
            inside = adjoint(basis) @ slopes
            for at in range(0, len(slopes), ROWS_AT_ONCE):
                slopes[at : at + ROWS_AT_ONCE] -= basis[at : at + ROWS_AT_ONCE] @ inside
            in_time = back @ (adjoint(slopes) @ slopes) @ self._to_complex
            normal += in_time * (vectors.conj() @ vectors.T)
            # Rounding leaves the slopes a little inside the basis, where the values are large.
            on_residual = adjoint(slopes) @ self.samples.values[rows]
            on_residual -= adjoint(slopes) @ basis @ coordinates
            gradient += np.vecdot(vectors, back @ on_residual)
        return normal, gradient

    @cached_property
    def variances(self) -> Array:
        """Return each exponent's variance in white noise of density 1, with all others free."""
        normal = self.normal_equations[0]
        scale = np.sqrt(np.maximum(np.diagonal(normal).real, 1e-290))
        scaled = normal / scale / scale[:, None] + RESOLVED * np.eye(len(normal))
        return np.asarray(np.abs(np.diagonal(np.linalg.inv(scaled))) / scale**2)

    def with_exponents(self, exponents: Array) -> "Fit":
        return Fit(self.samples, np.asarray(exponents, complex), self.has_constant)

    def with_samples(self, samples: Samples) -> "Fit":
        return Fit(samples, self.exponents, self.has_constant)


def _decaying_wave(exponent: complex, elapsed: Array, is_whole: bool) -> Array:
    """Return exp(s t) for Re s ≤ 0, kept above the slow subnormal numbers."""

    def exp(times: Array) -> Array:
        decay = np.maximum(exponent.real * times, -150)
        return np.asarray(np.exp(decay + 1j * exponent.imag * times))

    if not is_whole or len(elapsed) < 4 * TABLE:
        return exp(elapsed)
    # A product of two table entries costs a tenth of an exponential.
    table = np.outer(exp(np.arange(0, elapsed.max() + 1, TABLE)), exp(np.arange(TABLE)))
    return np.asarray(table.ravel()[elapsed.astype(int)])


def _product(tall: Array, small: Array) -> Array:
    """Return tall @ small, without a complex copy of a real tall matrix."""
    if tall.dtype.kind == "c" or small.dtype.kind != "c":
        return np.asarray(tall @ small)
    return np.asarray(tall @ np.ascontiguousarray(small).view(float)).view(complex)


def refined(fit: Fit, tolerance: float = 1e-13, iterations: int = MOST_ITERATIONS) -> Fit:
    """Run Levenberg-Marquardt, until a step would lower the cost by under `tolerance` of it."""
    damping = 1e-6
    for _ in range(iterations if len(fit) else 0):
        normal, gradient = fit.normal_equations
        scale = np.sqrt(np.maximum(np.diagonal(normal).real, 1e-290))
        scaled = normal / scale / scale[:, None] + damping * np.eye(fit.rank)
        step = np.linalg.solve(scaled, gradient / scale) / scale
        if not np.vdot(step, gradient).real > tolerance * fit.cost + 1e-10 * fit.samples.rounding:
            break
        trial = fit.with_exponents(_step_exponents(fit, step[: len(fit)]))
        if trial.cost < fit.cost:
            fit, damping = trial, max(damping / 10, 1e-12)
        elif damping > 100:
            break
        else:
            damping = max(damping * 30, 1e-3)
    return fit


def _step_exponents(fit: Fit, step: Array) -> Array:
    """Return the exponents after a step, cut to half a bin or half a damped mode's width."""
    exponents = fit.exponents
    reach = np.maximum(np.pi / fit.samples.duration, np.abs(exponents.real) / 2)
    moved = exponents + step / np.maximum(np.abs(step) / reach, 1)
    angles = moved.imag
    if fit.samples.is_even and np.abs(angles).max() > np.pi:
        angles = (angles + np.pi) % (2 * np.pi) - np.pi
    # Uneven times have no aliases, but an eigenvalue cannot stand for a higher frequency.
    angles = np.clip(angles, SLOWEST - np.pi, np.pi - SLOWEST)
    if fit.samples.is_real:
        angles = np.where(fit.is_pair, np.maximum(np.abs(angles), SLOWEST), exponents.imag)
    return np.asarray(np.clip(moved.real, -40, 40) + 1j * angles)
