"""Any part of any stored array, against NumPy's own indexing."""

import itertools
from math import prod

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.formats import boxes, contiguous
from sdmd_cli.sources.protocol import ReadOptions
from tests.cli import modes, sdmd

NUMBERS = itertools.count()


@st.composite
def cases(draw):
    shape = tuple(draw(st.lists(st.integers(1, 7), min_size=1, max_size=4)))
    axis = draw(st.integers(0, len(shape) - 1))
    index = [
        draw(st.integers(-n, n - 1) | st.slices(n).filter(lambda s, n=n: len(range(n)[s])))
        for n in shape[:axis] + shape[axis + 1 :]
    ]
    chunks = tuple(draw(st.integers(1, n)) for n in shape)
    return shape, axis, index, chunks


def as_text(item):
    if isinstance(item, int):
        return str(item)
    return ":".join(
        "" if part is None else str(part) for part in (item.start, item.stop, item.step)
    )


@pytest.fixture(scope="module")
def small_limits():
    """So that arrays of a few values take the paths of large ones."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contiguous, "SCRATCH_BYTES", 256)
        patch.setattr(contiguous, "SKIPPABLE_BYTES", 40)
        patch.setattr(boxes, "SLAB_BYTES", 200)
        patch.setattr(boxes, "MIN_PARALLEL_CHUNK_BYTES", 0)
        yield


@pytest.mark.parametrize("storage", ["npy", "fortran", "contiguous", "chunked", "gzip", "shuffle"])
@given(
    case=cases(),
    dtype=st.sampled_from(["<f8", ">f4", "<i2", "<c16", ">c8"]),
    numbers=st.tuples(*[st.integers(1, 3)] * 4, st.integers(0, 5)),
)
def test_shares_of_blocks_are_numpy_slices(storage, small_limits, case, dtype, numbers):
    shape, axis, index, chunks = case
    step, block_size, workers, threads, window = numbers
    data = np.arange(prod(shape)).reshape(shape).astype(dtype)
    path = f"{next(NUMBERS)}.npy"
    if storage in ("npy", "fortran"):
        np.save(path, np.asfortranarray(data) if storage == "fortran" else data)
    else:
        with h5py.File(path, "w") as file:
            filters = {"compression": "gzip"} if storage in ("gzip", "shuffle") else {}
            chunks = None if storage == "contiguous" else chunks
            file.create_dataset(
                "u", data=data, chunks=chunks, shuffle=storage == "shuffle", **filters
            )
        path += ":u"
    expected = np.moveaxis(data, axis, 0)[(slice(None, None, step), *index)]
    expected = expected.reshape(len(expected), -1)

    select = ",".join(map(as_text, index)) or None
    source = open_source(ReadOptions((path,), time_axis=axis, step=step, select=select))
    found = np.full(expected.shape, -1, source.contents.dtype)
    edges = np.linspace(0, expected.shape[1], workers + 1).astype(int)
    for low, high in itertools.pairwise(edges):
        source.prepare(threads, window)
        for first in range(0, len(expected), block_size):
            block = found[first : first + block_size, low:high]
            assert source.read(range(first, first + block_size), range(low, high), block) == len(
                block
            )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("shape", "select"), [((9,), "::-1"), ((9, 2), "::-1,0")])
def test_a_flat_mask_is_turned_with_the_points(shape, select):
    np.save("a.npy", np.random.default_rng(0).random((30, *shape)))
    np.save("m.npy", np.arange(9) > 1)
    sdmd("run", "a.npy", "--select", select, "--mask", "m.npy")
    assert np.flatnonzero(np.isnan(modes("a.sdmd")["modes/field"][0])).tolist() == [7, 8]
