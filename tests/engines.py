"""The engine alone, and data that are hard for it."""

import numpy as np
from hypothesis import strategies as st

from sdmd_cli.core.arrays import SINGLE_PRECISION, is_single, precision_of, working_dtype
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.basis_rows import MemoryRows
from sdmd_cli.core.stream.engine import Engine
from sdmd_cli.core.stream.factor import Factor


def engine_for(data, max_rank, block_size, delays=0, follows_previous=None):
    n_points = data.shape[1]
    precision = SINGLE_PRECISION if is_single(data.dtype) else precision_of(float)
    factor = Factor.empty(
        working_dtype(data.dtype),
        delays=delays,
        half_life=None,
        precision=precision,
        n_points=n_points,
    )
    engine = Engine(
        Basis(MemoryRows(range(n_points), data.dtype, 1), Communicator()), factor, max_rank
    )
    follows_previous = np.ones(len(data), bool) if follows_previous is None else follows_previous
    for start in range(0, len(data), block_size):
        block = slice(start, start + block_size)
        engine.absorb(data[block].copy(), follows_previous[block])
    return engine


def orthogonality(engine):
    rows = engine.basis.storage.rows.astype(complex)
    return np.abs(rows @ rows.conj().T - np.eye(len(rows))).max(initial=0)


def gram_in_points(engine):
    """MᴴM with the rows [1, x_t, …] written in the points, which no choice of basis affects."""
    rows, copies = engine.factor.rows, engine.factor.delays + 2
    full = np.hstack(
        [rows[:, :1], rows[:, 1:] @ np.kron(np.eye(copies), engine.basis.storage.rows)]
    )
    return full.conj().T @ full


def dense_gram(data, delays, follows_previous):
    starts = [
        t for t in range(len(data) - delays - 1) if follows_previous[t + 1 : t + delays + 2].all()
    ]
    rows = np.array([[1, *data[t : t + delays + 2].ravel()] for t in starts])
    rows = rows.reshape(len(starts), 1 + (delays + 2) * data.shape[1])
    return rows.conj().T @ rows


@st.composite
def hard_data(draw):
    """Graded, rank-deficient, offset, with zero and repeated snapshots; real or complex."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    count, n_points, rank = (draw(st.integers(1, top)) for top in (60, 40, 40))
    grading = 10.0 ** -np.linspace(0, draw(st.sampled_from([0, 3, 8, 18])), rank)
    shapes = rng.standard_normal((rank, n_points))
    if draw(st.booleans()):
        shapes = shapes + 1j * rng.standard_normal(shapes.shape)
    data = (rng.standard_normal((count, rank)) * grading) @ shapes
    data += draw(st.sampled_from([0, 0, 101325]))
    data *= draw(st.sampled_from([1, 1, 0.3, 2.0])) ** np.arange(count)[:, None]
    data[rng.integers(count)] = 0
    data[rng.integers(count)] = data[rng.integers(count)]
    return data * draw(st.sampled_from([1, 1e-30, 1e30]))
