import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.sources.grain import Grain, Layers
from sdmd_cli.sources.selection import resolve_selection

SHAPE = (7, 6, 5)


@given(
    st.tuples(*(st.integers(1, n) for n in SHAPE)),
    st.sampled_from([":", "1:", "::-1", "::2,1:", "3", "5:0:-2,:,1", "2:3"]),
    st.integers(0, 40),
)
def test_pieces_cut_no_chunk_when_a_layer_fits(chunk, select, spare):
    selection = resolve_selection(select, SHAPE)
    corners = np.indices(SHAPE) // np.reshape(chunk, (3, 1, 1, 1))
    chunks = np.ravel_multi_index(corners, SHAPE)[np.ix_(*map(np.ravel, selection))].ravel()
    both = np.append(chunks, chunks + 1000)
    grain = Grain(False, (Layers.of(selection, chunk),) * 2)
    pieces = list(grain.pieces(range(len(both)), grain.thickness + spare))
    assert [point for piece in pieces for point in piece] == list(range(len(both)))
    assert max(map(len, pieces)) <= grain.thickness + spare
    assert sum(len(set(both[piece])) for piece in pieces) == len(set(both))
