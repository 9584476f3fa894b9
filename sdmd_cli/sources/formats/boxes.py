"""Reading a box (a hyperslab) of a stored array in any format, at once or chunk by chunk."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.selection import Box, Index, as_numpy_index, as_slice

# What a reader may hold beside the box that it fills; the memory plan allows for it.
SLAB_BYTES = 4 << 20
# Below this, Python's time per chunk outweighs decoding in threads.
MIN_PARALLEL_CHUNK_BYTES = 32 << 10
CHUNKS_AT_ONCE = 256  # queued for the threads, as a box may meet millions


class StoredArray(Protocol):
    """An array that is open for reading. It gives the values as stored, still packed."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, box: Box, out: Array) -> None:
        """Copy a box of ascending ranges into `out`, which may have any strides and wider type."""


class UnwrittenError(SdmdError):
    """Part of an array has no data, and its library would hand out fill values in its place."""

    def __init__(self, cause: str, corner: tuple[int, ...] | None = None, hint: str = "") -> None:
        """Keep the first missing position, and a `hint` at a way out that only this format has."""
        super().__init__(cause)
        self.corner, self.hint = corner, hint


@dataclass(frozen=True)
class LoadedArray:
    """An array whose values are in memory."""

    values: Array
    dtype: np.dtype[Any]

    def read(self, box: Box, out: Array) -> None:
        out[...] = self.values[as_numpy_index(box)]


@dataclass(frozen=True)
class ConvertedArray:
    """Another array's values, passed through a function that needs their stored type."""

    stored: StoredArray
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None
    dtype: np.dtype[Any]
    convert: Callable[[Array], Array]
    added_axes: tuple[int, ...] = ()  # that `convert` appends to `shape`

    def read(self, box: Box, out: Array) -> None:
        ndim = len(self.shape)
        size = self.stored.dtype.itemsize + 2 * prod(self.added_axes) * self.dtype.itemsize
        along_added: Any = (..., *map(as_slice, box[ndim:]))
        for _, part, target in split_into_slabs(box[:ndim], self.shape, self.chunks, size):
            values = np.empty([len(axis) for axis in part], self.stored.dtype)
            self.stored.read(part, values)
            out[target] = self.convert(values)[along_added]


def read_all(
    array: StoredArray, shape: tuple[int, ...], dtype: np.dtype[Any] | None = None
) -> Array:
    """Return all the values of an array of this shape, in `dtype` or else in its own type."""
    values = np.empty(shape, array.dtype if dtype is None else dtype)
    if values.size:
        array.read(tuple(map(range, shape)), values)
    return values


def read_index(array: StoredArray, index: Index, out: Array) -> None:
    """Set out[...] = array[index], where the index may have integers and descending ranges."""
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


class BoxPart(NamedTuple):
    """The part of a box that lies in one chunk."""

    corner: tuple[int, ...]  # of the chunk
    box: Box
    target: tuple[Any, ...]  # indexes the whole box's values, and always gives a view

    def within_chunk(self) -> Box:
        """Return the part's positions, counted from the chunk's corner."""
        pairs = zip(self.box, self.corner, strict=True)
        return tuple(range(axis.start - at, axis.stop - at, axis.step) for axis, at in pairs)


def split_box(box: Box, chunk: tuple[int, ...]) -> Iterator[BoxPart]:
    """Yield the box's part in each chunk that it meets, given the chunks' shape."""

    def split_axis(positions: range, size: int) -> Iterator[tuple[int, range, slice]]:
        done = 0
        while done < len(positions):
            corner = positions[done] // size * size
            part = range(positions[done], min(corner + size, positions[-1] + 1), positions.step)
            yield corner, part, slice(done, done + len(part))
            done += len(part)

    for axes in itertools.product(*map(split_axis, box, chunk)):
        corner, part, target = zip(*axes, strict=True) if axes else ((), (), ())
        yield BoxPart(corner, part, (*target, ...))


def split_into_slabs(
    box: Box, shape: tuple[int, ...], chunks: tuple[int, ...] | None, itemsize: int
) -> Iterator[BoxPart]:
    """Yield the box in parts of whole chunks that fit SLAB_BYTES."""
    slab = list(chunks or (1,) * len(shape))
    for axis in reversed(range(len(slab))):
        room = max(SLAB_BYTES // (prod(slab) * itemsize), 1)
        slab[axis] *= min(room, -(-shape[axis] // slab[axis]))
    return split_box(box, tuple(slab))


def is_worth_a_thread(chunk: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    return prod(chunk) * dtype.itemsize >= MIN_PARALLEL_CHUNK_BYTES


def copy_chunks(copy: Callable[[Any], None], chunks: Iterator[Any], pool: Executor | None) -> None:
    """Call `copy` with each chunk, in the pool's threads if there is one."""
    while batch := list(itertools.islice(chunks, CHUNKS_AT_ONCE)):
        list((pool.map if pool else map)(copy, batch))


@functools.cache
def inflater(codec: str) -> Callable[[Any, int], Any]:
    """Return the fastest function that inflates "gzip" or "zlib" data to a known size."""
    try:
        import deflate
    except ImportError:
        wrapper = zlib.MAX_WBITS + 16 if codec == "gzip" else zlib.MAX_WBITS
        return lambda data, size: zlib.decompress(data, wrapper, size)
    inflate = deflate.gzip_decompress if codec == "gzip" else deflate.zlib_decompress
    return lambda data, size: inflate(data, size)


def unshuffle(data: Any, itemsize: int, out: Array) -> Array:
    """Undo the byte shuffle of `data` into the contiguous `out`, and return that."""
    interleaved = out.reshape(-1).view(np.uint8)
    for byte, plane in enumerate(np.frombuffer(data, np.uint8).reshape(itemsize, -1)):
        interleaved[byte::itemsize] = plane
    return out
