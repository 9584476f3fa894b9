"""HDF5's chunked and external storage, where the library reads what is missing as fill values."""

import functools
import itertools
import os
from concurrent.futures import Executor
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from h5py.h5z import FILTER_DEFLATE, FILTER_SHUFFLE

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import (
    BoxPart,
    StoredArray,
    UnwrittenError,
    copy_chunks,
    inflater,
    is_worth_a_thread,
    split_box,
    split_into_slabs,
    unshuffle,
)
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.hdf5.file import Dataset, label_of
from sdmd_cli.sources.selection import Box, as_numpy_index


class LibraryArray:
    """Any dataset, through the HDF5 library, in slabs of whole chunks."""

    def __init__(self, dataset: Dataset, dtype: np.dtype[Any]) -> None:
        self.dataset, self.dtype = dataset, dtype
        self.chunks: tuple[int, ...] = dataset.chunks or (1,) * dataset.ndim

    def read(self, box: Box, out: Array) -> None:
        if out.dtype == self.dtype == self.dataset.dtype and out.flags.c_contiguous and box:
            self.dataset.read_direct(out, as_numpy_index(box))
            return
        slabs = split_into_slabs(box, self.dataset.shape, self.chunks, self.dtype.itemsize)
        for _, part, target in slabs:
            values = np.asarray(self.dataset[as_numpy_index(part)])
            out[target] = values if values.dtype == self.dtype else values.view(self.dtype)


class ChunkIndex:
    """The chunks of a dataset that were written, by their corners."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self._count = dataset, dataset.id.get_num_chunks()
        self._grid = [range(0, n, by) for n, by in zip(dataset.shape, dataset.chunks, strict=True)]
        # A SWMR writer's index can be ahead of the shape that this reader saw.
        self.is_complete = self._count == prod(map(len, self._grid)) and not dataset.file.swmr_mode

    def __contains__(self, corner: tuple[int, ...]) -> bool:
        """Try a read into no room. Asking about the chunk walks the whole index, and can err."""
        if not self._count:  # there is no index yet, and HDF5 gives any chunk a size at random
            return False
        try:
            self._dataset.id.read_direct_chunk(corner, out=bytearray())
        except (ValueError, RuntimeError, OSError) as error:
            if "not allocated" in str(error) or "address isn't defined" in str(error):
                return False
            if not isinstance(error, ValueError):
                raise
        return True

    def corners(self) -> set[tuple[int, ...]]:
        """Return the corners of all the chunks that were written."""
        corners: set[tuple[int, ...]] = set()
        if not self._count:
            return corners
        # HDF5 2.0 lists wrong corners if the one unlimited axis is not the first.
        if self._growing_axis():
            return {corner for corner in itertools.product(*self._grid) if corner in self}
        self._dataset.id.chunk_iter(lambda chunk: corners.add(chunk.chunk_offset))
        return corners

    def is_left_out(self, corner: tuple[int, ...]) -> bool:
        """Tell whether the writer has passed this absent chunk, and is not yet to write it."""
        axis = self._growing_axis()
        return bool(self._count) and (axis is None or corner[axis] <= self._last_written)

    @functools.cached_property
    def _last_written(self) -> int:
        """Return the corner of the last written chunk along the growing axis, or -1."""
        axis, grid = self._growing_axis() or 0, self._grid
        for at in reversed(grid[axis]):
            if any(c in self for c in itertools.product(*grid[:axis], [at], *grid[axis + 1 :])):
                return at
        return -1

    def _growing_axis(self) -> int | None:
        """Return the unlimited axis, if there is just one."""
        limits = self._dataset.maxshape
        return limits.index(None) if limits.count(None) == 1 else None


class ChunkedArray(LibraryArray):
    """A chunked dataset, read only where its chunks were written. gzip is inflated in threads."""

    def __init__(
        self, dataset: Dataset, dtype: np.dtype[Any], pool: Executor | None, gap: Array | None
    ) -> None:
        """Read chunks that were left out as `gap`, or refuse them if that is None."""
        super().__init__(dataset, dtype)
        self._pool, self._gap, self._shape = pool, gap, dataset.shape
        self._filters = required_filters(dataset)
        self._index = ChunkIndex(dataset)
        self._inflates_itself = (
            self._filters in ([FILTER_DEFLATE], [FILTER_SHUFFLE, FILTER_DEFLATE])
            and is_worth_a_thread(self.chunks, dtype)
            and has_plain_layout(dataset, dtype)
        )

    def read(self, box: Box, out: Array) -> None:
        index = self._index
        if index.is_complete or all(part.corner in index for part in split_box(box, self.chunks)):
            self._read_written(box, out)
            return
        for corner, part, target in split_box(box, self.chunks):
            if corner in index:
                self._read_written(part, out[target])
            elif self._gap is not None and index.is_left_out(corner):
                out[target] = self._gap
            else:
                raise UnwrittenError("was never written", corner)

    def _read_written(self, box: Box, out: Array) -> None:
        """Read a box whose chunks all exist."""
        if self._inflates_itself:
            parts = split_box(box, self.chunks)
            copy_chunks(lambda part: self._copy_chunk(part, out[part.target]), parts, self._pool)
        else:
            super().read(box, out)

    def _copy_chunk(self, part: BoxPart, out: Array) -> None:
        """Inflate and unshuffle one chunk, and copy the wanted part of it into `out`."""
        skipped, data = self.dataset.id.read_direct_chunk(part.corner)
        applied = [code for i, code in enumerate(self._filters) if not skipped >> i & 1]
        size = prod(self.chunks) * self.dtype.itemsize
        reach = zip(part.corner, self.chunks, self._shape, strict=True)
        if len(data) == size and any(at + chunk > length for at, chunk, length in reach):
            # A chunk at the edge may be unfiltered, which only the library can tell.
            super().read(part.box, out)
            return
        if FILTER_DEFLATE in applied:
            try:
                data = inflater("zlib")(data, size)
            except Exception as error:  # each inflater has its own class
                raise OSError(f"the chunk at {part.corner} does not inflate") from error
        if len(data) != size:
            raise OSError(f"the chunk at {part.corner} has the wrong size")
        if FILTER_SHUFFLE not in applied:
            chunk = np.frombuffer(data, self.dtype).reshape(self.chunks)
        elif out.shape == self.chunks and out.dtype == self.dtype and out.flags.c_contiguous:
            unshuffle(data, self.dtype.itemsize, out)
            return
        else:
            chunk = unshuffle(data, self.dtype.itemsize, np.empty(self.chunks, self.dtype))
        out[...] = chunk[as_numpy_index(part.within_chunk())]


def has_plain_layout(dataset: Dataset, dtype: np.dtype[Any]) -> bool:
    """Tell whether the stored bytes are those of a NumPy array of `dtype`."""
    same_size = dataset.dtype.itemsize == dtype.itemsize and (dtype.names or dtype.itemsize <= 16)
    if dataset.dtype.hasobject:
        return False
    return bool(same_size and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, True))


def required_filters(dataset: Dataset) -> list[int]:
    """Return the filters' codes, or name a missing one: HDF5 says "can't open directory"."""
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
                f"{label_of(dataset)} is compressed with filter {code} "
                f"({title}), which is not loaded; {remedy}"
            )
    return [code for code, *_ in filters]


class Extent(NamedTuple):
    """A stretch of an external file that holds the next bytes of a dataset."""

    path: str
    offset: int
    size: int
    library_finds_it: bool


def extents_of(dataset: Dataset) -> list[Extent]:
    """Return the stretches of external files that the values need; more may be reserved."""
    extents, left = [], dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external or ():
        if used := min(size, left):
            path, by_library = _locate_external(dataset, os.fsdecode(name))
            extents.append(Extent(str(path), offset, used, by_library))
            left -= used
    return extents


def _locate_external(dataset: Dataset, name: str) -> tuple[Path, bool]:
    """Return an external file's path, and whether HDF5 would find it there too.

    HDF5 looks under its prefix or in the working directory, which was often the file's.
    """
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
    """Open a dataset that keeps its values in raw files, and raise if one is missing or short."""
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
