"""The r × r map y ≈ A x between snapshots projected on the leading POD modes of X."""

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.solve.rank import Cause, SolveError
from sdmd_cli.errors import UsageError
from sdmd_cli.solving import Method

MAX_CONDITION = 1e13  # beyond this, an inverse has fewer than three digits
REAL = 1e-9  # an eigenvalue whose imaginary part is this small beside it is real
# Squared eigenvalues closer than this may have had their eigenvectors mixed by noise.
CLOSE_SQUARES = 1e-2


def fit_map(method: Method, x: Array, y: Array) -> Array:
    """Return A with Y ≈ A X, by the given method. The rows of X are orthogonal."""
    match method:
        case Method.LEAST_SQUARES:
            # A = Y X⁺, the paper's equation (2).
            return np.asarray(y @ adjoint(x) / row_norms(x) ** 2)
        case Method.TOTAL_LEAST_SQUARES:
            return total_least_squares(x, y)
        case Method.FORWARD_BACKWARD:
            return forward_backward(x, y)
        case Method.OPTIMIZED | Method.SUBSPACE:
            raise UsageError(f"the method {method} fits no map; it needs the history")


def total_least_squares(x: Array, y: Array) -> Array:
    """Return the map whose graph is the best r-dimensional fit to [X; Y] (Dawson et al. 2016)."""
    graph = np.linalg.svd(np.vstack([x, y]), full_matrices=False)[0][:, : len(x)]
    return np.asarray(graph[len(x) :] @ _checked_inverse(graph[: len(x)], "tls"))


def forward_backward(x: Array, y: Array) -> Array:
    """Return A = (A_f A_b⁻¹)^½ (Dawson et al. 2016), each root on the side where A_f has it."""
    # With the rows of X at unit norm, weak modes keep their digits.
    scale = row_norms(x)[:, None]
    x, y = x / scale, y / scale
    forward = y @ adjoint(x)
    # A_b = X Yᴴ (Y Yᴴ)⁻¹
    square = forward @ (y @ adjoint(y)) @ _checked_inverse(adjoint(forward), "fb")
    squares, vectors = np.linalg.eig(square)
    vectors = _separate_opposites(squares, vectors.astype(complex), forward)
    inverse = np.linalg.pinv(vectors)
    guide = np.diagonal(inverse @ forward @ vectors)
    roots = np.sqrt(np.diagonal(inverse @ square @ vectors))
    roots = np.where((roots * guide.conj()).real < 0, -roots, roots)
    if x.dtype.kind == "c":
        return np.asarray(scale * ((vectors * roots) @ inverse) / scale.T)
    # A lone negative square, which only noise gives, has no real root: keep the forward value.
    lone = (np.abs(guide.imag) <= REAL * np.abs(guide)) & (np.abs(roots.imag) > np.abs(roots.real))
    roots = np.where(lone, guide, roots)
    return np.asarray(scale * ((vectors * roots) @ inverse).real / scale.T)


def _separate_opposites(squares: Array, vectors: Array, forward: Array) -> Array:
    """Split with A_f the eigenspace that λ and −λ share, as they have one square."""
    in_modes = np.linalg.pinv(vectors) @ forward @ vectors
    unseen = np.ones(len(squares), bool)
    for index, square in enumerate(squares):
        if not unseen[index]:
            continue
        cluster = np.flatnonzero(unseen & (abs(squares - square) <= CLOSE_SQUARES * abs(square)))
        unseen[cluster] = False
        values, mixing = np.linalg.eig(in_modes[np.ix_(cluster, cluster)])
        if ((values * values[0].conj()).real < 0).any():
            vectors[:, cluster] = vectors[:, cluster] @ mixing
    return vectors


def _checked_inverse(matrix: Array, method: str) -> Array:
    values = np.linalg.svd(matrix, compute_uv=False)
    if values[-1] * MAX_CONDITION <= values[0]:
        raise SolveError(Cause.SINGULAR, method=method, asked=len(matrix))
    return np.asarray(np.linalg.inv(matrix))
