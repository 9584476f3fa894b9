"""NPZ: a zip archive of NPY files, each stored as it is or compressed."""

import contextlib
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.formats.contiguous import SCRATCH_BYTES, ContiguousArray
from sdmd_cli.sources.formats.limits import require_depth
from sdmd_cli.sources.formats.npy import Header, read_header
from sdmd_cli.sources.formats.packing import as_cf_times, time_attributes
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.tree import Group, Node, ReadContext, Variable
from sdmd_cli.sources.selection import Box

# A member's own header: 26 bytes, then the lengths of its name and of its extra field.
_LOCAL_HEADER = struct.Struct("<26xHH")
# A rank of MPI reads a few boxes of each block, and each goes on where it left off.
MAX_CURSORS = 12


class NpzReader(Reader):
    """An NPZ file. Only its members' headers are read on opening."""

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        if not head.startswith(b"PK\3\4") or len(head) < _LOCAL_HEADER.size:
            return False
        length, _ = _LOCAL_HEADER.unpack_from(head)
        return head[: _LOCAL_HEADER.size + length].endswith(b".npy")

    def __init__(self, path: str) -> None:
        super().__init__(path)
        try:
            archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, UnicodeError) as error:
            cause = "is truncated: it lacks its table of contents; write or copy it again"
            raise read_error(path, error, f"{path} {cause}") from None
        with archive, _reporting_zip_errors(path):
            arrays = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            self.root = _nest_in_groups([_Member(path, archive, each) for each in arrays], 1)

    def ref(self, name: str, variable: Variable | None = None) -> ArrayRef:
        variable = variable or self.variable(name)
        assert isinstance(variable, _Member)
        return replace(super().ref(name, variable), fortran_order=variable.layout.fortran_order)


def _nest_in_groups(members: list["_Member"], depth: int) -> Group:
    """Return the members as a tree, by the parts of their names from slash `depth` on."""
    by_key: dict[str, list[_Member]] = {}
    for member in members:
        by_key.setdefault(member.name.split("/")[depth], []).append(member)
    nodes: dict[str, Node] = {}
    for key, inside in by_key.items():
        here = [each for each in inside if each.name.count("/") == depth]
        nodes[key] = here[-1] if here else _nest_in_groups(inside, depth + 1)
    return Group(nodes)


@contextlib.contextmanager
def _reporting_zip_errors(label: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, struct.error) as error:
        cause = f"cannot be unpacked ({error}); write or copy it again"
        raise read_error(label, error, f"{label} {cause}") from None


class _Member(Variable):
    """One NPY file in the archive."""

    def __init__(self, path: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> None:
        name, self._entry, self._refusal = "/" + entry.filename.removesuffix(".npy"), entry, ""
        require_depth(path, name.count("/"))
        header = None
        with archive.open(entry) as stream:
            try:
                header = read_header(stream.read, "biufcmM")
            except SdmdError as error:
                self._refusal = str(error)
            start = stream.tell()
        if header and start + header.data_bytes > entry.file_size:
            raise SdmdError(f"{path}:{name} is truncated; write or copy it again")
        shape, fortran_order, dtype = header or Header((), False, np.dtype("u1"))
        self._stored, attributes = dtype, {}
        if dtype.kind in "mM":
            attributes, dtype = time_attributes(dtype), np.dtype("i8").newbyteorder(dtype.byteorder)
        super().__init__(path, name, shape, dtype if header else None, attributes)
        self.layout = ContiguousArray(path, start, shape, dtype, fortran_order)

    def numeric_type(self) -> np.dtype[Any]:
        if self._refusal:
            raise SdmdError(f"{self.label} {self._refusal}")
        return super().numeric_type()

    def open(self, context: ReadContext) -> StoredArray:
        return as_cf_times(self._open_bytes(), self, self._stored)

    def _open_bytes(self) -> StoredArray:
        """Return the member's values as they are stored, inflated if need be."""
        entry = self._entry
        if entry.compress_type != zipfile.ZIP_STORED:
            return _InflatedArray(self.layout, entry, self.label)
        with Path(self.path).open("rb") as file:
            file.seek(entry.header_offset)
            skipped = _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
        return replace(self.layout, offset=entry.header_offset + skipped + self.layout.offset)


class _InflatedArray:
    """A compressed member can only be read forwards; going back means starting again."""

    def __init__(self, layout: ContiguousArray, entry: zipfile.ZipInfo, label: str) -> None:
        self._layout, self._entry, self._label = layout, entry, label
        self.dtype = layout.dtype
        self._cursors: list[IO[bytes]] = []

    def read(self, box: Box, out: Array) -> None:
        with _reporting_zip_errors(self._label):
            self._layout.read_through(self._read_into, box, out)

    def _read_into(self, start: int, target: Array) -> None:
        """Fill `target` with the bytes from `start` on, from the nearest cursor before that."""
        behind = [each for each in self._cursors if each.tell() <= start]
        if behind:
            cursor = max(behind, key=lambda each: each.tell())
        else:
            with zipfile.ZipFile(self._layout.path) as archive:
                cursor = archive.open(self._entry)
            self._cursors = [*self._cursors[1 - MAX_CURSORS :], cursor]
        while cursor.tell() < start:
            self._read_some(cursor, start - cursor.tell())
        while len(target):
            data = self._read_some(cursor, len(target))
            target[: len(data)] = np.frombuffer(data, np.uint8)
            target = target[len(data) :]

    def _read_some(self, cursor: IO[bytes], count: int) -> bytes:
        if not (data := cursor.read(min(count, SCRATCH_BYTES))):
            raise EOFError("it ends too soon")
        return data
