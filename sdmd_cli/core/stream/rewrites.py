"""What a sweep does to a tile of the block, in place, given that tile of Q."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array, narrowed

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
