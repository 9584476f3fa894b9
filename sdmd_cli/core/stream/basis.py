"""The orthonormal basis Q: the only state whose size depends on the snapshot's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, is_single, narrowed, row_norms, working_dtype
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis_rows import BasisRows, BlockValues
from sdmd_cli.core.stream.sketch import CountSketch
from sdmd_cli.errors import NotFiniteError, SdmdError

# Changes a tile of the block in place, given that tile of Q and then the block's.
Rewrite = Callable[[Array, Array], None]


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
MAX_SINGLE_EXPONENT = 120  # of that scale, which has to be a normal float32 itself
# Rotating Q alone has the gain 1; this is that, with room for rounding.
MAGNIFYING_GAIN = 1.01
# Each sweep resolves nearly half of the digits, so four do for any input.
MAX_SWEEPS = 10
# Squares of anything smaller or larger leave the range of doubles.
SMALLEST_NORM, LARGEST_NORM = 1e-140, 1e140


class Compression(NamedTuple):
    """A rotation of the coordinates, z → z V, after which one is kept for each singular value."""

    rotation: Array
    singular_values: Array

    def kept_and_dropped(self) -> list[Array]:
        """Return the columns of V that are kept, and those that are dropped."""
        return np.hsplit(self.rotation, [len(self.singular_values)])


Compressor = Callable[[Array], Compression | None]
NOTHING = np.zeros(0)


class _Plan(NamedTuple):
    """What one sweep's Gram matrix says to do. Arrays only, so that ranks can agree on it."""

    safe: Array  # whether the rows below would be orthonormal enough
    gains: Array  # for each new row, how much larger its parts are than itself
    coordinates: Array  # [C, L]: the block in [Q; P]
    on_basis: Array  # the new rows are on_basis Q + on_rest (rest)
    on_rest: Array
    rotation: Array  # empty without compression
    singular_values: Array


class Basis:
    """Q (k × n, orthonormal rows), of which each rank's storage holds some columns."""

    def __init__(self, storage: BasisRows, comm: Communicator) -> None:
        self.storage, self.comm = storage, comm
        # Q Qᴴ for the last rows, if the latest update made them with a large gain.
        self.suspect_overlaps = NOTHING

    @property
    def size(self) -> int:
        """Return k, the number of basis vectors."""
        return self.storage.size

    @property
    def limits(self) -> Limits:
        """Return the tolerances for the precision that Q is stored in."""
        return SINGLE if is_single(self.storage.dtype) else DOUBLE

    def extend(
        self,
        block: BlockValues,
        precision: float,
        compress: Compressor,
        offset: complex = 0,
        scales: Array | None = None,
        sketch: CountSketch | None = None,
    ) -> tuple[Array, Compression | None, Array]:
        """Add the basis vectors P that a (b, n) block needs. The block may be overwritten.

        Returns the block's coordinates [C, L] in [Q; P], the compression that `compress` chose for
        them and that Q has undergone, and the block's sketch. Vectors below `precision` times the
        largest snapshot are left out. `offset` is a guess at every snapshot's first coordinate,
        which is taken off first so that a large mean costs no digits. `scales` multiply the rows.

        Throughout, block = known Q + mix rest. The fast route accepts the first Gram matrix of
        `rest`: two sweeps in all, and P is never formed. The careful route first makes `rest` the
        remainder, and then whitens it until its Gram matrix can be trusted.
        """
        count, dtype, limits = len(block), self.storage.dtype, self.limits
        known = np.zeros((count, self.size), working_dtype(dtype))
        known[:, :1] = offset
        mix = np.eye(count)
        rewrites: list[Rewrite] = []
        if scales is not None:
            rewrites.append(partial(_scale_rows, narrowed(scales, dtype)))
        if offset:
            rewrites.append(partial(_subtract_offset, offset))
        sums = self._inner_products(block, rewrites, count, sketch)
        products, sketched = map(np.ascontiguousarray, np.hsplit(sums, [self.size + count]))
        largest = _largest_row_norm(products)
        if is_single(dtype) and not SINGLE_NORMS[0] < largest < SINGLE_NORMS[1]:
            unit = self._power_of_two_near_norm(block, rewrites)
            rewrites.append(partial(_scale_rows, narrowed(np.full(count, 1 / unit), dtype)))
            products, mix = self._inner_products(block, rewrites, count), mix * unit
            largest = _largest_row_norm(products) * unit
        largest = require_finite(largest + abs(offset))
        tolerance = max(precision * largest, SMALLEST_NORM)

        for sweep in range(MAX_SWEEPS):
            cross, gram = products[:, : self.size], products[:, self.size :]
            known = known + mix @ cross
            lower, whiten = _factor_remainder(cross, gram, mix, tolerance, limits)
            plan = _plan_update(np.hstack([known, lower]), cross, gram, whiten, compress, limits)
            plan = _Plan(*self.comm.agree(plan))
            if plan.safe:
                return plan.coordinates, self._apply(plan, block, rewrites, sweep > 0), sketched
            if sweep == 0 and self.size:
                rewrites.append(partial(_subtract_projection, narrowed(cross, dtype)))
            else:
                mix, whiten = self.comm.agree([lower, whiten])
                weights = narrowed(np.hstack([-whiten @ cross, whiten]), dtype)
                rewrites.append(partial(_whiten, weights, self.size))
                count = len(whiten)
            products = self._inner_products(block, rewrites, count)
        raise SdmdError("a block could not be orthogonalised; try another block size")

    def overlaps(self) -> Array:
        """Compute Q Qᴴ, in a sweep of its own."""
        size = self.size

        def products(rows: Array, _: Array, __: range) -> Array:
            return rows[:size] @ adjoint(rows[:size])

        return self.comm.sum(self.storage.sweep(products, 2 * size**2))

    def sketched(self, sketch: CountSketch) -> Array:
        """Compute Q Sᵀ, in a sweep of its own."""
        size = self.size
        return self.comm.sum(self.storage.sweep(lambda q, _, at: sketch.of(q[:size], at), 2 * size))

    def restore_orthonormality(self, measured: Array, tolerance: float) -> Array | None:
        """Mend the last c rows of Q, if their `measured` rows of Q Qᴴ are further than `tolerance`
        from I's. Return M of the change of coordinates z → z M, or None; 2ckn flops."""
        size, first = self.size, self.size - len(measured)
        overlap = np.eye(size, dtype=working_dtype(self.storage.dtype))
        drifted = np.abs(measured - overlap[first:]).max(initial=0) > tolerance
        overlap[first:], overlap[:first, first:] = measured, adjoint(measured[:, :first])
        # Cholesky leaves the strong, leading vectors alone and corrects the weak ones.
        (lower,) = self.comm.agree([np.linalg.cholesky(overlap) if drifted else NOTHING])
        if not lower.size:
            return None
        inverse = narrowed(np.linalg.inv(lower)[first:], self.storage.dtype)

        def mend_rows(rows: Array, _: Array, __: range) -> Array:
            rows[first:size] = inverse @ rows[:size]
            return NOTHING

        self.storage.sweep(mend_rows, 2 * measured.size, size=size)
        return lower

    def _sweep_block(
        self,
        kernel: Callable[[Array, Array], Array],
        flops: float,
        block: BlockValues,
        rewrites: list[Rewrite],
        size: int | None = None,
        sketch: CountSketch | None = None,
    ) -> Array:
        """Sum a kernel over this rank's tiles, each after the `rewrites`.

        Those are then cleared, unless the block is read anew for each sweep and needs them again.
        The `sketch` of the block as it was before them is appended, as further columns.
        """

        def after_rewrites(rows: Array, tile: Array, points: range) -> Array:
            sketched = sketch.of(tile, points) if sketch else None
            for rewrite in rewrites:
                rewrite(rows, tile)
            term = kernel(rows, tile)
            return term if sketched is None else np.hstack([term, sketched])

        total = self.storage.sweep(after_rewrites, flops, block, size)
        if self.storage.keeps_block:
            rewrites.clear()
        return total

    def _power_of_two_near_norm(self, block: BlockValues, rewrites: list[Rewrite]) -> float:
        def squared_norms(_: Array, tile: Array) -> Array:
            return row_norms(tile.astype(working_dtype(tile.dtype))) ** 2

        squares = self.comm.sum(self._sweep_block(squared_norms, 2 * len(block), block, rewrites))
        exponent = np.frexp(require_finite(float(np.sqrt(squares.max()))))[1]
        return 2.0 ** int(np.clip(exponent, -MAX_SINGLE_EXPONENT, MAX_SINGLE_EXPONENT))

    def _inner_products(
        self,
        block: BlockValues,
        rewrites: list[Rewrite],
        count: int,
        sketch: CountSketch | None = None,
    ) -> Array:
        """Return [rest Qᴴ, rest restᴴ], where rest is the rewritten block's first `count` rows."""
        size = self.size

        def products(rows: Array, tile: Array) -> Array:
            rest = tile[:count]
            return np.hstack([rest @ adjoint(rows[:size]), rest @ adjoint(rest)])

        flops = 2 * count * (size + count)
        return self.comm.sum(self._sweep_block(products, flops, block, rewrites, sketch=sketch))

    def _apply(
        self, plan: _Plan, block: BlockValues, rewrites: list[Rewrite], is_careful: bool
    ) -> Compression | None:
        """Make the new rows of Q, and measure the overlaps of those that may have drifted."""
        compressing = plan.rotation.size > 0
        old_size = self.size
        first = 0 if compressing else old_size
        size = first + len(plan.on_rest)
        weights = narrowed(np.hstack([plan.on_basis, plan.on_rest]), self.storage.dtype)
        is_suspect = plan.gains > self.limits.gain_unchecked
        if is_careful:
            # What a remainder still has in Q comes from Q's own error. Rows that magnify this part
            # magnify the error, which then feeds on itself from block to block.
            is_suspect |= row_norms(plan.on_basis) > MAGNIFYING_GAIN
        n_suspect = int(np.logical_or.accumulate(is_suspect).sum())

        def write_new_rows(rows: Array, tile: Array) -> Array:
            if size > first:
                _combine(weights, old_size, rows, tile, rows[first:size])
            # While the tile is in the cache, or on disk, while it is in memory.
            return rows[size - n_suspect : size] @ adjoint(rows[:size]) if n_suspect else NOTHING

        flops = 2 * (weights.size + n_suspect * size)
        overlaps = self._sweep_block(
            write_new_rows, flops, block, rewrites if size > first else [], size
        )
        self.suspect_overlaps = self.comm.sum(overlaps) if n_suspect else NOTHING
        return Compression(plan.rotation, plan.singular_values) if compressing else None


def _scale_rows(scales: Array, _: Array, tile: Array) -> None:
    tile *= scales[:, None]


def _subtract_offset(offset: complex, rows: Array, tile: Array) -> None:
    tile -= offset * rows[0]


def _subtract_projection(cross: Array, rows: Array, tile: Array) -> None:
    tile -= cross @ rows[: cross.shape[1]]


def _whiten(weights: Array, size: int, rows: Array, tile: Array) -> None:
    """Replace the tile's first rows by the nearly orthonormal ones that `weights` combine."""
    _combine(weights, size, rows, tile, tile[: len(weights)])


def _combine(weights: Array, size: int, rows: Array, tile: Array, out: Array) -> None:
    """Write weights @ [`size` rows of Q; the block's first rows] to `out`, which may be either."""
    np.matmul(weights, np.concatenate([rows[:size], tile[: weights.shape[1] - size]]), out=out)


def _largest_row_norm(products: Array) -> float:
    return float(np.sqrt(np.diagonal(products[:, -len(products) :]).real.max()))


def require_finite(norm: float) -> float:
    """Return the norm, or raise if it is NaN or too large to square."""
    if not norm < LARGEST_NORM:
        raise NotFiniteError(f"the snapshots hold NaN, infinity or values above {LARGEST_NORM:g}")
    return norm


def _factor_remainder(
    cross: Array, gram: Array, mix: Array, tolerance: float, limits: Limits
) -> tuple[Array, Array]:
    """Return L and W such that mix (rest − cross Q) = L P, with P = W (rest − cross Q).

    An eigenvalue too small to resolve is raised to the resolution. That overstates its part in
    L, so nothing above `tolerance` is dropped, and leaves its row of P short for the next sweep.
    """
    values, vectors = np.linalg.eigh(gram - cross @ adjoint(cross))
    resolution = limits.gram_resolution * np.diagonal(gram).real.max()
    lengths = np.sqrt(np.maximum(values, max(resolution, -2 * values[0], SMALLEST_NORM**2 / 4)))
    left, sizes, right = np.linalg.svd(mix @ (vectors * lengths), full_matrices=False)
    kept = sizes > tolerance
    return left[:, kept] * sizes[kept], right[kept] @ adjoint(vectors / lengths)


def _plan_update(
    coordinates: Array,
    cross: Array,
    gram: Array,
    whiten: Array,
    compress: Compressor,
    limits: Limits,
) -> _Plan:
    """Work out the product that makes the new rows of Q, and whether it is safe to trust."""
    compression = compress(coordinates)
    if compression is None:
        compression = Compression(NOTHING, NOTHING)
        on_rest, on_basis = whiten, -whiten @ cross
        # Above 1, the rows would magnify the error that Q already has.
        gain_limit, basis_gain_limit = limits.gain_exact, 1.0
    else:
        kept = adjoint(compression.kept_and_dropped()[0])
        on_rest = kept[:, cross.shape[1] :] @ whiten
        on_basis = kept[:, : cross.shape[1]] - on_rest @ cross
        gain_limit = basis_gain_limit = limits.gain_compressing
    gains = row_norms(on_rest) * np.sqrt(np.diagonal(gram).real.max())
    safe = (gains <= gain_limit).all() and row_norms(on_basis).max(initial=0) <= basis_gain_limit
    return _Plan(np.array(safe), gains, coordinates, on_basis, on_rest, *compression)
