import numpy as np
import pytest

from sdmd_cli import SdmdError, StreamingDMD
from tests.reference import distance, waves

FIVE = tuple(0.0173 * j for j in range(1, 6))


def solved(data, max_rank=64, **options):
    dmd = StreamingDMD(max_rank)
    dmd.update(data)
    return dmd.solve(**options)


@pytest.mark.parametrize("shape", [(2000, 400), (60, 1500), (300, 300)], ids=str)
@pytest.mark.parametrize("max_rank", [16, 64, None])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("noise", "offset"), [(0, 0), (0.05, 0), (0.05, 101325), (0, 101325)])
def test_mean_and_five_harmonics_have_eleven_directions(shape, max_rank, dtype, noise, offset):
    data = (waves(*shape, FIVE, noise=noise) + offset).astype(dtype)
    assert solved(data, max_rank).rank == 11


def test_rounding_of_single_precision_arithmetic_is_not_signal():
    phase = np.linspace(0, 6.28, 1000, dtype="f4") - 0.11 * np.arange(500, dtype="f4")[:, None]
    assert solved(1 + sum(0.6**j * np.cos(j * phase) for j in range(1, 6))).rank == 11


def test_small_linear_system_keeps_both_eigenvalues():
    matrix = np.array([[0.9, 0.1], [0, 0.8]])
    for count in 3, 4, 30, 5000:
        data = np.array([np.linalg.matrix_power(matrix, t) @ [1, 1.5] for t in range(count)])
        assert distance(solved(data).eigenvalues, [0.9, 0.8]) < 1e-11


def test_noisy_probes_whose_space_is_full_of_signal():
    data = waves(11, 2000, FIVE, amplitudes=[1] * 5, noise=0.01)
    assert solved(data).rank == 11


def test_constant_points_are_not_a_noise_floor():
    data = waves(40, 1000, noise=0.05)
    data[:, :3] = 0
    assert solved(data).rank == 7


def test_discarded_signal_halves_the_rank():
    tones = tuple(0.021 * j for j in range(1, 21))
    assert solved(waves(500, 600, tones, amplitudes=[0.9**j for j in range(20)]), 16).rank == 8


def test_energy_picks_the_fewest_directions_that_reach_it():
    data = waves(noise=0.1)
    squares = np.linalg.svd(data[:-1], compute_uv=False) ** 2
    expected = np.searchsorted(np.cumsum(squares) / squares.sum(), 0.97) + 1
    assert solved(data, None, energy=0.97).rank == expected


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (waves(), {"rank": 8}, "only 7 POD modes"),
        (waves(noise=0.1), {"rank": 65}, "--max-rank 64"),
        (np.zeros((10, 4)), {}, "all zeros"),
        (np.ones((10, 4)), {"center": True}, "do not vary"),
        (np.ones((1, 4)), {}, "at least two"),
        (np.eye(6)[:, :5], {"method": "fb"}, "--method ls"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(SdmdError, match=message):
        solved(data, **options)
