"""Finding and decoding a Zarr array's chunks. The library reads absent ones as fill values."""

import os
import struct
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.sources.formats.boxes import (
    BoxPart,
    UnwrittenError,
    copy_chunks,
    inflater,
    is_worth_a_thread,
    read_all,
    split_box,
    unshuffle,
)
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.zarr.metadata import REWRITE, damaged, describe_error
from sdmd_cli.sources.selection import Box, as_numpy_index

# These turn bytes into bytes, and all but shuffle need no configuration to decode.
BYTE_CODECS = ("gzip", "zlib", "zstd", "blosc", "lz4", "bz2", "crc32c", "shuffle")
BLOSC_HEADER = struct.Struct("<12xI")  # it ends with the compressed length
# A shard's index has this as both the offset and the length of a chunk that it lacks.
ABSENT = 2**64 - 1
CHECKSUM_BYTES = 4

Codecs = Sequence[dict[str, Any]]


@dataclass(frozen=True)
class PlainCodecs:
    """Codecs that are decoded here: an order of the axes, then steps from bytes to bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # in the stored byte order
    order: tuple[int, ...]  # of the axes as stored, the slowest first
    steps: tuple[Any, ...]  # of numcodecs, in the order of writing

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.order)

    @property
    def n_bytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    def decode(self, data: Any) -> Array:
        """Return a chunk's values, with the axes in the array's order, from its stored bytes."""
        for at, step in reversed(list(enumerate(self.steps))):
            knows_size = all(earlier.codec_id == "shuffle" for earlier in self.steps[:at])
            data = _undo_step(step, data, self.n_bytes if knows_size else None)
        values = np.frombuffer(data, np.uint8)
        self.require_length(len(values))
        return values.view(self.dtype).reshape(self.stored_shape).transpose(np.argsort(self.order))

    def require_length(self, length: int) -> None:
        if length != self.n_bytes:
            raise ValueError(f"a chunk has {length} bytes in place of {self.n_bytes}")


def _plain_codecs_v2(metadata: Any, dtype: np.dtype[Any]) -> PlainCodecs | None:
    """Return the codecs of a version 2 array, or None if only the library can decode them."""
    filters, shape = tuple(metadata.filters or ()), tuple(metadata.chunks)
    steps = (*filters, metadata.compressor) if metadata.compressor else filters
    if any(step.codec_id not in BYTE_CODECS for step in steps):
        return None
    order = tuple(range(len(shape)))
    return PlainCodecs(shape, dtype, order[::-1] if metadata.order == "F" else order, steps)


def _plain_codecs_v3(
    codecs: Codecs, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> PlainCodecs | None:
    """Return the codecs of a version 3 array, or None if only the library can decode them."""
    import numcodecs  # type: ignore[import-untyped, unused-ignore]

    order, rest = tuple(range(len(shape))), list(codecs)
    while rest and rest[0]["name"] == "transpose":
        order = tuple(order[axis] for axis in rest.pop(0)["configuration"]["order"])
    if not rest or rest[0]["name"] != "bytes":
        return None
    names = [codec["name"].removeprefix("numcodecs.") for codec in rest[1:]]
    # numcodecs' own checksum may stand at either end.
    if any(codec["name"] == "numcodecs.crc32c" for codec in rest):
        return None
    if not {*names} <= {*BYTE_CODECS}:
        return None
    is_big = rest[0].get("configuration", {}).get("endian") == "big"
    steps = tuple(
        numcodecs.get_codec({"id": name} | (codec["configuration"] if name == "shuffle" else {}))
        for name, codec in zip(names, rest[1:], strict=True)
    )
    return PlainCodecs(shape, dtype.newbyteorder(">" if is_big else "<"), order, steps)


def _require_whole_blosc(codec: str, data: Any) -> None:
    """Raise for a truncated Blosc chunk, as Blosc trusts its header and reads past the end."""
    if codec.removeprefix("numcodecs.") == "blosc":
        length = memoryview(data).nbytes
        if length < BLOSC_HEADER.size or length < BLOSC_HEADER.unpack_from(data)[0]:
            raise ValueError(f"a Blosc chunk ends after {length} bytes")


def _undo_step(step: Any, data: Any, size: int | None) -> Any:
    """Decode one step from bytes to bytes. `size` is that of the result, if it is known."""
    _require_whole_blosc(step.codec_id, data)
    # numcodecs unshuffles a byte at a time, and lets no other thread run meanwhile.
    if step.codec_id == "shuffle" and step.elementsize > 0:
        planes = np.frombuffer(data, np.uint8)
        if not len(planes) % step.elementsize:
            return unshuffle(planes, step.elementsize, np.empty_like(planes))
    if step.codec_id in ("gzip", "zlib") and size is not None:
        # All but one stream of the right size is left to numcodecs, which is slower.
        with suppress(Exception):  # each inflater has its own class
            if len(inflated := inflater(step.codec_id)(data, size)) == size:
                return inflated
    return step.decode(data)


def _read_bytes(file: str, stretch: range) -> Array:
    shape = (len(stretch),)
    return read_all(ContiguousArray(file, stretch.start, shape, np.dtype(np.uint8)), shape)


class _Chunk(NamedTuple):
    """One chunk that a box meets: the wanted part, where that goes, and where it is stored."""

    part: BoxPart
    out: Array
    file: str
    stretch: range | None  # of the file's bytes; None if the chunk is absent


class _ChunkLocator:
    """Finds an array's chunks: each is a file, or a stretch of a shard."""

    def __init__(self, array: Any, directory: Path) -> None:
        self._directory, self._key = directory, array.metadata.encode_chunk_key
        self._chunk, self._shard = array.chunks, array.shards
        if not self._shard:
            return
        sharding = array.metadata.codecs[0].to_dict()["configuration"]
        counts = tuple(n // m for n, m in zip(self._shard, self._chunk, strict=True))
        index = _plain_codecs_v3(sharding["index_codecs"], (*counts, 2), np.dtype(np.uint64))
        if index is None or any(step.codec_id != "crc32c" for step in index.steps):
            raise SdmdError(f"{directory} has shards with an unknown kind of index; {REWRITE}")
        self._index, self._index_is_first = index, sharding["index_location"] == "start"

    def locate(self, box: Box, out: Array) -> Iterator[_Chunk]:
        """Yield each chunk that the box meets, with its view of `out`."""
        outer = self._shard or self._chunk
        for in_file in split_box(box, outer):
            start = in_file.corner
            key = self._key(tuple(at // n for at, n in zip(start, outer, strict=True)))
            file, into = f"{self._directory}/{key}", out[in_file.target]
            size = self._file_size(file)
            if not self._shard:
                yield _Chunk(in_file, into, file, None if size is None else range(size))
                continue
            index = None if size is None else self._read_index(file, size)
            for part in split_box(in_file.box, self._chunk):
                axes = zip(part.corner, start, self._chunk, strict=True)
                at = tuple((corner - first) // n for corner, first, n in axes)
                offset, length = (ABSENT, ABSENT) if index is None else index[at].tolist()
                stretch = None if offset == ABSENT else range(offset, offset + length)
                yield _Chunk(part, into[part.target], file, stretch)

    def _file_size(self, file: str) -> int | None:
        """Return the size of a chunk's or shard's file; None if the writer left it out."""
        try:
            return os.stat(file).st_size  # noqa: PTH116
        except FileNotFoundError:
            nearest = next(p for p in (Path(file), *Path(file).parents) if os.path.lexists(p))
        # A broken link, as git-annex leaves, or a store that has gone was not left out by a writer.
        if not nearest.exists() or not nearest.is_relative_to(self._directory):
            raise SdmdError(f"{file} is behind a broken link, or its store has gone; restore it")
        return None

    def _read_index(self, file: str, size: int) -> Array:
        """Read and check a shard's index, which has the offset and length of each chunk."""
        length = self._index.n_bytes + CHECKSUM_BYTES * len(self._index.steps)
        if size < length:
            raise damaged(file, "the shard is shorter than its index")
        data = _read_bytes(
            file, range(length) if self._index_is_first else range(size - length, size)
        )
        try:
            index = self._index.decode(data)
        except (ValueError, RuntimeError) as error:
            raise damaged(file, f"the shard's index: {describe_error(error)}") from None
        offsets, lengths = index[(index != ABSENT).any(axis=-1)].T
        low, high = (length, size) if self._index_is_first else (0, size - length)
        if ((offsets < low) | (offsets > high) | (lengths > high - offsets)).any():
            raise damaged(file, "the shard's index points outside its chunks")
        return index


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
        """Take the values as `dtype`. Read absent chunks as `gap`; if that is None, refuse them."""
        self.dtype, self._array, self._gap = dtype, array, gap
        self._directory, self._locator = directory, _ChunkLocator(array, directory)
        metadata = array.metadata
        if metadata.zarr_format == 2:
            self._plain = _plain_codecs_v2(metadata, dtype)
            names = [step.codec_id for step in (*array.filters, *array.compressors)]
        else:
            steps = metadata.codecs[0].codecs if array.shards else metadata.codecs
            codecs = [step.to_dict() for step in steps]
            self._plain = _plain_codecs_v3(codecs, array.chunks, dtype)
            names = [codec["name"] for codec in codecs]
        if dtype.hasobject:  # text
            self._plain = None
        self._last_codec = names[-1] if names else ""
        is_raw = self._plain is not None and not self._plain.steps
        self._pool = pool if is_worth_a_thread(array.chunks, dtype) and not is_raw else None

    def read(self, box: Box, out: Array) -> None:
        try:
            copy_chunks(self._copy_chunk, self._locator.locate(box, out), self._pool)
        except OSError as error:
            otherwise = f"{error.filename} cannot be read: {error.strerror}; restore it"
            raise read_error(error.filename or self._directory, error, otherwise) from None

    def _copy_chunk(self, chunk: _Chunk) -> None:
        """Fill the chunk's part of the box, or raise if it is damaged, or absent and no gap."""
        part, out, file, stretch = chunk
        if stretch is not None:
            try:
                self._decode_into(out, part, file, stretch)
            except Exception as error:  # each codec has its own classes
                if isinstance(error, SdmdError) or (isinstance(error, OSError) and error.filename):
                    raise
                raise read_error(file, error, str(damaged(file, describe_error(error)))) from None
        elif self._gap is not None:
            out[...] = self._gap
        else:
            hint = "If the writer left out chunks that equal the fill value, give --accept-fill"
            raise UnwrittenError(f"is in an absent chunk ({file})", part.corner, hint)

    def _decode_into(self, out: Array, part: BoxPart, file: str, stretch: range) -> None:
        """Decode part of a stored chunk. Of a raw one, read only the bytes that are wanted."""
        plain, within = self._plain, part.within_chunk()
        if plain is None:
            _require_whole_blosc(self._last_codec, _read_bytes(file, stretch))
            values = np.asarray(self._array[as_numpy_index(part.box)])
            if self.dtype.kind in "iu":
                values = values.view(self.dtype.newbyteorder(values.dtype.byteorder))
            out[...] = values
        elif plain.steps:
            out[...] = plain.decode(_read_bytes(file, stretch))[as_numpy_index(within)]
        else:
            plain.require_length(len(stretch))
            stored = ContiguousArray(file, stretch.start, plain.stored_shape, plain.dtype)
            stored.read(tuple(within[axis] for axis in plain.order), out.transpose(plain.order))
