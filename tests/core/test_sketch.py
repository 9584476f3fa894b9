import numpy as np
import pytest

from sdmd_cli.core.stream.sketch import CountSketch
from sdmd_cli.core.tiles import cut


def matrix_of(sketch, width):
    parts = cut(range(sketch.n_points), width)
    return np.vstack([sketch.of(np.eye(len(part)), part) for part in parts])


@pytest.mark.parametrize("size", [1, 7, 256, 3000])
def test_each_point_goes_to_one_sum_however_the_points_are_cut(size):
    sketch = CountSketch(size, 4500)
    matrix = matrix_of(sketch, 2000)
    assert (np.count_nonzero(matrix, axis=1) == 1).all() and set(matrix.sum(axis=1)) == {-1, 1}
    np.testing.assert_array_equal(matrix_of(sketch, 777), matrix)


def test_the_hash_is_that_of_released_checkpoints():
    sketched = CountSketch(8, 5000).of(np.arange(5000.0)[None], range(5000))
    assert sketched[0].tolist() == [65004, -29611, -13014, 20773, -39040, 33643, -33102, -142725]


def test_few_points_are_kept_as_they_are():
    np.testing.assert_array_equal(matrix_of(CountSketch(40, 40), 15), np.eye(40))


@pytest.mark.parametrize("width", [64, 125, 250, 256, 500, 1024, 2000])
def test_a_stripe_on_a_grid_scatters_no_more_than_under_a_free_hash(width):
    n_rows, rng = 2**18 // width, np.random.default_rng(0)
    stripes = np.zeros((200, n_rows, width))
    stripes[:, :, 9:13] = rng.standard_normal((200, n_rows, 4))
    stripes = stripes.reshape(200, -1)
    sketched = CountSketch(256, stripes.shape[1]).of(stripes, range(stripes.shape[1]))
    errors = (sketched @ sketched.T - stripes @ stripes.T) / (4 * n_rows)
    assert errors[np.triu_indices(200, 1)].std() < 1.2 / np.sqrt(256)
