"""What a reader lists: variables in a tree of groups, each with attributes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from math import prod
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error, retried_if_stale
from sdmd_cli.sources.formats.boxes import StoredArray, read_all
from sdmd_cli.sources.names import leaf

NO_ATTRIBUTES: Mapping[str, Any] = MappingProxyType({})
COMPLEX_NAMES = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
MAX_OPEN_FILES = 8  # enough for the files of one snapshot, and far below any ulimit

_Reader = TypeVar("_Reader")


class ReadContext:
    """What all reads of an archive share: threads, a rule for absent chunks, and open files."""

    def __init__(
        self, pool: Executor | None = None, *, accept_fill: bool = False, accept_zeros: bool = False
    ) -> None:
        """Decompress in `pool`. Zarr's writers leave out chunks that equal the fill value: those
        are data with `accept_fill`, and with `accept_zeros` if that value is 0."""
        self.pool, self.accept_fill, self.accept_zeros = pool, accept_fill, accept_zeros
        self._readers: dict[tuple[object, str], Any] = {}

    @retried_if_stale
    def reader(self, kind: Callable[[str], _Reader], path: str) -> _Reader:
        """Return a reader of this class for the path. The few that were used last stay open."""
        key = kind, path
        try:
            reader: _Reader = self._readers.pop(key, None) or kind(path)
        except OSError as error:
            raise read_error(path, error) from None
        self._readers[key] = reader
        if len(self._readers) > MAX_OPEN_FILES:
            # Dropped, not closed: a file closes when the last of its variables goes too.
            del self._readers[next(iter(self._readers))]
        return reader


def complex_members(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The names of the real and the imaginary part, if a compound type is a complex number."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in COMPLEX_NAMES if len(dtype.names or ()) == 2 else ():
        if real in names and imaginary in names:
            return names[real], names[imaginary]
    return None


def rows_as_text(rows: Iterable[bytes]) -> list[str]:
    """C ends a string with a zero byte, and Fortran pads it with blanks."""
    return [row.partition(b"\0")[0].decode(errors="replace").rstrip() for row in rows]


class Node:
    """A group or a variable. Its attributes are read in the same way, whoever wrote them."""

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        self.attributes = attributes

    def text(self, key: str) -> str:
        """The attribute as text, or "". It comes as str or bytes, bare or in an array of one."""
        value = self.attributes.get(key)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        return value.strip() if isinstance(value, str) else ""

    def numbers(self, key: str) -> Array | None:
        """The attribute as a vector in its stored type, or None if it is not real numbers."""
        if (value := self.attributes.get(key)) is None:
            return None
        vector = np.asarray(value).ravel()
        return vector if vector.dtype.kind in "iuf" and vector.size else None


class Variable(Node, ABC):
    """An array in an open file, with its metadata. The defaults are for a format that has none."""

    def __init__(
        self,
        path: str,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any] | None,
        attributes: Mapping[str, Any] = NO_ATTRIBUTES,
    ) -> None:
        """`name` is from the root, as in /fields/u. `dtype` is None if it holds no numbers."""
        super().__init__(attributes)
        self.path, self.name, self.shape, self.dtype = path, name, shape, dtype

    @abstractmethod
    def open(self, context: ReadContext) -> StoredArray:
        """Return the array, ready for boxes to be read from it."""

    def values(self) -> Array:
        """Return all of a small array, as stored and with no check that it was written."""
        return read_all(self.open(ReadContext(accept_fill=True)), self.shape, self.dtype)

    def texts(self) -> list[str] | None:
        """A vector of strings, or a matrix of characters with one a row; None if it is neither."""
        return None

    def scales(self) -> Sequence[Sequence["Variable"]]:
        """For each axis, the variables that hold the positions along it."""
        return [[] for _ in self.shape]

    def dimension_names(self) -> Sequence[str]:
        return []

    def unlimited_axes(self) -> Sequence[int]:
        return []

    def is_scale(self) -> bool:
        """Whether it holds the positions along a dimension, and so is no field."""
        return False

    def is_placeholder(self) -> bool:
        """Whether it only stands for a dimension, and its values mean nothing."""
        return False

    def default_fills(self) -> Sequence[Any]:
        """The values, in the stored type, that are missing if there is no _FillValue."""
        return []

    def member_types(self) -> Collection[np.dtype[Any]]:
        """The types that the values are stored in: several, if `dtype` only holds them all."""
        return [self.numeric_type()]

    def gain(self) -> float:
        """A factor on the values that is stored elsewhere than in their attributes."""
        return 1.0

    def chunks(self) -> tuple[int, ...] | None:
        """The shape of what is stored, and read, as one."""
        return None

    def held_bytes(self) -> int:
        """The memory that its library takes while it is open, if that loads it or a step whole."""
        return 0

    def written_chunks(self) -> Collection[tuple[int, ...]] | None:
        """The corners of the chunks that exist; None if all do."""
        return None

    def require_codecs(self) -> None:
        """Raise if the values are compressed by something that is not installed."""

    def files(self) -> set[str]:
        """Every file that the values come from."""
        return {self.path}

    def title(self) -> str:
        """What to call it on a figure's axis."""
        return leaf(self.name)

    @property
    def label(self) -> str:
        """Return FILE:DATASET, for messages."""
        return f"{self.path}:{self.name}"

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def is_real(self) -> bool:
        return self.dtype is not None and self.dtype.kind in "iuf"

    def numeric_type(self) -> np.dtype[Any]:
        if self.dtype is None:
            raise SdmdError(
                f"{self.path}:{self.name} does not hold numbers; choose another dataset"
            )
        return self.dtype


class Group(Node, ABC):
    """A folder of variables and further groups."""

    @abstractmethod
    def members(self) -> list[str]:
        """The names of what is directly in it."""

    @abstractmethod
    def get(self, name: str) -> Node | None:
        """What is at a path below it."""

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def variable_names(self) -> Iterator[str]:
        """The path from here of every variable below it."""
        for key in self.members():
            if isinstance(member := self.get(key), Group):
                yield from (f"/{key}{name}" for name in member.variable_names())
            else:
                yield f"/{key}"


class PlainGroup(Group):
    """A group whose members are known at once, as in a format with one header."""

    def __init__(
        self, members: Mapping[str, Node], attributes: Mapping[str, Any] = NO_ATTRIBUTES
    ) -> None:
        super().__init__(attributes)
        self._members = members

    def members(self) -> list[str]:
        return list(self._members)

    def get(self, name: str) -> Node | None:
        key, _, rest = name.strip("/").partition("/")
        member = self._members.get(key) if key else self
        if rest:
            return member.get(rest) if isinstance(member, Group) else None
        return member
