"""Where a chunk's bytes are, if anywhere. The library does not tell: it reads fill values."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import cells
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.zarr.codecs import plain_version_3
from sdmd_cli.sources.formats.zarr.documents import damaged
from sdmd_cli.sources.formats.zarr.library import REWRITE, describe
from sdmd_cli.sources.selection import Box

# A shard's index has this as both the offset and the length of a chunk that it lacks.
ABSENT = 2**64 - 1
CHECKSUM_BYTES = 4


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
