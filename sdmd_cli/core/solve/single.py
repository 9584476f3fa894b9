"""Whether single precision has cost a record any of its structure."""

import numpy as np

from sdmd_cli.core.arrays import SINGLE_PRECISION, Array, energy
from sdmd_cli.core.stream.factor import Factor

SAMPLED_SNAPSHOTS = 48
# Within this factor of a level of rounding, a direction cannot be told from it.
MARGIN = 30


def reaches_rounding(factor: Factor, max_rank: int | None) -> bool:
    """If not, noise or compression ends the directions well before single precision does."""
    singular_values = np.linalg.svdvals(factor.pod)[:max_rank]
    most = min(max_rank or factor.n_points, factor.n_points, factor.n_snapshots)
    snapshot = np.sqrt(energy(factor.pod) / max(factor.n_snapshots, 1))
    return len(singular_values) < most or bool(
        singular_values[-1] < MARGIN * SINGLE_PRECISION * snapshot
    )


def has_nothing_below(root: Array, precision: float) -> bool:
    """Whether some snapshots in double precision, given as a square root of their Gram matrix,
    have their rank well above single's rounding, and only that of `precision` below."""
    values = np.linalg.svdvals(root)
    weak = values[values <= MARGIN * SINGLE_PRECISION * values.max(initial=0)]
    is_whole = root.shape[0] < root.shape[1]  # there are no more directions than these
    if not len(weak):
        return bool(is_whole)
    return bool(weak[0] <= max(precision, MARGIN * 1e-13) * values[0])


def loss_text(way: str) -> str:
    return (
        f"single precision loses what is below about {SINGLE_PRECISION:.0e} of a snapshot's norm, "
        f"its mean included, and these data go on below that; for weak modes, {way}"
    )
