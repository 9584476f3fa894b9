"""A check of a MATLAB struct before SciPy loads it.

SciPy recurses without a limit, and allocates whatever a header claims. This walks the elements in
the order in which SciPy reads them, and keeps no values.
"""

import struct
import zlib
from math import prod
from typing import BinaryIO

from sdmd_cli.sources.formats.contiguous import SCRATCH_BYTES
from sdmd_cli.sources.formats.limits import BYTES_PER_ENTRY, Budget, require_shape

COMPRESSED, COMPLEX_FLAG = 15, 0x800
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_KEPT_BYTES = 256  # of an element: enough for more axes than are allowed


class StructCheck:
    """One variable, from the file's present position. `order` is its byte order."""

    def __init__(self, file: BinaryIO, order: str, label: str) -> None:
        self._file, self._order, self._label = file, order, label
        start = file.tell()
        kind, length = struct.unpack(f"{order}II", file.read(8))
        self._inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if not self._inflater:
            file.seek(start)
        self._budget = Budget(label)
        self._budget.visit(start, length // BYTES_PER_ENTRY)

    def check(self, depth: int = 0) -> None:
        """Walk one array and those in it. Raise at a limit, or EOFError if it ends too soon."""
        self._budget.spend(0, depth)
        if not self._words(self._read(8))[1]:
            return
        flags = self._words(self._read(16))[2]
        kind, count = flags & 0xFF, 1
        if kind != _OPAQUE:
            shape = self._words(self._element()[1])
            count = prod(shape)
            require_shape(self._label, shape)
        # Its name, and those of its class.
        for _ in range({_OPAQUE: 3, _OBJECT: 2}.get(kind, 1)):
            self._element()
        if kind in (_STRUCT, _OBJECT):
            name_bytes = self._words(self._element()[1])[0]
            n_inner = count * (self._element()[0] // name_bytes)
        elif kind in (_CELL, _FUNCTION, _OPAQUE):
            n_inner = count if kind == _CELL else 1
        else:
            n_parts = (3 if kind == _SPARSE else 1) + bool(flags & COMPLEX_FLAG)
            stored = sum(self._element()[0] for _ in range(n_parts))
            # SciPy makes up the characters of a text that has none.
            self._budget.spend(count if kind == _CHAR and not stored else 0)
            return
        self._budget.spend(max(count, n_inner))
        for _ in range(n_inner):
            self.check(depth + 1)

    def _element(self) -> tuple[int, bytes]:
        """Pass over an element, and return its length and its first bytes."""
        tag = self._read(8)
        kind, length = self._words(tag)
        if small := kind >> 16:  # its data are in the tag
            return small, tag[4 : 4 + small]
        return length, self._read(length + -length % 8)[:length]

    def _words(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack_from(f"{self._order}{len(data) // 4}I", data)

    def _read(self, count: int) -> bytes:
        """Pass over `count` bytes, and return the first of them."""
        kept = b""
        while count:
            data = self._read_some(min(count, SCRATCH_BYTES))
            kept, count = kept + data[: _KEPT_BYTES - len(kept)], count - len(data)
        return kept

    def _read_some(self, count: int) -> bytes:
        if inflater := self._inflater:
            packed = inflater.unconsumed_tail or self._file.read(4096)
            data = inflater.decompress(packed, count)
            is_over = not data and (inflater.eof or not packed)
        else:
            data = self._file.read(count)
            is_over = not data
        if is_over:
            raise EOFError("a struct claims more than it holds")
        return data
