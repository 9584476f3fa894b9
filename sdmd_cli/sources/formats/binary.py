"""Files of bare values, whose shape and type are told by a header or by another file."""

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.refs import ArrayRef
from sdmd_cli.sources.formats.tree import Variable


class BinaryReader(Reader):
    """Lists nothing: a reference says all there is to know of its array."""

    has_names = False

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return False

    def resolve(self, ref: ArrayRef) -> Variable:
        return _BinaryVariable(ref)


class _BinaryVariable(Variable):
    def __init__(self, ref: ArrayRef) -> None:
        super().__init__(ref.path, ref.name, ref.stored_shape, ref.dtype)
        self._array = ContiguousArray(
            ref.path, ref.offset, ref.stored_shape, ref.dtype, ref.fortran_order
        )

    def open(self, files: OpenFiles) -> ContiguousArray:
        return self._array

    def values(self) -> Array:
        return self._array.whole()
