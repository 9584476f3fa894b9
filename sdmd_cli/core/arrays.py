"""Array types and the few matrix helpers that the numerics share."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

# Double-precision sums over a basis lose about this much, whatever the stored type.
ARITHMETIC_PRECISION = 2.0**-46


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose; a view for real input, so that `a @ adjoint(a)` runs as syrk."""
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def energy(array: Array) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(array, array).real)


def row_norms(matrix: Array) -> Array:
    norms: Array = np.sqrt(np.vecdot(matrix, matrix).real)
    return norms


def triangular_factor(matrix: Array) -> Array:
    return np.ascontiguousarray(np.linalg.qr(matrix, mode="r"))


def widen(matrix: Array, width: int) -> Array:
    """Pad the last axis with zeros: old snapshots have no part in new directions."""
    wider = np.zeros((*matrix.shape[:-1], width), matrix.dtype)
    wider[..., : matrix.shape[-1]] = matrix
    return wider


def working_dtype(stored: DTypeLike) -> np.dtype[Any]:
    return np.dtype(np.complex128 if np.dtype(stored).kind == "c" else np.float64)


def precision_of(stored: DTypeLike) -> float:
    """The relative spacing of a stored type's values. Integers count as exact."""
    dtype: Any = np.dtype(stored)
    spacing = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0
    return max(spacing, ARITHMETIC_PRECISION)


def expand(coordinates: Array, rows: Array) -> Array:
    """The matrix product, without a complex copy of real rows. For those, a vector that is the
    conjugate of the one before it is copied: half the work, and exactly symmetric."""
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
