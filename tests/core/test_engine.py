import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.core.stream.engine import VECTORS_ON_TRIAL
from tests.engines import dense_gram, engine_for, gram_in_points, hard_data, orthogonality
from tests.reference import waves


@given(hard_data(), st.none() | st.integers(1, 20), st.integers(1, 30))
def test_basis_stays_orthonormal(data, max_rank, block_size):
    engine = engine_for(data, max_rank, block_size)
    assert orthogonality(engine) < (1e-11 if max_rank is None else 1e-9)


@given(hard_data(), st.integers(1, 30), st.integers(0, 3), st.integers(0, 2**32))
def test_factor_is_the_dense_one_at_any_block_size(data, block_size, delays, seed):
    follows_previous = np.random.default_rng(seed).random(len(data)) < 0.85
    found = gram_in_points(engine_for(data, None, block_size, delays, follows_previous))
    expected = dense_gram(data, delays, follows_previous)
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


def test_a_basis_full_of_rounding_noise_stays_orthonormal():
    # The rounding of the growing phase fills the basis, and each remainder lies mostly in it.
    data = np.cos(2 * np.pi * (3 * np.arange(3000) / 3000 - 0.1 * np.arange(3000)[:, None]))
    engine, worst = engine_for(data[:0], 64, 1), 0
    for block in np.split(data, 300):
        engine.absorb(block, np.ones(10, bool))
        worst = max(worst, orthogonality(engine))
    assert worst < 1e-9
    assert np.linalg.svd(engine.factor.pod, compute_uv=False)[2] < 1e-9


def test_drift_is_mended_without_moving_the_snapshots():
    engine = engine_for(waves(50, 40, noise=0.1), None, 8)
    engine.basis.storage.rows[-1] += 1e-6 * engine.basis.storage.rows[0]
    before = gram_in_points(engine)
    engine.factor.change_basis(engine.basis.restore_orthonormality(engine.basis.overlaps(), 1e-11))
    assert orthogonality(engine) < 1e-14
    np.testing.assert_allclose(gram_in_points(engine), before, atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("offset", "dtype"), [(0, float), (101325, float), (0, np.float32)])
def test_noisy_blocks_take_two_sweeps(offset, dtype, seed, monkeypatch):
    # In single precision the weakest rows have a gain of about 13, so the second sweep measures
    # their drift. That is near the tolerance, on a side that the BLAS's rounding decides. Only
    # if it is above does a further sweep mend them.
    data = (waves(3000, 200, noise=0.1, seed=seed) + offset).astype(dtype)
    engine = engine_for(data[:150], 20, 50)
    basis, tiles, events = engine.basis, engine.basis.storage.tiles, []
    sweep, restore = tiles.sum, basis.restore_orthonormality
    tolerance, drifts = basis.limits.orthogonality_between_checks, []

    def drift(overlaps):
        return np.abs(overlaps - np.eye(basis.size)[-len(overlaps) :]).max()

    def counted_sweep(*arguments):
        events.append("sweep")
        return sweep(*arguments)

    def counted_check(overlaps, limit):
        events.append("check")
        drifts.append(drift(overlaps))
        return restore(overlaps, limit)

    monkeypatch.setattr(tiles, "sum", counted_sweep)
    monkeypatch.setattr(basis, "restore_orthonormality", counted_check)
    engine.absorb(data[150:], np.ones(50, bool))
    assert events[:2] == ["sweep", "sweep"]
    if dtype is float:
        assert events[2:] == []
    else:
        assert events[2:] == (["check", "sweep"] if drifts[0] > tolerance else ["check"])
        assert drift(basis.overlaps()[-VECTORS_ON_TRIAL:]) <= tolerance
