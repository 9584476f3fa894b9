"""From a piece to the array that reads it, with few files open at a time."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.contiguous import ContiguousArray, StoredArray, UnwrittenError
from sdmd_cli.sources.formats.hdf5.chunked import ChunkedArray, LibraryArray, has_plain_layout
from sdmd_cli.sources.formats.hdf5.file import Dataset, File, open_hdf5, value_type
from sdmd_cli.sources.formats.hdf5.virtual import VirtualArray
from sdmd_cli.sources.formats.packing import Packing
from sdmd_cli.sources.formats.refs import ArrayRef
from sdmd_cli.sources.selection import Box, Index

MAX_OPEN_FILES = 8
MAX_VIRTUAL_DEPTH = 8


class Opener:
    def __init__(self, pool: Executor | None = None) -> None:
        self._pool = pool
        self._files: dict[str, File] = {}

    def open(self, ref: ArrayRef) -> tuple[StoredArray, Packing]:
        if ref.name is None:
            shape = ref.stored_shape
            array = ContiguousArray(ref.path, ref.offset, shape, ref.dtype, ref.fortran_order)
            return array, Packing()
        return self.open_dataset(self.dataset(ref.path, ref.name))

    def open_dataset(self, dataset: Dataset) -> tuple[StoredArray, Packing]:
        array = self._array(dataset, depth=0)
        return array, Packing.of(dataset, array.dtype)

    def dataset(self, path: str, name: str) -> Dataset:
        # A file closes when the last reference to it, or to one of its datasets, goes.
        self._files[path] = self._files.pop(path, None) or open_hdf5(path)
        if len(self._files) > MAX_OPEN_FILES:
            del self._files[next(iter(self._files))]
        dataset = self._files[path].get(name)
        if not isinstance(dataset, h5py.Dataset):
            raise SdmdError(f"{path} has no dataset {name}; check that it is the right file")
        return dataset

    def _array(self, dataset: Dataset, depth: int) -> StoredArray:
        dtype = numeric_type(dataset)
        if dataset.is_virtual:
            if depth > MAX_VIRTUAL_DEPTH:
                raise SdmdError(f"{dataset.file.filename}:{dataset.name} is its own source")

            def open_source(path: str, name: str) -> tuple[StoredArray, tuple[int, ...]]:
                source = self.dataset(path, name)
                return self._array(source, depth + 1), source.shape

            return VirtualArray(dataset, dtype, open_source)
        if dataset.chunks:
            return ChunkedArray(dataset, dtype, self._pool)
        if dataset.external:
            return LibraryArray(dataset, dtype)
        # Without storage, get_offset() can still return a number.
        if not dataset.id.get_storage_size():
            raise UnwrittenError("was never written")
        offset, path = dataset.id.get_offset(), dataset.file.filename
        if offset is None or not has_plain_layout(dataset, dtype) or not Path(path).is_file():
            return LibraryArray(dataset, dtype)
        return ContiguousArray(path, offset, dataset.shape, dtype)


def numeric_type(dataset: Dataset) -> np.dtype[Any]:
    dtype = value_type(dataset)
    if dtype is None:
        raise SdmdError(
            f"{dataset.file.filename}:{dataset.name} does not hold numbers; choose another dataset"
        )
    return dtype


def piece_of(dataset: Dataset, path: str, name: str) -> ArrayRef:
    return ArrayRef(path, name, dataset.shape, numeric_type(dataset))


def read_whole(array: StoredArray, packing: Packing, shape: tuple[int, ...]) -> Array:
    """A small array, such as times or coordinates."""
    values = np.empty(shape, working_dtype(array.dtype))
    if values.size:
        array.read(tuple(map(range, shape)), values)
    packing.unpack(values)
    return values


def read_index(array: StoredArray, index: Index, out: Array) -> None:
    """out[...] = array[index], where the index may have integers and descending ranges."""
    box: Box = ()
    view: list[slice | None] = []
    for axis in index:
        if isinstance(axis, int):
            box += (range(axis, axis + 1),)
            view.append(None)
        else:
            direction = slice(None, None, -1 if axis.step < 0 else 1)
            box += (axis[direction],)
            view.append(direction)
    array.read(box, out[(*view, ...)])
