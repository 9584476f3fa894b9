"""A block with far more snapshots than points. The POD is then taken in the points themselves."""

from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import (
    Array,
    adjoint,
    singular_pairs_by_gram,
    triangular_factor,
)
from sdmd_cli.core.stream.basis import SMALLEST_NORM, require_finite

# Blocks beyond this are tall ones: the usual update grows with the cube of its size.
MAX_BLOCK_SIZE = 512
MAX_POINTS = 512
MAX_TALL_BLOCK_SIZE, TALL_BLOCK_VALUES = 8192, 1 << 20
# A record has at least this many blocks, so that a checkpoint is never far behind.
FEWEST_BLOCKS = 8


def tall_block_size(n_points: int, n_snapshots: int) -> int:
    """0 if there are too many points or too few snapshots for that to pay."""
    size = min(TALL_BLOCK_VALUES // n_points, MAX_TALL_BLOCK_SIZE, n_snapshots // FEWEST_BLOCKS)
    return size if n_points <= MAX_POINTS and size > max(MAX_BLOCK_SIZE, 2 * n_points) else 0


class Pod(NamedTuple):
    """Of the snapshots so far and a block, in the points."""

    singular_values: Array
    directions: Array  # as columns
    rank: int  # of those above rounding
    is_rough: bool  # from a Gram matrix, so no direction that matters is very weak


def pod_of(earlier: Array, block: Array, norms: Array, precision: float, wanted: int | None) -> Pod:
    """`norms` are of the block's rows. Only the first `wanted` directions matter. O(b n²)."""
    largest = require_finite(float(norms.max()))
    gram = adjoint(earlier) @ earlier + adjoint(block) @ block
    if found := singular_pairs_by_gram(gram, wanted):
        singular_values, directions = found
    else:
        _, singular_values, right = np.linalg.svd(triangular_factor(np.vstack([earlier, block])))
        directions = adjoint(right)
    # For each snapshot, that is the level below which a block of the usual size drops them.
    tolerance = max(precision * largest * np.sqrt(len(block) / 64), SMALLEST_NORM)
    return Pod(
        singular_values, directions, int((singular_values > tolerance).sum()), found is not None
    )
