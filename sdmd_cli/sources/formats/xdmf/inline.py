"""Values that are written out in the XML itself."""

from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.tree import ReadContext, Variable
from sdmd_cli.sources.formats.xdmf.text import parse
from sdmd_cli.sources.selection import Box, as_slice


def words_in(item: Element) -> list[str]:
    return " ".join([item.text or "", *(child.tail or "" for child in item)]).split()


def numbers_in(path: str, item: Element) -> Array:
    try:
        return np.array(words_in(item), float)
    except ValueError as error:
        raise SdmdError(
            f"{path} has a DataItem in the format XML that is not all numbers ({error}); separate "
            "them by spaces, or state the Format if it names a file"
        ) from None


class InlineReader(Reader):
    """A reference's offset is the place of its DataItem among the file's elements."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._elements = list(parse(path).iter())

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return False

    def resolve(self, ref: ArrayRef) -> Variable:
        values = numbers_in(self.path, self._elements[ref.offset])
        return _InlineVariable(ref, values.reshape(ref.stored_shape))


@dataclass(frozen=True)
class _InlineArray:
    values: Array
    dtype: np.dtype[Any]

    def read(self, box: Box, out: Array) -> None:
        out[...] = self.values[tuple(map(as_slice, box))]


class _InlineVariable(Variable):
    def __init__(self, ref: ArrayRef, values: Array) -> None:
        super().__init__(ref.path, ref.name, ref.stored_shape, ref.dtype)
        self._array = _InlineArray(values.astype(ref.dtype), ref.dtype)

    def open(self, context: ReadContext) -> _InlineArray:
        return self._array

    def values(self) -> Array:
        return self._array.values
