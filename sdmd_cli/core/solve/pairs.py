"""The snapshot matrices X and Y, as small matrices with the same inner products."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array, energy, triangular_factor
from sdmd_cli.core.stream.factor import Factor


@dataclass(frozen=True)
class Pairs:
    """X and Y in the basis, one column per row of the factor, with X = left diag(values) right."""

    factor: Factor
    x: Array
    y: Array
    x_mean: Array  # what centring took off; zero without it
    y_mean: Array
    weight: float  # the number of pairs, or with forgetting the sum of their weights
    stored_energy: float  # of X before centring, which sets the level of rounding
    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, factor: Factor, center: bool) -> Self:
        triangle = triangular_factor(factor.rows)
        in_x, in_y = slice(1, 1 + (factor.delays + 1) * factor.size), slice(1 + factor.size, None)
        stored_energy = energy(triangle[:, in_x]) + factor.lost_energy
        weight = float(abs(triangle[0, 0]) ** 2)
        means = triangle[0] / triangle[0, 0] * center
        if center:
            triangle = triangle[1:]
        x, y = triangle[:, in_x].T, triangle[:, in_y].T
        left, values, right = np.linalg.svd(x, full_matrices=False)
        return cls(
            factor, x, y, means[in_x], means[in_y], weight, stored_energy, left, values, right
        )

    def energy_beyond(self, values: Array | None = None) -> Array:
        """Entry r is the energy of X outside its r leading directions, for r = 0 … k."""
        squares = np.append((self.values if values is None else values) ** 2, 0)
        beyond: Array = np.cumsum(squares[::-1])[::-1] + self.factor.lost_energy
        return beyond
