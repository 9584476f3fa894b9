"""HDF5's chunked datasets: unwritten chunks are refused, and gzip is inflated in parallel."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from math import prod
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import SLAB_BYTES, UnwrittenError
from sdmd_cli.sources.formats.hdf5.file import Dataset
from sdmd_cli.sources.selection import Box, as_slice

# Below this, Python's time per chunk outweighs inflating outside the library.
MIN_PARALLEL_CHUNK_BYTES = 32 << 10


class LibraryArray:
    """Any dataset, through the HDF5 library, in slabs of whole chunks."""

    def __init__(self, dataset: Dataset, dtype: np.dtype[Any]) -> None:
        self.dataset, self.dtype = dataset, dtype
        self.chunks: tuple[int, ...] = dataset.chunks or (1,) * dataset.ndim

    def read(self, box: Box, out: Array) -> None:
        if out.dtype == self.dtype == self.dataset.dtype and out.flags.c_contiguous and box:
            self.dataset.read_direct(out, tuple(map(as_slice, box)))
            return
        slab = list(self.chunks)
        for axis in reversed(range(len(slab))):
            room = max(SLAB_BYTES // (prod(slab) * self.dtype.itemsize), 1)
            slab[axis] *= min(room, -(-self.dataset.shape[axis] // slab[axis]))
        for _, part, target in _cells(box, tuple(slab)):
            values = np.asarray(self.dataset[tuple(map(as_slice, part))])
            if values.dtype.names:
                real, imaginary = values.dtype.names
                out[target] = values[real] + 1j * values[imaginary]
            else:
                out[target] = values.view(self.dtype)


class ChunkedArray(LibraryArray):
    """A chunked dataset, read only where its chunks were written."""

    def __init__(self, dataset: Dataset, dtype: np.dtype[Any], pool: Executor | None) -> None:
        super().__init__(dataset, dtype)
        self._pool = pool
        self._filters = required_filters(dataset)
        self._written = written_chunks(dataset)
        self._inflates_itself = (
            self._filters
            in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE])
            and prod(self.chunks) * dtype.itemsize >= MIN_PARALLEL_CHUNK_BYTES
            and has_plain_layout(dataset, dtype)
        )

    def read(self, box: Box, out: Array) -> None:
        if self._written is not None:
            for corner, _, _ in _cells(box, self.chunks):
                if corner not in self._written:
                    raise UnwrittenError("was never written", corner)
        if not self._inflates_itself:
            super().read(box, out)
            return

        def copy(cell: tuple[tuple[int, ...], Box, tuple[slice, ...]]) -> None:
            corner, part, target = cell
            within = [
                slice(p[0] - c, p[-1] - c + 1, p.step) for p, c in zip(part, corner, strict=True)
            ]
            place = out[target]
            fits = (place.shape, place.dtype) == (
                self.chunks,
                self.dtype,
            ) and place.flags.c_contiguous
            chunk = self._inflate(corner, place if fits else None)
            if chunk is not place:
                place[...] = chunk[tuple(within)]

        cells = _cells(box, self.chunks)
        while batch := list(itertools.islice(cells, 256)):
            list((self._pool.map if self._pool else map)(copy, batch))

    def _inflate(self, corner: tuple[int, ...], place: Array | None) -> Array:
        """The whole chunk; unshuffling puts it straight into `place`, if there is one."""
        skipped, data = self.dataset.id.read_direct_chunk(corner)
        applied = [code for i, code in enumerate(self._filters) if not skipped >> i & 1]
        itemsize = self.dtype.itemsize
        size = prod(self.chunks) * itemsize
        if h5py.h5z.FILTER_DEFLATE in applied:
            try:
                data = _inflater()(data, size)
            except Exception as error:  # each inflater has its own class
                raise OSError(f"the chunk at {corner} does not inflate") from error
        if len(data) != size:
            raise OSError(f"the chunk at {corner} has the wrong size")
        if h5py.h5z.FILTER_SHUFFLE not in applied:
            return np.frombuffer(data, self.dtype).reshape(self.chunks)
        chunk = np.empty(self.chunks, self.dtype) if place is None else place
        interleaved = chunk.reshape(-1).view(np.uint8)
        for byte, plane in enumerate(np.frombuffer(data, np.uint8).reshape(itemsize, -1)):
            interleaved[byte::itemsize] = plane
        return chunk


@functools.cache
def _inflater() -> Callable[[bytes, int], Any]:
    try:
        import deflate
    except ImportError:
        return lambda data, size: zlib.decompress(data, bufsize=size)
    return lambda data, size: deflate.zlib_decompress(data, size)


def has_plain_layout(dataset: Dataset, dtype: np.dtype[Any]) -> bool:
    """Whether the stored bytes are those of a NumPy array of `dtype`."""
    same_size = dataset.dtype.itemsize == dtype.itemsize and dtype.itemsize <= 16
    if dataset.dtype.names and dataset.dtype[0].kind != "f":
        return False
    return bool(same_size and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, True))


def required_filters(dataset: Dataset) -> list[int]:
    """The filter pipeline. HDF5 itself reports a missing filter as "can't open directory"."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i) for i in range(properties.get_nfilters())]
    for code, _, _, name in filters:
        if h5py.h5z.filter_avail(code):
            continue
        try:
            import hdf5plugin  # noqa: F401  (importing it registers the filters)

            remedy = "point HDF5_PLUGIN_PATH to its plugin, or repack the file with gzip"
        except ImportError:
            remedy = "install the filters extra: pip install 'sdmd-cli[filters]'"
        if not h5py.h5z.filter_avail(code):
            title = name.decode(errors="replace").split(";")[0]
            raise SdmdError(
                f"{dataset.file.filename}:{dataset.name} is compressed with filter {code} "
                f"({title}), which is not loaded; {remedy}"
            )
    return [code for code, *_ in filters]


def written_chunks(dataset: Dataset) -> set[tuple[int, ...]] | None:
    """The corners of the chunks that exist; None if all do."""
    counts = [-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    # A SWMR writer's index can be ahead of the shape that this reader saw.
    if not dataset.file.swmr_mode and dataset.id.get_num_chunks() == prod(counts):
        return None
    corners: set[tuple[int, ...]] = set()
    dataset.id.chunk_iter(lambda chunk: corners.add(chunk.chunk_offset))
    return corners


def _cells(
    box: Box, cell: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], Box, tuple[slice, ...]]]:
    """For each cell of a grid that the box meets: its corner, that part, and the part's place."""

    def along(positions: range, size: int) -> Iterator[tuple[int, range, slice]]:
        done = 0
        while done < len(positions):
            corner = positions[done] // size * size
            part = range(positions[done], min(corner + size, positions[-1] + 1), positions.step)
            yield corner, part, slice(done, done + len(part))
            done += len(part)

    for parts in itertools.product(*map(along, box, cell)):
        yield tuple(p[0] for p in parts), tuple(p[1] for p in parts), tuple(p[2] for p in parts)
