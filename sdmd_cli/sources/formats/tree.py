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
from sdmd_cli.sources.formats.boxes import LoadedArray, StoredArray, read_all
from sdmd_cli.sources.names import leaf

NO_ATTRIBUTES: Mapping[str, Any] = MappingProxyType({})
COMPLEX_NAMES = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
DAMAGE = (OSError, KeyError, RuntimeError, UnicodeError)  # what libraries raise on a damaged file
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
    """Return the names of the real and imaginary parts, if a compound type is complex."""
    if len(dtype.names or ()) != 2:
        return None
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in COMPLEX_NAMES:
        if real in names and imaginary in names:
            return names[real], names[imaginary]
    return None


def rows_as_text(rows: Iterable[bytes]) -> list[str]:
    """Decode fixed-width strings: C ends them with a zero byte, and Fortran pads with blanks."""
    return [row.partition(b"\0")[0].decode(errors="replace").rstrip() for row in rows]


class Node:
    """A group or a variable. Its attributes are read in the same way, whoever wrote them."""

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        self.attributes = attributes

    def text(self, key: str) -> str:
        """Return the attribute as text, or "". It may be str or bytes, bare or in an array."""
        value = self.attributes.get(key)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        return value.strip() if isinstance(value, str) else ""

    def numbers(self, key: str) -> Array | None:
        """Return the attribute as a vector in its stored type; None if it is not real numbers."""
        if (value := self.attributes.get(key)) is None:
            return None
        vector = np.asarray(value).ravel()
        return vector if vector.dtype.kind in "iuf" and vector.size else None


class Variable(Node, ABC):
    """An array in an open file, with its metadata.

    A format has to define only `open`. The other defaults are for one that has no metadata.
    """

    def __init__(
        self,
        path: str,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any] | None,
        attributes: Mapping[str, Any] = NO_ATTRIBUTES,
    ) -> None:
        """Describe the array. `name` is as in /fields/u, and `dtype` None if not numbers."""
        super().__init__(attributes)
        self.path, self.name, self.shape, self.dtype = path, name, shape, dtype

    @abstractmethod
    def open(self, context: ReadContext) -> StoredArray:
        """Return the array, ready for boxes to be read from it."""

    def values(self) -> Array:
        """Return all of a small array, as stored and with no check that it was written."""
        return read_all(self.open(ReadContext(accept_fill=True)), self.shape, self.dtype)

    def texts(self) -> list[str] | None:
        """Return the strings in a vector, or the rows of a matrix of characters; or else None."""
        return None

    def scales(self) -> Sequence[Sequence["Variable"]]:
        """Return for each axis its dimension scales: the variables that hold its coordinates."""
        return [[] for _ in self.shape]

    def dimension_names(self) -> Sequence[str]:
        return []

    def unlimited_axes(self) -> Sequence[int]:
        return []

    def is_scale(self) -> bool:
        """Tell whether it holds the coordinates along a dimension, and so is no field."""
        return False

    def is_placeholder(self) -> bool:
        """Tell whether it only stands for a dimension, and its values mean nothing."""
        return False

    def default_fills(self) -> Sequence[Any]:
        """Return the values, in the stored type, that are missing if there is no _FillValue."""
        return []

    def member_types(self) -> Collection[np.dtype[Any]]:
        """Return the types that the values are stored in: several, for a mixed compound."""
        return [self.numeric_type()]

    def gain(self) -> float:
        """Return a factor on the values that is stored elsewhere than in their attributes."""
        return 1.0

    def chunks(self) -> tuple[int, ...] | None:
        """Return the shape of the chunks, each of which is read whole; None if there are none."""
        return None

    def held_bytes(self) -> int:
        """Return the memory that its library takes, if that loads the array or a step whole."""
        return 0

    def written_chunks(self) -> Collection[tuple[int, ...]] | None:
        """Return the corners of the chunks that exist; None if all do."""
        return None

    def require_codecs(self) -> None:
        """Raise if the values are compressed by something that is not installed."""

    def files(self) -> set[str]:
        """Return every file that the values come from."""
        return {self.path}

    def title(self) -> str:
        """Return the name without its groups, to put on a figure's axis."""
        return leaf(self.name)

    @property
    def label(self) -> str:
        """Return FILE:DATASET, for messages."""
        return f"{self.path}:{self.name}"

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def is_vector(self) -> bool:
        """Tell whether at most one of its axes is longer than 1."""
        return self.size == max(self.shape, default=1)

    @property
    def is_real(self) -> bool:
        return self.dtype is not None and self.dtype.kind in "iuf"

    def numeric_type(self) -> np.dtype[Any]:
        """Return `dtype`, or raise with the way out if the array holds no numbers."""
        if self.dtype is None:
            raise SdmdError(f"{self.label} does not hold numbers; choose another dataset")
        return self.dtype


class PlainVariable(Variable):
    """An array that has no metadata, and needs no opening."""

    def __init__(self, path: str, name: str, shape: tuple[int, ...], array: StoredArray) -> None:
        super().__init__(path, name, shape, array.dtype)
        self._array = array

    def open(self, context: ReadContext) -> StoredArray:
        return self._array


class BareDimension(Variable):
    """A dimension without coordinates. It tells which axes of two arrays are the same."""

    def __init__(self, path: str, name: str, length: int) -> None:
        super().__init__(path, f"/{name}", (length,), np.dtype(float))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BareDimension) and self.name == other.name

    def is_placeholder(self) -> bool:
        return True

    def open(self, context: ReadContext) -> StoredArray:
        return LoadedArray(np.broadcast_to(0.0, self.shape), np.dtype(float))


class Group(Node):
    """A folder of variables and further groups. A subclass may look them up on demand."""

    def __init__(
        self, members: Mapping[str, Node], attributes: Mapping[str, Any] = NO_ATTRIBUTES
    ) -> None:
        super().__init__(attributes)
        self._members = dict(members)

    def members(self) -> list[str]:
        """Return the names of what is directly in the group."""
        return list(self._members)

    def member(self, key: str) -> Node | None:
        """Return what is directly in the group under this name, or None."""
        return self._members.get(key)

    def get(self, name: str) -> Node | None:
        """Return what is at a path below the group, or None."""
        key, _, rest = name.strip("/").partition("/")
        member = self.member(key) if key else self
        if rest:
            return member.get(rest) if isinstance(member, Group) else None
        return member

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def variable_names(self) -> Iterator[str]:
        """Yield the path from here of every variable below the group."""
        for key in self.members():
            if isinstance(member := self.get(key), Group):
                yield from (f"/{key}{name}" for name in member.variable_names())
            else:
                yield f"/{key}"
