"""The orthonormal basis Q: the only state whose size depends on the snapshot's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.team import Team
from sdmd_cli.core.tiles import Tiles
from sdmd_cli.errors import BasisFullError, NotFiniteError, SdmdError

# A Gram matrix cannot resolve energy below this fraction of its largest entry.
GRAM_RESOLUTION = 1e-13
# A new basis row may be this much larger than the block rows that it is combined from; its loss
# of orthogonality is the square of that, times rounding. Without compression the result has to
# equal batch DMD, so the limit is tighter.
MAX_GAIN_COMPRESSING = 1e3
MAX_GAIN_EXACT = 30.0
# Above this, a few updates would lose 10⁻¹⁰, so such rows are checked at once.
MAX_GAIN_UNCHECKED = 1e2
# Each sweep resolves six more digits, so four do for any input.
MAX_SWEEPS = 10
# Squares of anything smaller or larger leave the range of doubles.
SMALLEST_NORM, LARGEST_NORM = 1e-140, 1e140


class Compression(NamedTuple):
    """A rotation of the coordinates, z → z V, of which the first len(strengths) are kept."""

    rotation: Array
    strengths: Array


Compressor = Callable[[Array], Compression | None]


class _Plan(NamedTuple):
    """What one sweep's Gram matrix says to do. Arrays only, so that workers can agree on it."""

    safe: Array  # whether the rows below would be orthonormal enough
    gains: Array  # for each new row, how much larger its parts are than itself
    coordinates: Array  # [C, L]: the block in [Q; P]
    on_basis: Array  # the new rows are on_basis Q + on_rest (rest)
    on_rest: Array
    rotation: Array  # empty without compression
    strengths: Array


class Basis:
    """This worker's columns of Q (k × n, orthonormal rows)."""

    def __init__(
        self,
        n_points: int,
        dtype: np.dtype[Any],
        threads: int,
        team: Team,
        capacity: int | None = None,
    ) -> None:
        """With a `capacity`, that many rows are reserved and never exceeded; else Q grows."""
        self._storage = np.empty((capacity or 0, n_points), dtype)
        self._may_grow = capacity is None
        self.size = 0
        self.n_doubtful = 0  # the last rows, which the latest update made with a large gain
        self.team = team
        self.tiles = Tiles(n_points, threads)

    @property
    def rows(self) -> Array:
        return self._storage[: self.size]

    def resize(self, size: int) -> None:
        """Make Q `size` rows tall. The caller fills any new rows."""
        if size > len(self._storage):
            if not self._may_grow:
                raise BasisFullError(f"the basis needs {size} directions")
            grown = np.empty((size + size // 4, self._storage.shape[1]), self._storage.dtype)
            grown[: self.size] = self.rows
            self._storage = grown
        self.size = size

    def make_complex(self) -> None:
        self._storage = self.rows.astype(np.complex128)

    def extend(
        self, block: Array, precision: float, compress: Compressor, offset: complex = 0
    ) -> tuple[Array, Compression | None]:
        """Take in the directions P of a (b, n) block, which is overwritten.

        Returns the block's coordinates [C, L] in [Q; P], and the compression that `compress`
        chose for them and that Q has undergone. Directions below `precision` times the largest
        snapshot are left out. `offset` is a guess at every snapshot's first coordinate, which is
        taken off beforehand so that a large mean costs no digits.

        Throughout, block = known Q + mix rest. The fast route accepts the first Gram matrix of
        `rest`: two sweeps in all, and P is never formed. The careful route first makes `rest` the
        remainder, and then whitens it until its Gram matrix can be trusted.
        """
        known = np.zeros((len(block), self.size), block.dtype)
        known[:, :1] = offset
        mix = np.eye(len(block))
        rest = block
        products = self._measure(rest, self._subtract_offset(rest, offset) if offset else None)
        largest = _largest_snapshot(products, abs(offset))
        tolerance = max(precision * largest, SMALLEST_NORM)

        for sweep in range(MAX_SWEEPS):
            cross, gram = products[:, : self.size], products[:, self.size :]
            known = known + mix @ cross
            lower, whiten = _factor_remainder(cross, gram, mix, tolerance)
            plan = _plan(np.hstack([known, lower]), cross, gram, whiten, compress)
            plan = _Plan(*self.team.agree(plan))
            if plan.safe:
                return plan.coordinates, self._apply(plan, rest)
            if sweep == 0 and self.size:
                rewrite = self._subtract(rest, cross)
            else:
                mix, whiten = self.team.agree([lower, whiten])
                rewrite = self._combine(rest[: len(whiten)], -whiten @ cross, whiten, rest)
                rest = rest[: len(whiten)]
            products = self._measure(rest, rewrite)
        raise SdmdError("a block could not be orthogonalised; try another --block-size")

    def restore_orthonormality(self, tolerance: float, first: int = 0) -> Array | None:
        """If max |Q Qᴴ − I| exceeds `tolerance`, mend Q and return the map z → z M.

        Only the c rows from `first` on are checked: 2ckn flops, and as many to mend them.
        """
        rows, checked = self.rows, self.rows[first:]
        flops, overlap = 2 * len(checked) * len(rows), np.eye(self.size, dtype=rows.dtype)
        measured = self.team.sum(
            self.tiles.sum(lambda c: checked[:, c] @ adjoint(rows[:, c]), flops)
        )
        drifted = np.abs(measured - overlap[first:]).max(initial=0) > tolerance
        overlap[first:], overlap[:first, first:] = measured, adjoint(measured[:, :first])
        # Cholesky leaves the strong, leading directions alone and corrects the weak ones.
        (lower,) = self.team.agree([np.linalg.cholesky(overlap) if drifted else np.zeros(0)])
        if not lower.size:
            return None
        inverse = np.linalg.inv(lower)[first:]
        self.tiles.each(lambda c: np.copyto(checked[:, c], inverse @ rows[:, c]), flops)
        return lower

    def _measure(self, rest: Array, rewrite: Callable[[slice], None] | None) -> Array:
        """[rest Qᴴ, rest restᴴ], after `rewrite` has changed each tile; one sum over workers."""
        rows = self.rows

        def kernel(columns: slice) -> Array:
            if rewrite:
                rewrite(columns)
            tile = rest[:, columns]
            return np.hstack([tile @ adjoint(rows[:, columns]), tile @ adjoint(tile)])

        return self.team.sum(self.tiles.sum(kernel, flops=2 * len(rest) * (len(rows) + len(rest))))

    def _subtract_offset(self, rest: Array, offset: complex) -> Callable[[slice], None]:
        def kernel(columns: slice) -> None:
            rest[:, columns] -= offset * self._storage[0, columns]

        return kernel

    def _subtract(self, rest: Array, cross: Array) -> Callable[[slice], None]:
        def kernel(columns: slice) -> None:
            rest[:, columns] -= cross @ self.rows[:, columns]

        return kernel

    def _combine(
        self, target: Array, on_basis: Array, on_rest: Array, rest: Array
    ) -> Callable[[slice], None]:
        """The kernel of target ← on_basis Q + on_rest rest, where target may overlap either."""
        rows, weights = self._storage[: on_basis.shape[1]], np.hstack([on_basis, on_rest])

        def kernel(columns: slice) -> None:
            stacked = np.concatenate([rows[:, columns], rest[:, columns]])
            np.matmul(weights, stacked, out=target[:, columns])

        return kernel

    def _apply(self, plan: _Plan, rest: Array) -> Compression | None:
        compressing = plan.rotation.size > 0
        first = 0 if compressing else self.size
        self.resize(first + len(plan.on_rest))
        self.n_doubtful = int(np.logical_or.accumulate(plan.gains > MAX_GAIN_UNCHECKED).sum())
        if self.size > first:
            kernel = self._combine(self.rows[first:], plan.on_basis, plan.on_rest, rest)
            self.tiles.each(kernel, flops=2 * (plan.on_basis.size + plan.on_rest.size))
        return Compression(plan.rotation, plan.strengths) if compressing else None


def _largest_snapshot(products: Array, offset: float) -> float:
    squared_norms = np.diagonal(products[:, -len(products) :]).real
    largest = float(np.sqrt(squared_norms.max())) + offset
    if not largest < LARGEST_NORM:
        raise NotFiniteError(f"the snapshots hold NaN, infinity or values above {LARGEST_NORM:g}")
    return largest


def _factor_remainder(
    cross: Array, gram: Array, mix: Array, tolerance: float
) -> tuple[Array, Array]:
    """L and W such that mix (rest − cross Q) = L P, with P = W (rest − cross Q).

    An eigenvalue too small to resolve is raised to the resolution. That overstates its part in
    L, so nothing above `tolerance` is dropped, and leaves its row of P short for the next sweep.
    """
    values, vectors = np.linalg.eigh(gram - cross @ adjoint(cross))
    resolution = GRAM_RESOLUTION * np.diagonal(gram).real.max()
    lengths = np.sqrt(np.maximum(values, max(resolution, -2 * values[0], SMALLEST_NORM**2 / 4)))
    left, sizes, right = np.linalg.svd(mix @ (vectors * lengths), full_matrices=False)
    kept = sizes > tolerance
    return left[:, kept] * sizes[kept], right[kept] @ adjoint(vectors / lengths)


def _plan(
    coordinates: Array, cross: Array, gram: Array, whiten: Array, compress: Compressor
) -> _Plan:
    """The product that makes the new rows of Q, and whether it is safe to trust."""
    compression = compress(coordinates)
    if compression is None:
        compression = Compression(np.zeros(0), np.zeros(0))
        on_rest, on_basis = whiten, -whiten @ cross
        # Above 1, the rows would magnify the error that Q already has.
        gain_limit, basis_gain_limit = MAX_GAIN_EXACT, 1.0
    else:
        kept = adjoint(compression.rotation[:, : len(compression.strengths)])
        on_rest = kept[:, cross.shape[1] :] @ whiten
        on_basis = kept[:, : cross.shape[1]] - on_rest @ cross
        gain_limit = basis_gain_limit = MAX_GAIN_COMPRESSING
    gains = row_norms(on_rest) * np.sqrt(np.diagonal(gram).real.max())
    safe = (gains <= gain_limit).all() and row_norms(on_basis).max(initial=0) <= basis_gain_limit
    return _Plan(np.array(safe), gains, coordinates, on_basis, on_rest, *compression)
