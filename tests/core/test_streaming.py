import numpy as np
import pytest

from sdmd_cli import SdmdError, StreamingDMD
from tests.reference import (
    batch_eigenvalues,
    coupled_masses,
    dense_dmd,
    distance,
    nearest,
    pairs_of,
    planted,
    waves,
)

TONES = (0.031, 0.062, 0.093)


def streamed(data, block_size=None, **options):
    dmd = StreamingDMD(**options)
    for start in range(0, len(data), block_size or len(data)):
        dmd.update(data[start : start + (block_size or len(data))])
    return dmd


def complex_noisy():
    return waves(60, 90, noise=0.05) + 1j * waves(60, 90, (0.11, 0.17, 0.2), noise=0.05, seed=1)


@pytest.mark.parametrize("block_size", [1, 7, 200])
@pytest.mark.parametrize(
    "data", [waves(150, 90, noise=0.05), complex_noisy()], ids=["real", "complex"]
)
def test_direct_algorithm_equals_batch_dmd(data, block_size):
    result = streamed(data, block_size, max_rank=None).solve(rank=9)
    dense = dense_dmd(*pairs_of(data), 9)
    order = nearest(dense.eigenvalues, result.eigenvalues)

    assert distance(result.eigenvalues, dense.eigenvalues) < 1e-11
    for ours, theirs in [(result.initial, dense.c_x[:, 0]), (result.final, dense.c_y[:, -1])]:
        expected = (dense.modes * theirs[:, None])[order]
        np.testing.assert_allclose(result.modes * ours[:, None], expected, atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(result.modes, axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(result.singular_values, dense.singular_values, rtol=1e-10)
    assert result.captured_energy == pytest.approx(dense.captured_energy, abs=1e-13)


@pytest.mark.parametrize("method", ["ls", "tls", "fb"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("delays", [0, 2])
@pytest.mark.parametrize("half_life", [None, 40])
def test_options_combine_as_in_a_dense_computation(method, center, delays, half_life):
    data, rank = waves(50, 137, noise=0.05), 7 - center
    dmd = streamed(data, 20, max_rank=None, delays=delays, half_life=half_life)
    expected = batch_eigenvalues(
        data, rank, delays, method=method, center=center, half_life=half_life
    )
    assert distance(dmd.solve(rank, method=method, center=center).eigenvalues, expected) < 1e-10


@pytest.mark.parametrize("method", ["ls", "tls", "fb"])
@pytest.mark.parametrize(
    "tones", [TONES, (0.1, 0.31, 0.47), (0.25, 0.1, 0.4), (0.2, 0.3, 0.2501)], ids=str
)
def test_every_method_is_exact_on_clean_data(method, tones):
    result = streamed(waves(200, 137, tones)).solve(method=method)
    assert distance(result.eigenvalues, planted(tones)) < 1e-11


def test_forward_backward_separates_opposite_eigenvalues_in_noise():
    tones = (0.25, 0.1, 0.4)
    result = streamed(waves(400, 600, tones, noise=0.1)).solve(7, method="fb")
    assert distance(result.eigenvalues, planted(tones)) < 1e-3


def test_tls_and_fb_remove_the_bias_of_noise():
    dmd = streamed(waves(10_800, 2000, TONES, amplitudes=[1, 0.3, 0.1], noise=0.5))
    weakest = np.exp(2j * np.pi * TONES[-1])
    error = {
        method: np.abs(dmd.solve(7, method=method).eigenvalues - weakest).min()
        for method in ["ls", "tls", "fb"]
    }
    assert max(error["tls"], error["fb"]) < error["ls"] / 10


def test_pairs_and_trajectories():
    first, second = waves(40, 50, noise=0.02), waves(40, 70, noise=0.02, seed=3)[13:]
    x, y = pairs_of(first, second)
    expected = dense_dmd(x, y, 7).eigenvalues
    by_pairs, by_trajectory = StreamingDMD(None), StreamingDMD(None)
    order = np.random.default_rng(0).permutation(x.shape[1])
    by_pairs.update_pairs(x.T[order], y.T[order])
    by_trajectory.update(first)
    by_trajectory.update(second, new_trajectory=True)
    for dmd in by_pairs, by_trajectory:
        assert dmd.n_pairs == x.shape[1]
        assert distance(dmd.solve(7).eigenvalues, expected) < 1e-11


@pytest.mark.parametrize("block_size", [1, 64])
def test_harmonic_1e8_below_the_strongest(block_size):
    data = waves(500, 300, TONES, amplitudes=[1, 1e-4, 1e-8])
    assert distance(streamed(data, block_size).solve().eigenvalues, planted(TONES)) < 1e-7


@pytest.mark.parametrize("block_size", [1, 50])
def test_late_tone_displaces_a_basis_full_of_signal(block_size):
    # No single block holds as much of the new tone as the old directions have gathered.
    old = tuple(0.02 * j for j in range(1, 8))
    data = waves(200, 1500, old, amplitudes=[1] * 7, noise=0.01)
    phase = 2 * np.pi * (20 * np.arange(200) / 200 - 0.3 * np.arange(500)[:, None])
    data[1000:] += 3 * np.cos(phase)
    spectrum = streamed(data, block_size, max_rank=9).spectrum(9)
    assert np.abs(spectrum.frequency - 0.3).min() < 1e-3


def test_compression_keeps_an_exact_account_of_energy():
    data = waves(300, 400, noise=0.3)
    result = streamed(data, 3, max_rank=10).solve(7)
    total = np.sum(result.singular_values[:7] ** 2) / result.captured_energy
    assert total == pytest.approx(np.sum(data[:-1] ** 2), rel=1e-11)
    assert len(result.singular_values) == 10


def test_negative_eigenvalue_is_at_the_nyquist_frequency():
    data = (-0.9) ** np.arange(40)[:, None] * np.array([1.0, 2.0, 3.0])
    (row,) = streamed(data).spectrum(dt=0.1)
    assert row.frequency == pytest.approx(5.0)
    assert row.growth_rate == pytest.approx(np.log(0.9) / 0.1)


@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e30, 1e100])
def test_scale_changes_no_eigenvalue(scale):
    data = waves(noise=0.01)
    expected = streamed(data, max_rank=20).solve().eigenvalues
    np.testing.assert_allclose(
        streamed(data * scale, max_rank=20).solve().eigenvalues, expected, atol=1e-11
    )


def test_delays_resolve_standing_waves():
    positions, omegas = coupled_masses()
    for data, delays in [(positions, 1), (positions[:, 0], 5), (positions[:, 0], 20)]:
        spectrum = streamed(data, delays=delays).spectrum(dt=0.1)
        np.testing.assert_allclose(np.sort(2 * np.pi * spectrum.frequency), omegas, atol=1e-7)


def test_half_life_follows_a_jump_in_frequency():
    phase = np.cumsum(np.where(np.arange(3000) < 1500, 0.10, 0.13))[:, None]
    data = np.cos(2 * np.pi * (np.arange(100) / 100 - phase))
    data += 0.05 * np.random.default_rng(0).standard_normal(data.shape)
    (row,) = streamed(data, max_rank=16, half_life=50).spectrum()
    assert row.frequency == pytest.approx(0.13, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"center": True}])
@pytest.mark.parametrize("delays", [0, 2])
def test_modes_rebuild_and_forecast_clean_data(options, delays):
    data = waves(40, 157).reshape(157, 5, 8)
    result = streamed(data[:137], delays=delays).solve(**options)
    offset = 0 if result.offset is None else result.offset
    for start, coefficients in [(0, result.initial), (136, result.final)]:
        powers = result.eigenvalues ** np.arange(21)[:, None]
        rebuilt = offset + np.tensordot(coefficients * powers, result.modes, 1)
        np.testing.assert_allclose(rebuilt, data[start : start + 21], atol=1e-10)


def test_phase_is_fixed_even_if_the_first_snapshot_is_zero():
    data = waves(noise=0.01)
    data[0] = 0
    results = [streamed(data, size, max_rank=None).solve(7) for size in (1, 33)]
    np.testing.assert_allclose(results[0].modes, results[1].modes, atol=1e-9)
    np.testing.assert_allclose(np.angle(results[0].final), 0, atol=1e-12)


def test_threads_change_no_bit():
    data = waves(9000, 150, noise=0.1)
    one, three = (streamed(data, max_rank=12, threads=n).solve(7) for n in (1, 3))
    np.testing.assert_array_equal(one.modes, three.modes)


def test_complex_block_after_real_ones():
    data = complex_noisy()
    data[:40] = data[:40].real
    dmd = streamed(data[:40].real, max_rank=None)
    dmd.update(data[40:])
    assert distance(dmd.solve(9).eigenvalues, batch_eigenvalues(data, 9)) < 1e-11


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (np.where(np.arange(100)[:, None] == 90, np.nan, np.ones(300)), "snapshot 90"),
        (np.full((3, 300), 1e200), "values above"),
        (np.ones((3, 299)), "shape"),
        (np.ma.masked_equal(np.eye(300), 1), "masked"),
        (np.array([["a"]]), "numbers"),
    ],
)
def test_refused_block_changes_nothing(block, message):
    data = waves()
    dmd = streamed(data)
    np.testing.assert_array_equal(data, waves())
    with pytest.raises(SdmdError, match=message):
        dmd.update(block)
    assert dmd.n_snapshots == 200
    assert distance(dmd.solve().eigenvalues, planted(TONES)) < 1e-11
