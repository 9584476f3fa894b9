"""Array types and the few matrix helpers that the numerics share."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

# Double-precision sums over a basis lose about this much, whatever the stored type.
ARITHMETIC_PRECISION = 2.0**-46
SINGLE_PRECISION = 2.0**-21  # likewise, with the basis and the blocks in single precision
# Through a Gram matrix, a singular value this far below the largest keeps ten digits.
GRAM_RANGE = 1e3
SMALLEST_SQUARE = 1e-280  # below this, a sum of squares has lost terms to underflow


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose; if real, a view, so that `a @ adjoint(a)` runs as syrk."""
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def energy(array: Array) -> float:
    """Return the sum of squared magnitudes."""
    return float(np.vdot(array, array).real)


def row_norms(matrix: Array) -> Array:
    norms: Array = np.sqrt(np.vecdot(matrix, matrix).real)
    return norms


def triangular_factor(matrix: Array) -> Array:
    """Return R of the matrix's QR decomposition."""
    return np.ascontiguousarray(np.linalg.qr(matrix, mode="r"))


def svd_from_gram(
    gram: Array, count: int | None = None, reach: float = GRAM_RANGE
) -> tuple[Array, Array] | None:
    """Return M's singular values and right singular vectors (columns) from MᴴM, in half the time of
    an SVD; or None if the first `count` values span more than the factor `reach`."""
    squares, vectors = np.linalg.eigh(gram)
    if not squares[::-1][:count][-1] * reach**2 > squares[-1] > SMALLEST_SQUARE:
        return None
    return np.sqrt(np.maximum(squares[::-1], 0)), np.ascontiguousarray(vectors[:, ::-1])


def widen(matrix: Array, width: int) -> Array:
    """Pad the last axis with zeros: old snapshots have no part in new basis vectors."""
    wider = np.zeros((*matrix.shape[:-1], width), matrix.dtype)
    wider[..., : matrix.shape[-1]] = matrix
    return wider


def working_dtype(stored: DTypeLike, precision: str = "double") -> np.dtype[Any]:
    """Return the real or complex floating type in which values of a stored type are computed."""
    size = 4 if precision == "single" else 8
    return np.dtype(f"c{2 * size}" if np.dtype(stored).kind == "c" else f"f{size}")


def is_monotonic(values: Array) -> bool:
    """Return whether the values strictly rise, or strictly fall."""
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def is_single(dtype: DTypeLike) -> bool:
    return np.dtype(dtype).char in "fF"


def narrowed(matrix: Array, like: DTypeLike) -> Array:
    """Cast a matrix to single precision if `like` is, so that products with tiles stay in it."""
    return matrix.astype(working_dtype(matrix.dtype, "single")) if is_single(like) else matrix


def precision_of(stored: DTypeLike) -> float:
    """Return the relative spacing of a stored type's values. Integers count as exact."""
    dtype: Any = np.dtype(stored)
    spacing = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0
    return max(spacing, ARITHMETIC_PRECISION)


def expand(coordinates: Array, rows: Array) -> Array:
    """Return coordinates @ rows, without a complex copy of real rows. For those, a vector that is
    the conjugate of the one before it is copied: half the work, and exactly symmetric."""
    if coordinates.dtype.kind != "c" or rows.dtype.kind == "c":
        return np.asarray(coordinates @ rows)
    is_partner = np.zeros(len(coordinates), bool)
    for row in range(1, len(coordinates)):
        is_conjugate = np.array_equal(coordinates[row], coordinates[row - 1].conj())
        is_partner[row] = is_conjugate and not is_partner[row - 1]
    leaders = coordinates[~is_partner]
    real, imaginary = np.split(np.vstack([leaders.real, leaders.imag]) @ rows, 2)
    product = np.empty((len(coordinates), rows.shape[1]), np.complex128)
    for row, leader in enumerate(np.cumsum(~is_partner) - 1):
        product[row].real = real[leader]
        np.multiply(imaginary[leader], -1 if is_partner[row] else 1, out=product[row].imag)
    return product
