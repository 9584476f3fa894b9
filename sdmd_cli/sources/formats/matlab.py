"""MATLAB's files of versions 5 to 7. Axes are reversed, as HDF5 shows those of version 7.3."""

import functools
import io
import os
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.formats.boxes import LoadedArray
from sdmd_cli.sources.formats.contiguous import SCRATCH_BYTES
from sdmd_cli.sources.formats.limits import BYTES_PER_ENTRY, Budget, require_shape
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Group, Node, ReadContext, Variable

HEADER_BYTES = 128
NUMERIC_CLASSES = range(6, 16)
TYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
# A struct has to be loaded to see its fields. A larger one is, only if one of them is named.
MAX_STRUCT_BYTES = 32 << 20

COMPRESSED, COMPLEX_FLAG = 15, 0x800
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_START_BYTES = 1024  # of a variable: enough to inflate its flags
_KEPT_BYTES = 256  # of an element: enough for more axes than are allowed


class _Element(NamedTuple):
    """What `whosmat` does not tell of a variable."""

    is_complex: bool
    nbytes: int  # once inflated
    has_members: bool
    start: int
    order: str


class MatlabReader(Reader):
    """A MAT file. SciPy loads a variable whole, once it is opened."""

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return head[124:HEADER_BYTES] in (b"\0\1IM", b"\1\0MI") or head.startswith(b"MATLAB 5")

    def __init__(self, path: str) -> None:
        from scipy.io import whosmat

        super().__init__(path)
        with Path(path).open("rb") as file:
            elements = list(_scan_variables(file, path))
        members: dict[str, Node] = {}
        listed = _call_scipy(path, lambda: whosmat(path, appendmat=False, chars_as_strings=False))
        for (name, shape, kind), element in zip(listed, elements, strict=True):
            dtype = np.dtype(TYPES[kind]) if kind in TYPES else None
            if dtype is not None and element.is_complex:
                dtype = np.result_type(dtype, np.complex64)
            # The parts of a complex array are read first, and put together then.
            held = 2 * element.nbytes if element.is_complex else element.nbytes
            if name in members:  # SciPy loads the first
                continue
            load = functools.partial(_load, path, name, element)
            members[name] = _Variable(path, f"/{name}", shape, kind, dtype, load, held)
        self.root = _Root(members)


def _scan_variables(file: BinaryIO, path: str) -> Iterator[_Element]:
    """Yield where each variable is and how large, and raise if the file ends inside one."""
    size, position = os.fstat(file.fileno()).st_size, HEADER_BYTES
    order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
    while position != size:
        file.seek(position)
        start = file.read(_START_BYTES)
        kind, length = struct.unpack_from(f"{order}II", start.ljust(8, b"\xff"))
        end = position + 8 + length
        if end > size:
            raise SdmdError(
                f"{path} is truncated: it ends inside a variable; write or copy it again"
            )
        try:
            if kind == COMPRESSED:
                start = zlib.decompressobj().decompress(start[8:], 20)
            _, nbytes, _, _, flags = struct.unpack_from(f"{order}5I", start)
        except (zlib.error, struct.error) as error:
            raise read_error(path, error) from None
        has_members = flags & 0xFF not in NUMERIC_CLASSES
        yield _Element(bool(flags & COMPLEX_FLAG), nbytes, has_members, position, order)
        position = end


def _load(path: str, name: str, element: _Element) -> Array:
    """Load one variable whole. A struct or cell array is first checked against the limits."""
    from scipy.io import loadmat

    if element.has_members:
        with Path(path).open("rb") as file:
            file.seek(element.start)
            _call_scipy(path, lambda: StructCheck(file, element.order, f"{path}:/{name}").check())
    options = {"appendmat": False, "chars_as_strings": False, "variable_names": [name]}
    values: Array = _call_scipy(path, lambda: loadmat(path, **options)[name])
    return values


def _call_scipy(path: str, call: Callable[[], Any]) -> Any:
    """Return the call's result; report its failure, or warning, as an unreadable file."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Unreadable variable")
        try:
            return call()
        except (MemoryError, SdmdError):
            raise
        except Exception as error:  # it has no class of its own for most
            raise read_error(path, error) from None


class _Variable(Variable):
    def __init__(
        self,
        path: str,
        name: str,
        shape: tuple[int, ...],
        kind: str,
        dtype: np.dtype[Any] | None,
        load: Callable[[], Array],
        held: int,
    ) -> None:
        super().__init__(path, name, tuple(reversed(shape)), dtype, {"MATLAB_class": kind})
        self._kind, self._load, self._held = kind, load, held

    def open(self, context: ReadContext) -> LoadedArray:
        return LoadedArray(self.values(), self.numeric_type())

    def values(self) -> Array:
        """Load the values, in the smallest type that holds them if they are whole numbers."""
        return self._load().T

    def held_bytes(self) -> int:
        return self._held

    def numeric_type(self) -> np.dtype[Any]:
        name = self.name.lstrip("/").replace("/", ".")
        remedies = {
            "cell": f"is a cell array; join its snapshots into one array in MATLAB, with "
            f"X = cat(ndims({name}{{1}}) + 1, {name}{{:}}), and save that",
            "sparse": f"is sparse; save full({name}) in MATLAB",
            "struct": "is a struct; name one of its fields, as in "
            f"--dataset {quoted(self.name[1:] + '/u')}, or if it is an array of structs, join "
            "their snapshots into one array in MATLAB",
        }
        if self.dtype is None and self._kind in remedies:
            raise SdmdError(f"{self.label} {remedies[self._kind]}")
        return super().numeric_type()

    def as_group_if_struct(self, is_wanted: bool) -> Node:
        """Return a single struct as a group, as in version 7.3; a large one only if wanted."""
        if self._kind != "struct" or self.size != 1:
            return self
        if self._held > MAX_STRUCT_BYTES and not is_wanted:
            return self
        fields = self._load().ravel()[0]
        return Group(
            {key: self._struct_field(key, fields[key]) for key in fields.dtype.names or ()}
        )

    def _struct_field(self, key: str, values: Any) -> Node:
        """Return the node for a field of this struct. It keeps no values, as readers stay open."""
        dtype = values.dtype if isinstance(values, np.ndarray) else np.dtype(object)
        kind = "struct" if dtype.names else {"O": "cell", "U": "char"}.get(dtype.kind, "double")
        kind = "sparse" if hasattr(values, "toarray") else kind
        if kind == "struct" and values.size == 1:
            load: Callable[[], Array] = lambda: values  # noqa: E731
        else:
            load = lambda: self._load().ravel()[0][key]  # noqa: E731
        numeric = dtype if dtype.kind in "biufc" else None
        name, shape = f"{self.name}/{key}", np.shape(values)
        variable = _Variable(self.path, name, shape, kind, numeric, load, self._held)
        return variable.as_group_if_struct(is_wanted=True)


class _Root(Group):
    """The file's variables. A struct among them is loaded, and made a group, on first use."""

    def get(self, name: str) -> Node | None:
        key, _, rest = name.strip("/").partition("/")
        if isinstance(member := self._members.get(key), _Variable):
            self._members[key] = member.as_group_if_struct(is_wanted=bool(rest))
        return super().get(name)


class StructCheck:
    """A check of one struct against the limits, from the file's present position.

    SciPy recurses without a limit, and allocates whatever a header claims. This walks the elements
    in the order in which SciPy reads them, and keeps no values.
    """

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
        if not self._unpack_words(self._read(8))[1]:
            return
        flags = self._unpack_words(self._read(16))[2]
        kind, count = flags & 0xFF, 1
        if kind != _OPAQUE:
            shape = self._unpack_words(self._skip_element()[1])
            count = prod(shape)
            require_shape(self._label, shape)
        # Its name, and those of its class.
        for _ in range({_OPAQUE: 3, _OBJECT: 2}.get(kind, 1)):
            self._skip_element()
        if kind in (_STRUCT, _OBJECT):
            name_bytes = self._unpack_words(self._skip_element()[1])[0]
            n_inner = count * (self._skip_element()[0] // name_bytes)
        elif kind in (_CELL, _FUNCTION, _OPAQUE):
            n_inner = count if kind == _CELL else 1
        else:
            n_parts = 3 if kind == _SPARSE else 1
            n_parts += 1 if flags & COMPLEX_FLAG else 0
            stored = sum(self._skip_element()[0] for _ in range(n_parts))
            # SciPy makes up the characters of a text that has none.
            self._budget.spend(count if kind == _CHAR and not stored else 0)
            return
        self._budget.spend(max(count, n_inner))
        for _ in range(n_inner):
            self.check(depth + 1)

    def _skip_element(self) -> tuple[int, bytes]:
        """Pass over an element, and return its length and its first bytes."""
        tag = self._read(8)
        kind, length = self._unpack_words(tag)
        if small := kind >> 16:  # its data are in the tag
            return small, tag[4 : 4 + small]
        return length, self._read(length + -length % 8)[:length]

    def _unpack_words(self, data: bytes) -> tuple[int, ...]:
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
            packed = inflater.unconsumed_tail or self._file.read(io.DEFAULT_BUFFER_SIZE)
            data = inflater.decompress(packed, count)
            is_over = not data and (inflater.eof or not packed)
        else:
            data = self._file.read(count)
            is_over = not data
        if is_over:
            raise EOFError("a struct claims more than it holds")
        return data
