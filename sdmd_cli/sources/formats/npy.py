"""NPY headers, and the arrays in an NPY file."""

import functools
import io
import os
import warnings
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.errors import SdmdError, UsageError, read_error
from sdmd_cli.sources.formats.contiguous import BinaryReader
from sdmd_cli.sources.formats.limits import MAX_VALUES, LimitError
from sdmd_cli.sources.formats.reader import ArrayRef, StoredField

MAGIC = b"\x93NUMPY"
MAX_HEADER_BYTES = 10_000  # NumPy's own limit


class TruncatedError(SdmdError):
    """The bytes end inside an array."""


class Header(NamedTuple):
    """What an NPY header says of the values after it."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]

    @property
    def data_bytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize


def read_header(read: Callable[[int], bytes], kinds: str = "biufc") -> Header | None:
    """Read the next header, or return None at the end. Refuse types not of NumPy's `kinds`."""

    def read_exactly(count: int) -> bytes:
        if len(data := read(count)) < count:
            raise TruncatedError("ends inside an NPY header")
        return data

    if not (first := read(1)):
        return None
    if first != MAGIC[:1] or first + read_exactly(len(MAGIC) - 1) != MAGIC:
        raise SdmdError("is not NPY data")
    major = read_exactly(2)[0]
    if major not in (1, 2, 3):
        raise SdmdError(f"has the unknown NPY version {major}")
    length = int.from_bytes(read_exactly(2 if major == 1 else 4), "little")
    if length > MAX_HEADER_BYTES:
        raise SdmdError(f"has an NPY header of {length} bytes; the limit is {MAX_HEADER_BYTES}")
    return _parse_header(read_exactly(length), kinds)


@functools.lru_cache(maxsize=16)
def _parse_header(text: bytes, kinds: str) -> Header:
    try:
        with warnings.catch_warnings(action="ignore"):
            stream = io.BytesIO(len(text).to_bytes(4, "little") + text)
            header = Header(*np.lib.format.read_array_header_2_0(stream))
    except Exception as error:  # NumPy lets the tokenizer's and the parser's errors through
        raise SdmdError("has a damaged NPY header") from error
    if header.dtype.hasobject:
        raise SdmdError(
            "holds Python objects (a pickle), which are never loaded; save a numeric array"
        )
    if header.dtype.kind not in kinds:
        raise SdmdError(f"holds values of type {header.dtype}, not numbers; save a numeric array")
    if min(header.shape, default=0) < 0 or max((prod(header.shape), *header.shape)) > MAX_VALUES:
        raise SdmdError(f"has a damaged NPY header, with the shape {header.shape!s:.200}")
    return header._replace(shape=tuple(map(int, header.shape)))


class NpyReader(BinaryReader):
    """An NPY file: one field, in one array or in several."""

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return head.startswith(MAGIC)

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField]:
        if wanted:
            raise UsageError(f"{self.path} is an NPY file, which has no datasets; drop --dataset")
        try:
            return [StoredField("field", _list_arrays(self.path))]
        except OSError as error:
            raise read_error(self.path, error) from None

    @staticmethod
    def looks_finished(path: str) -> bool:
        """Tell whether the last value is not 0: a memory map has its full size from the start."""
        last = _list_arrays(path)[-1]
        with Path(path).open("rb") as file:
            file.seek(-last.dtype.itemsize, os.SEEK_END)
            return any(file.read())


def _list_arrays(path: str) -> list[ArrayRef]:
    """Return every array in the file: repeated `np.save` on one open file writes several."""
    refs: list[ArrayRef] = []
    with Path(path).open("rb", buffering=512) as file:
        size = os.fstat(file.fileno()).st_size
        try:
            while header := read_header(file.read):
                offset = file.tell()
                if offset + header.data_bytes > size:
                    raise TruncatedError(f"has {size} of its {offset + header.data_bytes} bytes")
                shape, fortran_order, dtype = header
                refs.append(ArrayRef(NpyReader, path, "", shape, dtype, offset, fortran_order))
                file.seek(header.data_bytes, os.SEEK_CUR)
        except TruncatedError as error:
            raise SdmdError(f"{path} is truncated: it {error}; write or copy it again") from None
        except LimitError:
            raise
        except SdmdError as error:
            where = f", after its first {len(refs)} arrays," if refs else ""
            raise SdmdError(f"{path}{where} {error}") from None
    return refs
