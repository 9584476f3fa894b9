"""The orthonormal basis Q: the only state whose size depends on the snapshot's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.stream.storage import Block, Storage
from sdmd_cli.core.team import Team
from sdmd_cli.errors import NotFiniteError, SdmdError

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
# Changes a tile of the block in place, given that tile of Q.
Rewrite = Callable[[Array, Array], None]
NOTHING = np.zeros(0)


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
    """Q (k × n, orthonormal rows), of which each worker's storage holds some columns."""

    def __init__(self, storage: Storage, team: Team) -> None:
        self.storage, self.team = storage, team
        self.n_doubtful = 0  # the last rows, which the latest update made with a large gain

    @property
    def size(self) -> int:
        return self.storage.size

    def extend(
        self,
        block: Block,
        precision: float,
        compress: Compressor,
        offset: complex = 0,
        scales: Array | None = None,
    ) -> tuple[Array, Compression | None]:
        """Take in the directions P of a (b, n) block, which may be overwritten.

        Returns the block's coordinates [C, L] in [Q; P], and the compression that `compress`
        chose for them and that Q has undergone. Directions below `precision` times the largest
        snapshot are left out. `offset` is a guess at every snapshot's first coordinate, which is
        taken off beforehand so that a large mean costs no digits. `scales` multiply the rows.

        Throughout, block = known Q + mix rest. The fast route accepts the first Gram matrix of
        `rest`: two sweeps in all, and P is never formed. The careful route first makes `rest` the
        remainder, and then whitens it until its Gram matrix can be trusted.
        """
        count = len(block)
        known = np.zeros((count, self.size), self.storage.dtype)
        known[:, :1] = offset
        mix = np.eye(count)
        rewrites = [] if scales is None else [_scaling(scales)]
        rewrites += [_less_offset(offset)] if offset else []
        products = self._measure(block, rewrites, count)
        largest = _largest_snapshot(products, abs(offset))
        tolerance = max(precision * largest, SMALLEST_NORM)

        for sweep in range(MAX_SWEEPS):
            # Where the block is read anew for each sweep, its rewrites are done again.
            rewrites = [] if self.storage.keeps_block else rewrites
            cross, gram = products[:, : self.size], products[:, self.size :]
            known = known + mix @ cross
            lower, whiten = _factor_remainder(cross, gram, mix, tolerance)
            plan = _plan(np.hstack([known, lower]), cross, gram, whiten, compress)
            plan = _Plan(*self.team.agree(plan))
            if plan.safe:
                return plan.coordinates, self._apply(plan, block, rewrites)
            if sweep == 0 and self.size:
                rewrites.append(_less_projection(cross))
            else:
                mix, whiten = self.team.agree([lower, whiten])
                rewrites.append(_whitening(-whiten @ cross, whiten))
                count = len(whiten)
            products = self._measure(block, rewrites, count)
        raise SdmdError("a block could not be orthogonalised; try another --block-size")

    def restore_orthonormality(self, tolerance: float, first: int = 0) -> Array | None:
        """If max |Q Qᴴ − I| exceeds `tolerance`, mend Q and return the map z → z M.

        Only the c rows from `first` on are checked: 2ckn flops, and as many to mend them.
        """
        size, sweep = self.size, self.storage.sweep
        flops, overlap = 2 * (size - first) * size, np.eye(size, dtype=self.storage.dtype)
        measured = self.team.sum(
            sweep(lambda rows, _: rows[first:size] @ adjoint(rows[:size]), flops)
        )
        drifted = np.abs(measured - overlap[first:]).max(initial=0) > tolerance
        overlap[first:], overlap[:first, first:] = measured, adjoint(measured[:, :first])
        # Cholesky leaves the strong, leading directions alone and corrects the weak ones.
        (lower,) = self.team.agree([np.linalg.cholesky(overlap) if drifted else NOTHING])
        if not lower.size:
            return None
        inverse = np.linalg.inv(lower)[first:]

        def mend(rows: Array, _: Array) -> Array:
            rows[first:size] = inverse @ rows[:size]
            return NOTHING

        sweep(mend, flops, size=size)
        return lower

    def _measure(self, block: Block, rewrites: list[Rewrite], count: int) -> Array:
        """[rest Qᴴ, rest restᴴ], where rest is the first `count` rows of the rewritten block."""
        size = self.size

        def kernel(rows: Array, tile: Array) -> Array:
            for rewrite in rewrites:
                rewrite(rows, tile)
            rest = tile[:count]
            return np.hstack([rest @ adjoint(rows[:size]), rest @ adjoint(rest)])

        return self.team.sum(self.storage.sweep(kernel, 2 * count * (size + count), block))

    def _apply(self, plan: _Plan, block: Block, rewrites: list[Rewrite]) -> Compression | None:
        compressing = plan.rotation.size > 0
        first = 0 if compressing else self.size
        size, combine = first + len(plan.on_rest), _Combination(plan.on_basis, plan.on_rest)

        def kernel(rows: Array, tile: Array) -> Array:
            if size > first:
                for rewrite in rewrites:
                    rewrite(rows, tile)
                combine(rows, tile, rows[first:size])
            return NOTHING

        self.storage.sweep(kernel, 2 * (plan.on_basis.size + plan.on_rest.size), block, size)
        self.n_doubtful = int(np.logical_or.accumulate(plan.gains > MAX_GAIN_UNCHECKED).sum())
        return Compression(plan.rotation, plan.strengths) if compressing else None


class _Combination:
    """target ← on_basis Q + on_rest rest, on a tile, where target may overlap either."""

    def __init__(self, on_basis: Array, on_rest: Array) -> None:
        self._weights = np.hstack([on_basis, on_rest])
        self._size, self._count = on_basis.shape[1], on_rest.shape[1]

    def __call__(self, rows: Array, tile: Array, target: Array) -> None:
        stacked = np.concatenate([rows[: self._size], tile[: self._count]])
        np.matmul(self._weights, stacked, out=target)


def _scaling(scales: Array) -> Rewrite:
    def rewrite(_: Array, tile: Array) -> None:
        tile *= scales[:, None]

    return rewrite


def _less_offset(offset: complex) -> Rewrite:
    def rewrite(rows: Array, tile: Array) -> None:
        tile -= offset * rows[0]

    return rewrite


def _less_projection(cross: Array) -> Rewrite:
    def rewrite(rows: Array, tile: Array) -> None:
        tile -= cross @ rows[: cross.shape[1]]

    return rewrite


def _whitening(on_basis: Array, on_rest: Array) -> Rewrite:
    combine = _Combination(on_basis, on_rest)
    return lambda rows, tile: combine(rows, tile, tile[: len(on_rest)])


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
        compression = Compression(NOTHING, NOTHING)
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
