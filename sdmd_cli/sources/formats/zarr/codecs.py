"""Decoding a chunk's bytes in the calling thread, where the codecs are plain enough for that."""

import functools
import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array

# These turn bytes into bytes, and need no configuration to decode.
BYTE_CODECS = ("gzip", "zlib", "zstd", "blosc", "lz4", "bz2", "crc32c")
BLOSC_HEADER = struct.Struct("<12xI")  # it ends with the compressed length

Codecs = Sequence[dict[str, Any]]


@dataclass(frozen=True)
class PlainCodecs:
    """Values in some order of the axes, and then only steps from bytes to bytes."""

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
        for at, step in reversed(list(enumerate(self.steps))):
            require_whole(step.codec_id, data)
            decoded = _unshuffled(data, step.elementsize) if step.codec_id == "shuffle" else None
            if (
                all(earlier.codec_id == "shuffle" for earlier in self.steps[:at])
                and decoded is None
            ):
                decoded = _inflated(step.codec_id, data, self.n_bytes)
            data = step.decode(data) if decoded is None else decoded
        values = np.frombuffer(data, np.uint8)
        self.require_length(len(values))
        return values.view(self.dtype).reshape(self.stored_shape).transpose(np.argsort(self.order))

    def require_length(self, length: int) -> None:
        if length != self.n_bytes:
            raise ValueError(f"a chunk has {length} bytes in place of {self.n_bytes}")


def plain_version_2(metadata: Any, dtype: np.dtype[Any]) -> PlainCodecs | None:
    filters, shape = tuple(metadata.filters or ()), tuple(metadata.chunks)
    steps = (*filters, metadata.compressor) if metadata.compressor else filters
    if any(step.codec_id not in (*BYTE_CODECS, "shuffle") for step in steps):
        return None
    order = tuple(range(len(shape)))
    return PlainCodecs(shape, dtype, order[::-1] if metadata.order == "F" else order, steps)


def plain_version_3(
    codecs: Codecs, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> PlainCodecs | None:
    import numcodecs  # type: ignore[import-untyped, unused-ignore]

    order, rest = tuple(range(len(shape))), list(codecs)
    while rest and rest[0]["name"] == "transpose":
        order = tuple(order[axis] for axis in rest.pop(0)["configuration"]["order"])
    if not rest or rest[0]["name"] != "bytes":
        return None
    names = [codec["name"].removeprefix("numcodecs.") for codec in rest[1:]]
    # numcodecs' own checksum may stand at either end.
    if not {*names} <= {*BYTE_CODECS, "shuffle"} or any(
        c["name"] == "numcodecs.crc32c" for c in rest
    ):
        return None
    is_big = rest[0].get("configuration", {}).get("endian") == "big"
    steps = tuple(
        numcodecs.get_codec({"id": name} | (codec["configuration"] if name == "shuffle" else {}))
        for name, codec in zip(names, rest[1:], strict=True)
    )
    return PlainCodecs(shape, dtype.newbyteorder(">" if is_big else "<"), order, steps)


def require_whole(codec: str, data: Any) -> None:
    """Blosc trusts its header, and would read past the end of a truncated chunk."""
    if codec.removeprefix("numcodecs.") == "blosc":
        length = memoryview(data).nbytes
        if length < BLOSC_HEADER.size or length < BLOSC_HEADER.unpack_from(data)[0]:
            raise ValueError(f"a Blosc chunk ends after {length} bytes")


def _unshuffled(data: Any, size: int) -> Array | None:
    """numcodecs does this a byte at a time, and lets no other thread run meanwhile."""
    planes = np.frombuffer(data, np.uint8)
    if size < 1 or len(planes) % size:
        return None
    interleaved = np.empty_like(planes)
    for byte, plane in enumerate(planes.reshape(size, -1)):
        interleaved[byte::size] = plane
    return interleaved


def _inflated(codec: str, data: Any, size: int) -> Any:
    """Faster than numcodecs, to which all but one stream of the right size is left."""
    if codec not in ("gzip", "zlib"):
        return None
    try:
        inflated = _inflater(codec)(data, size)
    except Exception:  # each inflater has its own class
        return None
    return inflated if len(inflated) == size else None


@functools.cache
def _inflater(codec: str) -> Callable[[Any, int], Any]:
    try:
        import deflate
    except ImportError:
        wrapper = zlib.MAX_WBITS + 16 * (codec == "gzip")
        return lambda data, size: zlib.decompress(data, wrapper, size)
    inflate = deflate.gzip_decompress if codec == "gzip" else deflate.zlib_decompress
    return lambda data, size: inflate(data, size)
