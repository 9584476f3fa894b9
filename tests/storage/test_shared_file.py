import os
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.core.tiles import cut
from sdmd_cli.storage import shared_file

PAGE = 64


@given(st.integers(0, 99), st.integers(1, 4), st.integers(3, 90), st.integers(1, 30))
def test_no_page_has_two_writers(start, n_rows, width, piece):
    matrix = np.arange(1.0, 1 + n_rows * width).reshape(n_rows, width) / 7
    whole, writers, edges = np.zeros(start + matrix.nbytes, np.uint8), [], []
    for rank in range(3):
        own = range(width * rank // 3, width * (rank + 1) // 3)
        with Path(f"{rank}").open("wb") as file:
            file.truncate(len(whole))
            writer = shared_file.ColumnWriter(file.fileno(), PAGE if rank else None)
            for points in cut(own, piece):
                writer.write(start, width, points.start, matrix[:, points], own)
        edges += writer.set_aside
    descriptor = os.open("0", os.O_WRONLY)
    shared_file._write_edges(descriptor, memoryview(b"".join(edges)))
    os.close(descriptor)
    for rank in range(3):
        written = np.fromfile(f"{rank}", np.uint8)
        writers += set(np.flatnonzero(written) // PAGE)
        whole += written
    assert len(writers) == len(set(writers))
    assert whole[start:].tobytes() == matrix.tobytes()
