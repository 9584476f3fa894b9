"""DMD with control (Proctor, Brunton and Kutz 2016): y ≈ A x + B u, with B unknown.

Regressing X and Y on the inputs first leaves the same A as regressing Y on both, and leaves X and
Y in a form to which every method, and the choice of rank, apply unchanged.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, row_norms

# Inputs that are this close to dependent, each at unit norm, count as dependent.
DEPENDENT = 1e-10


@dataclass(frozen=True)
class Forcing:
    """The inputs U, a column per row of the factor, with X ≈ on_x U and Y ≈ on_y U."""

    inputs: Array
    on_x: Array
    on_y: Array
    span: Array  # orthonormal rows that span those of U

    @classmethod
    def of(cls, inputs: Array, x: Array, y: Array) -> Self:
        norms = row_norms(inputs)
        # Centring leaves only rounding of a constant input, and that must not be scaled up.
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-13 * norms.max())
        left, values, right = np.linalg.svd(inputs * scale[:, None], full_matrices=False)
        kept = values > DEPENDENT
        inverse = adjoint(right[kept]) @ (adjoint(left[:, kept]) * scale / values[kept, None])
        return cls(inputs, x @ inverse, y @ inverse, right[kept])

    def modal(self, project: Array, eigenvalues: Array, delays: int) -> tuple[Array, Array]:
        """The gains b in c_t+1 = λ c_t + b u_t, and the matrix H in c = project x − H u.

        With delays, x holds later snapshots, on which later inputs have already acted. The fit
        gives Σ G_j u_t+j; dividing Σ G_j zʲ by z − λ leaves b, and H is the quotient.
        """
        fitted = project @ self.on_y - eigenvalues[:, None] * (project @ self.on_x)
        *earlier, gains = np.hsplit(fitted, delays + 1)
        quotient = [np.zeros_like(gains)]
        for term in reversed(earlier):
            quotient.insert(0, gains)
            gains = term + eigenvalues[:, None] * gains
        return gains, np.hstack(quotient)

    def overlap(self, x: Array, size: int, rank: int) -> float:
        """The largest correlation between a mix of the inputs and a mix of the snapshots' leading
        directions. Near 1, as under feedback, A cannot be told from B."""
        snapshots = x[:size] + self.on_x[:size] @ self.inputs
        _, values, right = np.linalg.svd(snapshots, full_matrices=False)
        leading = right[values > DEPENDENT * values[0]][: rank + len(self.span)]
        cosines = np.linalg.svd(leading @ adjoint(self.span), compute_uv=False)
        return float(cosines.max(initial=0))
