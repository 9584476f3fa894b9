import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.core.arrays import precision_of
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.engine import Engine
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.storage import MemoryStorage
from sdmd_cli.core.team import Team
from tests.reference import waves


def engine_for(data, max_rank, block_size, delays=0, linked=None):
    n_points = data.shape[1]
    factor = Factor.empty(
        data.dtype, delays=delays, half_life=None, precision=precision_of(float), n_points=n_points
    )
    engine = Engine(Basis(MemoryStorage(n_points, data.dtype, 1), Team()), factor, max_rank)
    linked = np.ones(len(data), bool) if linked is None else linked
    for start in range(0, len(data), block_size):
        block = slice(start, start + block_size)
        engine.absorb(data[block].copy(), linked[block])
    return engine


def orthogonality(engine):
    rows = engine.basis.storage.rows
    return np.abs(rows @ rows.conj().T - np.eye(len(rows))).max(initial=0)


def gram_in_points(engine):
    """MᴴM with the rows [1, x_t, …] written in the points, which no choice of basis affects."""
    rows, copies = engine.factor.rows, engine.factor.delays + 2
    full = np.hstack(
        [rows[:, :1], rows[:, 1:] @ np.kron(np.eye(copies), engine.basis.storage.rows)]
    )
    return full.conj().T @ full


def dense_gram(data, delays, linked):
    starts = [t for t in range(len(data) - delays - 1) if linked[t + 1 : t + delays + 2].all()]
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


@given(hard_data(), st.none() | st.integers(1, 20), st.integers(1, 30))
def test_basis_stays_orthonormal(data, max_rank, block_size):
    engine = engine_for(data, max_rank, block_size)
    assert orthogonality(engine) < (1e-11 if max_rank is None else 1e-9)


@given(hard_data(), st.integers(1, 30), st.integers(0, 3), st.integers(0, 2**32))
def test_factor_is_the_dense_one_at_any_block_size(data, block_size, delays, seed):
    linked = np.random.default_rng(seed).random(len(data)) < 0.85
    found = gram_in_points(engine_for(data, None, block_size, delays, linked))
    expected = dense_gram(data, delays, linked)
    scale = np.linalg.norm(data) ** 2
    np.testing.assert_allclose(found[1:, 1:], expected[1:, 1:], rtol=0, atol=1e-12 * scale)
    assert found[0, 0].real == pytest.approx(expected[0, 0].real)


@given(hard_data(), st.integers(0, 3), st.lists(st.integers(1, 59), max_size=4))
def test_merged_stretches_are_the_whole(data, delays, cuts):
    parts = np.split(data, sorted({cut for cut in cuts if cut < len(data)}))
    merged = engine_for(data[:0], None, 1, delays)
    for index, part in enumerate(parts):
        other = engine_for(part, None, 7, delays)
        merged.merge(other.basis.storage.rows, other.factor, adjacent=index > 0)
    expected = dense_gram(data, delays, np.ones(len(data), bool))
    scale = np.linalg.norm(data) ** 2
    np.testing.assert_allclose(gram_in_points(merged)[1:, 1:], expected[1:, 1:], atol=1e-12 * scale)
    assert merged.factor.n_pairs == max(len(data) - delays - 1, 0)


@pytest.mark.parametrize("noise", [1e-2, 3e-3, 2e-3])
@pytest.mark.parametrize("block_size", [1, 4])
def test_long_record_keeps_its_size_and_its_orthogonality(noise, block_size):
    # At these noise levels the fast route works at its largest gain.
    data = waves(120, 1500 * block_size, noise=noise)
    engine, worst = engine_for(data[:0], 10, 1), 0
    for block in np.split(data, 1500):
        engine.absorb(block, np.ones(block_size, bool))
        worst = max(worst, orthogonality(engine))
    assert worst < 1e-9
    assert len(engine.factor.rows) < 2 * engine.factor.rows.shape[1]
    assert engine.basis.size == 14


def test_drift_is_mended_without_moving_the_snapshots():
    engine = engine_for(waves(50, 40, noise=0.1), None, 8)
    engine.basis.storage.rows[-1] += 1e-6 * engine.basis.storage.rows[0]
    before = gram_in_points(engine)
    engine.factor.change_basis(engine.basis.restore_orthonormality(1e-11))
    assert orthogonality(engine) < 1e-14
    np.testing.assert_allclose(gram_in_points(engine), before, atol=1e-11)


@pytest.mark.parametrize("offset", [0, 101325])
def test_noisy_blocks_take_two_sweeps(offset, monkeypatch):
    data = waves(3000, 200, noise=0.1) + offset
    engine = engine_for(data[:150], 20, 50)
    sweeps, sweep = [], engine.basis.storage.tiles.sum
    monkeypatch.setattr(
        engine.basis.storage.tiles, "sum", lambda *a, **k: sweeps.append(1) or sweep(*a, **k)
    )
    engine.absorb(data[150:], np.ones(50, bool))
    assert len(sweeps) == 2
