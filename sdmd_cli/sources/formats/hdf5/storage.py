"""HDF5's chunked datasets: unwritten chunks are refused, and gzip is inflated in parallel."""

import functools
import itertools
import os
import zlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import StoredArray, UnwrittenError, cells, slabs
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.hdf5.file import Dataset, label_of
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
        for part, target in slabs(box, self.dataset.shape, self.chunks, self.dtype.itemsize):
            values = np.asarray(self.dataset[tuple(map(as_slice, part))])
            out[target] = values if values.dtype == self.dtype else values.view(self.dtype)


class ChunkedArray(LibraryArray):
    """A chunked dataset, read only where its chunks were written."""

    def __init__(
        self, dataset: Dataset, dtype: np.dtype[Any], pool: Executor | None, gap: Array | None
    ) -> None:
        """`gap` is the value of the chunks that were left out, if the file says it is missing."""
        super().__init__(dataset, dtype)
        self._pool, self._gap, self._shape = pool, gap, dataset.shape
        self._filters = required_filters(dataset)
        self._is_complete = _is_complete(dataset)
        self._inflates_itself = (
            self._filters
            in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE])
            and prod(self.chunks) * dtype.itemsize >= MIN_PARALLEL_CHUNK_BYTES
            and has_plain_layout(dataset, dtype)
        )

    def read(self, box: Box, out: Array) -> None:
        if self._is_complete or all(self._has(corner) for corner, _, _ in cells(box, self.chunks)):
            self._read_written(box, out)
            return
        for corner, part, target in cells(box, self.chunks):
            if self._has(corner):
                self._read_written(part, out[target])
            elif self._gap is None or any(
                at >= end for at, end in zip(corner, self._ends, strict=True)
            ):
                raise UnwrittenError("was never written", corner)
            else:
                out[target] = self._gap

    def _has(self, corner: tuple[int, ...]) -> bool:
        return self._has_any and _is_written(self.dataset, corner)

    @functools.cached_property
    def _has_any(self) -> bool:
        return _has_index(self.dataset)

    @functools.cached_property
    def _ends(self) -> list[int]:
        """How far the writer came. Chunks past that are not left out, but yet to be written."""
        ends, axis = list(self._shape), _growing_axis(self.dataset)
        if axis is None:
            return ends if self.dataset.id.get_num_chunks() else [0] * len(ends)
        grid, ends[axis] = _corners(self.dataset), 0
        for at in reversed(grid[axis]):
            if any(map(self._has, itertools.product(*grid[:axis], [at], *grid[axis + 1 :]))):
                ends[axis] = at + 1
                break
        return ends

    def _read_written(self, box: Box, out: Array) -> None:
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
            if chunk is None:
                LibraryArray.read(self, part, place)
            elif chunk is not place:
                place[...] = chunk[tuple(within)]

        wanted = cells(box, self.chunks)
        while batch := list(itertools.islice(wanted, 256)):
            list((self._pool.map if self._pool else map)(copy, batch))

    def _inflate(self, corner: tuple[int, ...], place: Array | None) -> Array | None:
        """The whole chunk; unshuffling puts it straight into `place`, if there is one."""
        skipped, data = self.dataset.id.read_direct_chunk(corner)
        applied = [code for i, code in enumerate(self._filters) if not skipped >> i & 1]
        itemsize = self.dtype.itemsize
        size = prod(self.chunks) * itemsize
        reach = zip(corner, self.chunks, self._shape, strict=True)
        if len(data) == size and any(at + chunk > length for at, chunk, length in reach):
            return None  # a chunk at the edge may be unfiltered, which only the library can tell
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
    same_size = dataset.dtype.itemsize == dtype.itemsize and (dtype.names or dtype.itemsize <= 16)
    if dataset.dtype.hasobject:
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
    if _is_complete(dataset):
        return None
    if not _has_index(dataset):
        return set()
    # HDF5 2.0 lists wrong corners if the one unlimited axis is not the first.
    if _growing_axis(dataset):
        return {at for at in itertools.product(*_corners(dataset)) if _is_written(dataset, at)}
    corners: set[tuple[int, ...]] = set()
    dataset.id.chunk_iter(lambda chunk: corners.add(chunk.chunk_offset))
    return corners


def _corners(dataset: Dataset) -> list[range]:
    return [range(0, n, chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True)]


def _growing_axis(dataset: Dataset) -> int | None:
    limits = dataset.maxshape
    return limits.index(None) if limits.count(None) == 1 else None


def _is_complete(dataset: Dataset) -> bool:
    # A SWMR writer's index can be ahead of the shape that this reader saw.
    if dataset.file.swmr_mode:
        return False
    return bool(dataset.id.get_num_chunks() == prod(map(len, _corners(dataset))))


def _has_index(dataset: Dataset) -> bool:
    """Before the first chunk there is none, and HDF5 then gives any chunk a size at random."""
    return bool(dataset.id.get_num_chunks())


def _is_written(dataset: Dataset, corner: tuple[int, ...]) -> bool:
    """By a read into no room. Asking for the chunk's record walks the whole index, and can err."""
    try:
        dataset.id.read_direct_chunk(corner, out=bytearray())
    except (ValueError, RuntimeError, OSError) as error:
        if "not allocated" in str(error) or "address isn't defined" in str(error):
            return False
        if not isinstance(error, ValueError):
            raise
    return True


class Extent(NamedTuple):
    """The next bytes of a dataset."""

    path: str
    offset: int
    size: int
    library_finds_it: bool


def extents_of(dataset: Dataset) -> list[Extent]:
    """Those that the values need; more may be reserved."""
    extents, left = [], dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external or ():
        if used := min(size, left):
            path, by_library = _find(dataset, os.fsdecode(name))
            extents.append(Extent(str(path), offset, used, by_library))
            left -= used
    return extents


def _find(dataset: Dataset, name: str) -> tuple[Path, bool]:
    """HDF5 looks under its prefix or in the working directory, which was often the file's."""
    folder = Path(dataset.file.filename).parent
    if prefix := os.environ.get("HDF5_EXTFILE_PREFIX"):
        return Path(prefix.replace("${ORIGIN}", str(folder)), name), True
    here, beside = Path(name), folder / name
    if not here.is_file():
        return beside, False
    if beside.is_file() and not beside.samefile(here):
        raise SdmdError(
            f"{label_of(dataset)} keeps its values in {name}, and there is one beside it and "
            "another in the working directory; set HDF5_EXTFILE_PREFIX to '${ORIGIN}' for the "
            "first, or to . for the second"
        )
    return here, True


def open_external(dataset: Dataset, dtype: np.dtype[Any]) -> StoredArray:
    extents, label = extents_of(dataset), label_of(dataset)
    for path, offset, size, _ in extents:
        if not Path(path).is_file():
            raise SdmdError(
                f"{label} keeps its values in {path}, which is missing; restore it, or set "
                "HDF5_EXTFILE_PREFIX to its folder"
            )
        if (length := Path(path).stat().st_size) < offset + size:
            raise SdmdError(
                f"{label} keeps its values in {path}, which is truncated: it has {length} of "
                f"{offset + size} bytes; write or copy it again"
            )
    if has_plain_layout(dataset, dtype):
        return _ExternalArray(dataset.file.filename, 0, dataset.shape, dtype, extents=(*extents,))
    if not all(extent.library_finds_it for extent in extents):
        raise SdmdError(
            f"{label} keeps its values in a file beside it, where HDF5 does not look; set "
            "HDF5_EXTFILE_PREFIX to '${ORIGIN}'"
        )
    return LibraryArray(dataset, dtype)


@dataclass(frozen=True)
class _ExternalArray(ContiguousArray):
    """Values in a row that runs through the extents."""

    extents: tuple[Extent, ...] = ()

    def _read_into(self, fd: int, start: int, target: Array) -> None:
        for path, offset, size, _ in self.extents:
            if start < size:
                part, target = target[: size - start], target[size - start :]
                stored = ContiguousArray(path, offset + start, part.shape, part.dtype)
                stored.read((range(len(part)),), part)
                if not len(target):
                    return
            start = max(start - size, 0)
