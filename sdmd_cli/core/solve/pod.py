"""The proper orthogonal decomposition of the history."""

from dataclasses import dataclass, replace

import numpy as np

from sdmd_cli.core.arrays import Array, adjoint, energy, triangular_factor
from sdmd_cli.core.solve.pairs import FEWEST_ROWS_AT_ONCE, Pairs
from sdmd_cli.core.solve.rank import choose_rank
from sdmd_cli.core.stream.history import History
from sdmd_cli.solving import RankRequest


@dataclass(frozen=True)
class Pod:
    """The snapshots are about offset + coefficients @ modes, in the history's basis."""

    modes: Array  # (r, k), orthonormal
    singular_values: Array  # (r,)
    coefficients: Array  # (m, r)
    offset: Array | None
    captured_energy: float


def pod_of(
    history: History, rank: RankRequest, fraction: float | None, center: bool, max_rank: int | None
) -> Pod:
    """Compute the POD, at a rank that is chosen as for DMD."""
    pairs = snapshots_as_pairs(history, center)
    return _pod_from(pairs, history, choose_rank(pairs, rank, fraction, max_rank).rank, center)


def leading_pod(history: History, count: int, center: bool) -> Pod:
    """Compute the first `count` POD modes."""
    return _pod_from(snapshots_as_pairs(history, center), history, count, center)


def _pod_from(pairs: Pairs, history: History, count: int, center: bool) -> Pod:
    """Return `count` modes, each with a phase that makes its largest coefficient positive."""
    modes, beyond = pairs.left[:, :count].T, pairs.energy_beyond()
    coefficients = (history.coordinates - pairs.x_mean) @ adjoint(modes)
    largest = coefficients[np.abs(coefficients).argmax(axis=0), np.arange(count)]
    phase = largest / np.abs(largest)
    return Pod(
        modes * phase[:, None],
        pairs.values[:count],
        coefficients / phase,
        pairs.x_mean if center else None,
        float(1 - beyond[count] / beyond[0]),
    )


def snapshots_as_pairs(history: History, center: bool) -> Pairs:
    """Return `Pairs` with every snapshot in X and an empty Y, to choose a rank for the POD."""
    z = history.coordinates
    rows = np.zeros((0, 1 + z.shape[1]), z.dtype)
    at_once = max(2 * z.shape[1], FEWEST_ROWS_AT_ONCE)
    for at in range(0, len(z), at_once):
        part = z[at : at + at_once]
        rows = triangular_factor(np.vstack([rows, np.hstack([np.ones((len(part), 1)), part])]))
    factor = replace(history.empty_factor(0), pod=z[:0], n_snapshots=len(z), n_pairs=len(z))
    factor.lost_energy = float(history.lost.sum())
    stored_energy = energy(rows[:, 1:]) + factor.lost_energy
    mean = rows[0, 1:] / rows[0, 0] if center else np.zeros_like(rows[0, 1:])
    x = (rows[1:] if center else rows)[:, 1:].T
    left, values, right = np.linalg.svd(x, full_matrices=False)
    return Pairs(factor, x, x[:0], mean, mean, len(z), stored_energy, left, values, right)
