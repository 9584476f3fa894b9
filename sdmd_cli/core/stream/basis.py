"""The orthonormal basis Q: the only state whose size depends on the snapshot's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, is_single, narrowed, row_norms, working_dtype
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis_rows import BasisRows, Block
from sdmd_cli.errors import NotFiniteError, SdmdError

Rewrite = Callable[[Array, Array], None]


class Combination:
    """target ← on_basis Q + on_rest rest, on a tile, where target may overlap either."""

    def __init__(self, on_basis: Array, on_rest: Array, dtype: np.dtype[Any]) -> None:
        self._weights = narrowed(np.hstack([on_basis, on_rest]), dtype)
        self._size, self._count = on_basis.shape[1], on_rest.shape[1]

    def __len__(self) -> int:
        return len(self._weights)

    def __call__(self, rows: Array, tile: Array, target: Array) -> None:
        stacked = np.concatenate([rows[: self._size], tile[: self._count]])
        np.matmul(self._weights, stacked, out=target)


def scaling(scales: Array) -> Rewrite:
    def rewrite(_: Array, tile: Array) -> None:
        tile *= scales[:, None]

    return rewrite


def less_offset(offset: complex) -> Rewrite:
    def rewrite(rows: Array, tile: Array) -> None:
        tile -= offset * rows[0]

    return rewrite


def less_projection(cross: Array) -> Rewrite:
    def rewrite(rows: Array, tile: Array) -> None:
        tile -= cross @ rows[: cross.shape[1]]

    return rewrite


def whitening(combine: Combination) -> Rewrite:
    return lambda rows, tile: combine(rows, tile, tile[: len(combine)])


class Limits(NamedTuple):
    """What the rounding of the tiles' type allows."""

    # A Gram matrix cannot resolve energy below this fraction of its largest entry.
    gram_resolution: float
    # A new basis row may be this much larger than the block rows that it is combined from; its
    # loss of orthogonality is the square of that, times rounding. Without compression the result
    # has to equal batch DMD, so the limit is tighter.
    gain_compressing: float
    gain_exact: float
    gain_unchecked: float  # above this, rows are checked at once, as a few updates would lose much
    updates_between_checks: int
    orthogonality_at_checks: float
    orthogonality_between_checks: float


DOUBLE = Limits(1e-13, 1e3, 30.0, 1e2, 32, 1e-11, 1e-10)
SINGLE = Limits(1e-5, 40.0, 4.0, 10.0, 8, 3e-6, 3e-5)
# In single precision, a block whose norms leave this range is scaled into it.
SINGLE_NORMS = 1e-8, 1e15
# Rotating Q alone has the gain 1; this is that, with room for rounding.
MAGNIFYING_GAIN = 1.01
# Each sweep resolves nearly half of the digits, so four do for any input.
MAX_SWEEPS = 10
# Squares of anything smaller or larger leave the range of doubles.
SMALLEST_NORM, LARGEST_NORM = 1e-140, 1e140


class Compression(NamedTuple):
    """A rotation of the coordinates, z → z V, of which the first len(strengths) are kept."""

    rotation: Array
    singular_values: Array


Compressor = Callable[[Array], Compression | None]
NOTHING = np.zeros(0)


class _Plan(NamedTuple):
    """What one sweep's Gram matrix says to do. Arrays only, so that workers can agree on it."""

    safe: Array  # whether the rows below would be orthonormal enough
    gains: Array  # for each new row, how much larger its parts are than itself
    coordinates: Array  # [C, L]: the block in [Q; P]
    on_basis: Array  # the new rows are on_basis Q + on_rest (rest)
    on_rest: Array
    rotation: Array  # empty without compression
    singular_values: Array


class Basis:
    """Q (k × n, orthonormal rows), of which each worker's storage holds some columns."""

    def __init__(self, storage: BasisRows, comm: Communicator) -> None:
        self.storage, self.comm = storage, comm
        # Q Qᴴ for the last rows, if the latest update made them with a large gain.
        self.doubtful = NOTHING

    @property
    def size(self) -> int:
        return self.storage.size

    @property
    def limits(self) -> Limits:
        return SINGLE if is_single(self.storage.dtype) else DOUBLE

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
        count, dtype, limits = len(block), self.storage.dtype, self.limits
        known = np.zeros((count, self.size), working_dtype(dtype))
        known[:, :1] = offset
        mix = np.eye(count)
        rewrites = [] if scales is None else [scaling(narrowed(scales, dtype))]
        rewrites += [less_offset(offset)] if offset else []
        products = self._measure(block, rewrites, count)
        largest = _largest_row(products)
        if is_single(dtype) and not SINGLE_NORMS[0] < largest < SINGLE_NORMS[1]:
            rewrites = [] if self.storage.keeps_block else rewrites
            unit = self._unit_of(block, rewrites)
            rewrites = [] if self.storage.keeps_block else rewrites
            rewrites.append(scaling(narrowed(np.full(count, 1 / unit), dtype)))
            products, mix = self._measure(block, rewrites, count), mix * unit
            largest = _largest_row(products) * unit
        largest = require_finite(largest + abs(offset))
        tolerance = max(precision * largest, SMALLEST_NORM)

        for sweep in range(MAX_SWEEPS):
            # Where the block is read anew for each sweep, its rewrites are done again.
            rewrites = [] if self.storage.keeps_block else rewrites
            cross, gram = products[:, : self.size], products[:, self.size :]
            known = known + mix @ cross
            lower, whiten = _factor_remainder(cross, gram, mix, tolerance, limits)
            plan = _plan(np.hstack([known, lower]), cross, gram, whiten, compress, limits)
            plan = _Plan(*self.comm.agree(plan))
            if plan.safe:
                return plan.coordinates, self._apply(plan, block, rewrites, sweep > 0)
            if sweep == 0 and self.size:
                rewrites.append(less_projection(narrowed(cross, dtype)))
            else:
                mix, whiten = self.comm.agree([lower, whiten])
                rewrites.append(whitening(Combination(-whiten @ cross, whiten, dtype)))
                count = len(whiten)
            products = self._measure(block, rewrites, count)
        raise SdmdError("a block could not be orthogonalised; try another --block-size")

    def overlaps(self) -> Array:
        """Q Qᴴ, in a sweep of its own."""
        size = self.size
        return self.comm.sum(
            self.storage.sweep(lambda rows, _: rows[:size] @ adjoint(rows[:size]), 2 * size**2)
        )

    def restore_orthonormality(self, measured: Array, tolerance: float) -> Array | None:
        """`measured` are the last c rows of Q Qᴴ. If they are further than `tolerance` from those
        of I, mend these rows of Q, in 2ckn flops, and return the map z → z M."""
        size, first = self.size, self.size - len(measured)
        overlap = np.eye(size, dtype=working_dtype(self.storage.dtype))
        drifted = np.abs(measured - overlap[first:]).max(initial=0) > tolerance
        overlap[first:], overlap[:first, first:] = measured, adjoint(measured[:, :first])
        # Cholesky leaves the strong, leading directions alone and corrects the weak ones.
        (lower,) = self.comm.agree([np.linalg.cholesky(overlap) if drifted else NOTHING])
        if not lower.size:
            return None
        inverse = narrowed(np.linalg.inv(lower)[first:], self.storage.dtype)

        def mend(rows: Array, _: Array) -> Array:
            rows[first:size] = inverse @ rows[:size]
            return NOTHING

        self.storage.sweep(mend, 2 * measured.size, size=size)
        return lower

    def _unit_of(self, block: Block, rewrites: list[Rewrite]) -> float:
        """A power of two near the rewritten block's norm."""

        def kernel(rows: Array, tile: Array) -> Array:
            for rewrite in rewrites:
                rewrite(rows, tile)
            return row_norms(tile.astype(working_dtype(tile.dtype))) ** 2

        squares = self.comm.sum(self.storage.sweep(kernel, 2 * len(block), block))
        exponent = np.frexp(require_finite(float(np.sqrt(squares.max()))))[1]
        return 2.0 ** int(np.clip(exponent, -120, 120))

    def _measure(self, block: Block, rewrites: list[Rewrite], count: int) -> Array:
        """[rest Qᴴ, rest restᴴ], where rest is the first `count` rows of the rewritten block."""
        size = self.size

        def kernel(rows: Array, tile: Array) -> Array:
            for rewrite in rewrites:
                rewrite(rows, tile)
            rest = tile[:count]
            return np.hstack([rest @ adjoint(rows[:size]), rest @ adjoint(rest)])

        return self.comm.sum(self.storage.sweep(kernel, 2 * count * (size + count), block))

    def _apply(
        self, plan: _Plan, block: Block, rewrites: list[Rewrite], is_careful: bool
    ) -> Compression | None:
        """Make the new rows of Q, and measure the overlaps of those that may have drifted."""
        compressing = plan.rotation.size > 0
        first = 0 if compressing else self.size
        size = first + len(plan.on_rest)
        combine = Combination(plan.on_basis, plan.on_rest, self.storage.dtype)
        is_doubtful = plan.gains > self.limits.gain_unchecked
        if is_careful:
            # What a remainder still has in Q comes from Q's own error. Rows that magnify this part
            # magnify the error, which then feeds on itself from block to block.
            is_doubtful |= row_norms(plan.on_basis) > MAGNIFYING_GAIN
        n_doubtful = int(np.logical_or.accumulate(is_doubtful).sum())

        def kernel(rows: Array, tile: Array) -> Array:
            if size > first:
                for rewrite in rewrites:
                    rewrite(rows, tile)
                combine(rows, tile, rows[first:size])
            # While the tile is in the cache, or on disk, while it is in memory.
            return rows[size - n_doubtful : size] @ adjoint(rows[:size]) if n_doubtful else NOTHING

        flops = 2 * (plan.on_basis.size + plan.on_rest.size + n_doubtful * size)
        overlaps = self.storage.sweep(kernel, flops, block, size)
        self.doubtful = self.comm.sum(overlaps) if n_doubtful else NOTHING
        return Compression(plan.rotation, plan.singular_values) if compressing else None


def _largest_row(products: Array) -> float:
    return float(np.sqrt(np.diagonal(products[:, -len(products) :]).real.max()))


def require_finite(norm: float) -> float:
    if not norm < LARGEST_NORM:
        raise NotFiniteError(f"the snapshots hold NaN, infinity or values above {LARGEST_NORM:g}")
    return norm


def _factor_remainder(
    cross: Array, gram: Array, mix: Array, tolerance: float, limits: Limits
) -> tuple[Array, Array]:
    """L and W such that mix (rest − cross Q) = L P, with P = W (rest − cross Q).

    An eigenvalue too small to resolve is raised to the resolution. That overstates its part in
    L, so nothing above `tolerance` is dropped, and leaves its row of P short for the next sweep.
    """
    values, vectors = np.linalg.eigh(gram - cross @ adjoint(cross))
    resolution = limits.gram_resolution * np.diagonal(gram).real.max()
    lengths = np.sqrt(np.maximum(values, max(resolution, -2 * values[0], SMALLEST_NORM**2 / 4)))
    left, sizes, right = np.linalg.svd(mix @ (vectors * lengths), full_matrices=False)
    kept = sizes > tolerance
    return left[:, kept] * sizes[kept], right[kept] @ adjoint(vectors / lengths)


def _plan(
    coordinates: Array,
    cross: Array,
    gram: Array,
    whiten: Array,
    compress: Compressor,
    limits: Limits,
) -> _Plan:
    """The product that makes the new rows of Q, and whether it is safe to trust."""
    compression = compress(coordinates)
    if compression is None:
        compression = Compression(NOTHING, NOTHING)
        on_rest, on_basis = whiten, -whiten @ cross
        # Above 1, the rows would magnify the error that Q already has.
        gain_limit, basis_gain_limit = limits.gain_exact, 1.0
    else:
        kept = adjoint(compression.rotation[:, : len(compression.singular_values)])
        on_rest = kept[:, cross.shape[1] :] @ whiten
        on_basis = kept[:, : cross.shape[1]] - on_rest @ cross
        gain_limit = basis_gain_limit = limits.gain_compressing
    gains = row_norms(on_rest) * np.sqrt(np.diagonal(gram).real.max())
    safe = (gains <= gain_limit).all() and row_norms(on_basis).max(initial=0) <= basis_gain_limit
    return _Plan(np.array(safe), gains, coordinates, on_basis, on_rest, *compression)
