"""Reading a box chunk by chunk, so that none is absent unnoticed and few are in memory."""

import itertools
from concurrent.futures import Executor
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.sources.formats.boxes import UnwrittenError
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.zarr.codecs import plain_version_2, plain_version_3, require_whole
from sdmd_cli.sources.formats.zarr.documents import damaged
from sdmd_cli.sources.formats.zarr.library import describe
from sdmd_cli.sources.formats.zarr.places import Cell, ChunkPlaces, Place
from sdmd_cli.sources.selection import Box, as_slice

# Below this, Python's time per chunk outweighs decoding in threads.
MIN_PARALLEL_CHUNK_BYTES = 32 << 10
CHUNKS_AT_ONCE = 256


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
