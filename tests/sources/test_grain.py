from collections import Counter
from unittest import mock

import h5py
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sdmd_cli.sources.chunk_layout import Pieces
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.formats.boxes import split_box
from sdmd_cli.sources.formats.hdf5.storage import ChunkedArray
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.selection import parse_selection

DATA = np.arange(2.0 * 7 * 6 * 5).reshape(2, 7, 6, 5)


@settings(max_examples=30)
@given(
    st.tuples(*(st.integers(1, n) for n in DATA.shape[1:])),
    st.sampled_from([":", "1:", "::-1", "::2,1:", "3", "5:0:-2,:,1", "2:3", "1,2,3"]),
    st.integers(1, 90),
)
def test_pieces_read_each_chunk_once_if_one_fits(chunk, select, width):
    with h5py.File("a.h5", "w") as file:
        for name, values in ("u", DATA), ("v", -DATA):
            file.create_dataset(name, data=values, chunks=(1, *chunk))
    source = open_source(ReadOptions(("a.h5",), ("u", "v"), time_axis=0, select=select))
    taken = DATA[(slice(None), *parse_selection(select))].reshape(2, -1)
    found, chunk_layout = np.zeros((2, 2 * taken.shape[1])), source.chunk_layout()
    pieces = Pieces(1, width, chunk_layout).read(source, range(2), range(found.shape[1]))
    with mock.patch.object(
        ChunkedArray, "read", autospec=True, side_effect=ChunkedArray.read
    ) as read:
        for snapshots, points, values in pieces:
            found[np.ix_(snapshots, points)] += values
    calls = [call.args for call in read.call_args_list]
    reads = Counter(
        (array.dataset.name, corner)
        for array, box, _ in calls
        for corner, _, _ in split_box(box, array.chunks)
    )
    calls[0][0].dataset.file.close()
    np.testing.assert_array_equal(found, np.hstack([taken, -taken]))
    assert max(out.size for _, _, out in calls) <= width
    assert max(reads.values()) == 1 or width < chunk_layout.chunk_points
