"""Telling a PNG file that is just as sdmd wrote it from any other, such as an edited copy."""

import hashlib
import os
import struct
import zlib
from pathlib import Path

_END_BYTES = 12  # the chunk that ends every PNG file
MAX_BYTES = 1 << 28


def stamped(png: bytes, name: str) -> bytes:
    """With a text chunk that holds a digest of the image and of the file's name."""
    body, end = png[:-_END_BYTES], png[-_END_BYTES:]
    chunk = b"tEXtsdmd\0" + hashlib.sha256(os.fsencode(name) + body).hexdigest().encode()
    return (
        body
        + struct.pack(">I", len(chunk) - 4)
        + chunk
        + struct.pack(">I", zlib.crc32(chunk))
        + end
    )


def is_stamped(path: Path) -> bool:
    try:
        if not path.is_file() or path.stat().st_size > MAX_BYTES:
            return False
        data = path.read_bytes()
    except OSError:
        return False
    body = data[: -len(stamped(b"", "")) - _END_BYTES]
    return stamped(body + data[-_END_BYTES:], path.name) == data
