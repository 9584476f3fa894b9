"""Where a chunk's bytes are, if anywhere. The library does not tell: it reads fill values."""

import itertools
import os
from collections.abc import Iterator
from concurrent.futures import Executor
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.sources.formats.boxes import UnwrittenError, cells
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.zarr.codecs import plain_version_2, plain_version_3, require_whole
from sdmd_cli.sources.formats.zarr.metadata import REWRITE, damaged, describe
from sdmd_cli.sources.selection import Box, as_slice

# A shard's index has this as both the offset and the length of a chunk that it lacks.
ABSENT = 2**64 - 1
CHECKSUM_BYTES = 4

# Below this, Python's time per chunk outweighs decoding in threads.
MIN_PARALLEL_CHUNK_BYTES = 32 << 10
CHUNKS_AT_ONCE = 256


class Place(NamedTuple):
    """A stretch of a file."""

    file: str
    offset: int
    length: int

    def read(self) -> Array:
        return ContiguousArray(self.file, self.offset, (self.length,), np.dtype(np.uint8)).whole()


class Cell(NamedTuple):
    """The part of a box that lies in one chunk."""

    corner: tuple[int, ...]
    part: Box
    out: Array
    file: str
    place: Place | None


class ChunkPlaces:
    """An array's chunks: each a file, or a stretch of a shard."""

    def __init__(self, array: Any, directory: Path) -> None:
        self._directory, self._key = directory, array.metadata.encode_chunk_key
        self._chunk, self._shard = array.chunks, array.shards
        if not self._shard:
            return
        sharding = array.metadata.codecs[0].to_dict()["configuration"]
        counts = tuple(n // m for n, m in zip(self._shard, self._chunk, strict=True))
        index = plain_version_3(sharding["index_codecs"], (*counts, 2), np.dtype(np.uint64))
        if index is None or any(step.codec_id != "crc32c" for step in index.steps):
            raise SdmdError(f"{directory} has shards with an unknown kind of index; {REWRITE}")
        self._index, self._index_is_first = index, sharding["index_location"] == "start"

    def cells(self, box: Box, out: Array) -> Iterator[Cell]:
        outer = self._shard or self._chunk
        for start, share, target in cells(box, outer):
            key = self._key(tuple(at // n for at, n in zip(start, outer, strict=True)))
            file, into = f"{self._directory}/{key}", _view(out, target)
            size = self._size(file)
            if not self._shard:
                yield Cell(start, share, into, file, None if size is None else Place(file, 0, size))
                continue
            index = None if size is None else self._read_index(file, size)
            for corner, part, within in cells(share, self._chunk):
                at = tuple((c - s) // n for c, s, n in zip(corner, start, self._chunk, strict=True))
                offset, length = (ABSENT, ABSENT) if index is None else index[at].tolist()
                place = None if offset == ABSENT else Place(file, offset, length)
                yield Cell(corner, part, _view(into, within), file, place)

    def _size(self, file: str) -> int | None:
        try:
            return os.stat(file).st_size  # noqa: PTH116
        except FileNotFoundError:
            nearest = next(p for p in (Path(file), *Path(file).parents) if os.path.lexists(p))
        # A broken link, as git-annex leaves, or a store that has gone was not left out by a writer.
        if not nearest.exists() or not nearest.is_relative_to(self._directory):
            raise SdmdError(f"{file} is behind a broken link, or its store has gone; restore it")
        return None

    def _read_index(self, file: str, size: int) -> Array:
        length = self._index.n_bytes + CHECKSUM_BYTES * len(self._index.steps)
        if size < length:
            raise damaged(file, "the shard is shorter than its index")
        data = Place(file, 0 if self._index_is_first else size - length, length).read()
        try:
            index = self._index.decode(data)
        except (ValueError, RuntimeError) as error:
            raise damaged(file, f"the shard's index: {describe(error)}") from None
        offsets, lengths = index[(index != ABSENT).any(axis=-1)].T
        low, high = (length, size) if self._index_is_first else (0, size - length)
        if ((offsets < low) | (offsets > high) | (lengths > high - offsets)).any():
            raise damaged(file, "the shard's index points outside its chunks")
        return index


def _view(array: Array, slices: tuple[slice, ...]) -> Array:
    """Without axes, indexing would give a copy."""
    return array[slices] if slices else array


class ChunkedArray:
    """A Zarr array. The library decodes the chunks whose codecs are not plain."""

    def __init__(
        self,
        array: Any,
        directory: Path,
        dtype: np.dtype[Any],
        pool: Executor | None,
        gap: Array | None,
    ) -> None:
        """`dtype` is what the values are taken as. `gap` stands for absent chunks, if given."""
        self.dtype, self._array, self._gap = dtype, array, gap
        self._directory, self._places = directory, ChunkPlaces(array, directory)
        metadata = array.metadata
        if metadata.zarr_format == 2:
            self._plain = plain_version_2(metadata, dtype)
            names = [step.codec_id for step in (*array.filters, *array.compressors)]
        else:
            steps = metadata.codecs[0].codecs if array.shards else metadata.codecs
            codecs = [step.to_dict() for step in steps]
            self._plain = plain_version_3(codecs, array.chunks, dtype)
            names = [codec["name"] for codec in codecs]
        if dtype.hasobject:  # text
            self._plain = None
        self._last_codec = names[-1] if names else ""
        is_large = prod(array.chunks) * dtype.itemsize >= MIN_PARALLEL_CHUNK_BYTES
        is_raw = self._plain is not None and not self._plain.steps
        self._map = pool.map if pool and is_large and not is_raw else map

    def read(self, box: Box, out: Array) -> None:
        wanted = self._places.cells(box, out)
        try:
            while batch := list(itertools.islice(wanted, CHUNKS_AT_ONCE)):
                list(self._map(self._copy, batch))
        except OSError as error:
            otherwise = f"{error.filename} cannot be read: {error.strerror}; restore it"
            raise read_error(error.filename or self._directory, error, otherwise) from None

    def _copy(self, cell: Cell) -> None:
        if cell.place:
            try:
                self._copy_stored(cell, cell.place)
            except Exception as error:  # each codec has its own classes
                if isinstance(error, SdmdError) or (isinstance(error, OSError) and error.filename):
                    raise
                raise read_error(
                    cell.file, error, str(damaged(cell.file, describe(error)))
                ) from None
        elif self._gap is not None:
            cell.out[...] = self._gap
        else:
            hint = "If the writer left out chunks that equal the fill value, give --accept-fill"
            raise UnwrittenError(f"is in an absent chunk ({cell.file})", cell.corner, hint)

    def _copy_stored(self, cell: Cell, place: Place) -> None:
        plain = self._plain
        if plain is None:
            require_whole(self._last_codec, place.read())
            values = np.asarray(self._array[tuple(map(as_slice, cell.part))])
            if self.dtype.kind in "iu":
                values = values.view(self.dtype.newbyteorder(values.dtype.byteorder))
            cell.out[...] = values
            return
        within = [
            range(p[0] - c, p[-1] - c + 1, p.step)
            for p, c in zip(cell.part, cell.corner, strict=True)
        ]
        if plain.steps:
            cell.out[...] = plain.decode(place.read())[tuple(map(as_slice, within))]
            return
        plain.require_length(place.length)
        stored = ContiguousArray(place.file, place.offset, plain.stored_shape, plain.dtype)
        stored.read(tuple(within[axis] for axis in plain.order), cell.out.transpose(plain.order))
