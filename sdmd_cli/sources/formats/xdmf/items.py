"""From a DataItem to the stored array, or the part of one, that it means."""

import hashlib
import re
from dataclasses import replace
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import SLAB_BYTES, LoadedArray, UnwrittenError, read_index
from sdmd_cli.sources.formats.contiguous import BinaryReader
from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader
from sdmd_cli.sources.formats.limits import OPENING_WORK, require_steps
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.tree import PlainVariable, Variable
from sdmd_cli.sources.formats.xdmf.document import Document, existing_file, parse
from sdmd_cli.sources.formats.xdmf.vocabulary import format_of, keyword, require_understood
from sdmd_cli.sources.selection import boxes, narrow, shape_of

Shape = tuple[int, ...]

# Each type's kind, and its size if the name fixes that.
_BINARY_TYPES = {
    "float": "f",
    "double": "f8",
    "int": "i",
    "uint": "u",
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
}


class Items:
    """The DataItems of one document."""

    def __init__(self, document: Document) -> None:
        self._document, self._files = document, OpenFiles()
        self._digests: dict[ArrayRef, bytes] = {}
        self._sought: dict[Element, set[str]] = {}
        self.sources: set[str] = set()  # further files, behind links and virtual datasets

    def ref(self, item: Element, depth: int = 0) -> ArrayRef:
        """Return the array that an item means. A selection loses its axes of length 1."""
        ref = self._resolve_item(item, depth, is_sliced=False)
        if ref.region is None or prod(ref.shape) == 1:
            return ref
        region = (a[0] if isinstance(a, range) and len(a) == 1 else a for a in ref.region)
        return replace(ref, region=tuple(region))

    def values(self, item: Element, depth: int = 0, is_short: bool = False) -> Array:
        """Return the values as a vector in the stored type. Times and selections are short."""
        if format_of(item) == "xml" and not len(item):
            require_understood(self._document, item)
            return _numbers_in(self._document.origin(item)[0], item)
        ref = self.ref(item, depth)
        if is_short:
            require_steps(ref.label, prod(ref.shape))
        return self._read_hyperslab(ref, tuple(map(range, ref.shape))).ravel()

    def digest(self, item: Element) -> bytes:
        """Return a hash of the item's numbers, reading a bounded part at a time."""
        ref = self.ref(item)
        if ref not in self._digests:
            digest, size, step = hashlib.sha256(), prod(ref.shape), SLAB_BYTES // 8
            for start in range(0, size, step):
                for box in boxes(ref.shape, start, min(start + step, size)):
                    digest.update(self._read_hyperslab(ref, box).astype(float).tobytes())
            self._digests[ref] = digest.digest()
        return self._digests[ref]

    def location(self, item: Element) -> tuple[str, str, str]:
        """Return the item's file, the dataset in it, and the hyperslab that follows a bar."""
        path, name, slab = (item.text or "").strip(), "", ""
        if format_of(item) == "hdf":
            if barred := re.fullmatch(r"(.*)\|([-\d\s]*:[-\d\s:]*)", path, re.DOTALL):
                path, slab = barred.groups()
            path, _, name = path.rpartition(":/" if ":/" in path else ":")
            path, name = path.removeprefix("FILE:"), "/" + name.strip().lstrip("/")
        return self._find_file(item, path.strip()), name, slab

    def _find_file(self, item: Element, name: str) -> str:
        """Find a file beside the outermost XDMF file, as VTK does, or beside the item's own."""
        origins = self._document.path, self._document.origin(item)[0]
        paths = list(dict.fromkeys(Path(origin).parent / name for origin in origins))
        found = list(filter(None, map(existing_file, paths)))
        if len(found) > 1 and not Path(found[0]).samefile(found[1]):
            raise self._document.error(
                item, f"points to {name}, which may be {found[0]} or {found[1]}; give its full path"
            )
        return found[0] if found else str(paths[-1])

    def _read_hyperslab(self, ref: ArrayRef, box: tuple[range, ...]) -> Array:
        values = np.empty(shape_of(box), ref.dtype.newbyteorder("="))
        try:
            if values.size:
                array = self._files.variable(ref).open(self._files)
                read_index(array, narrow(ref.index, box), values)
        except UnwrittenError as error:
            raise SdmdError(f"part of {ref.label} {error}; write it again") from None
        self.sources.add(ref.path)
        return values

    def _resolve_item(self, item: Element, depth: int, is_sliced: bool) -> ArrayRef:
        """Return the item's array with all its axes. `is_sliced`: a HyperSlab selects from it."""
        self._document.budget.spend(OPENING_WORK, depth)
        require_understood(self._document, item)
        inner, slab = self._document.find(item, "DataItem"), ""
        is_slab = keyword(item, "ItemType", "Type") == "hyperslab"
        if len(inner) != (2 if is_slab else 0):
            raise self._document.error(
                item,
                f"has a DataItem with {len(inner)} others in it; a HyperSlab takes two, the "
                "selection and the array, and a plain item none. Correct it",
            )
        if is_slab:
            whole = self._resolve_item(inner[1], depth + 1, is_sliced=True)
            selection = self.values(inner[0], depth + 1, is_short=True)
            ref = self._select_hyperslab(item, whole, selection, _declared_shape(inner[1]))
        elif format_of(item) == "xml":
            ref = self._inline_ref(item)
        else:
            path, name, slab = self.location(item)
            if not Path(path).is_file():
                raise self._document.error(item, f"points to {path}, which is missing; restore it")
            ref = self._hdf5_ref(path, name) if name else self._binary_ref(item, path, is_sliced)
        if slab:
            starts, strides, counts, *rest = map(_parse_integers, slab.split(":"))
            selection = np.array([starts, strides, counts])
            ref = self._select_hyperslab(item, ref, selection, sum(rest, ()))
        declared = _declared_shape(item)
        if declared and prod(declared) != prod(ref.shape) and not is_sliced:
            raise self._dimensions_error(item, declared, ref)
        return ref

    def _hdf5_ref(self, path: str, name: str) -> ArrayRef:
        reader = self._files.reader(Hdf5Reader, path)
        variable = reader.variable(name)
        self.sources |= variable.files() - {path}
        return reader.ref(name, variable)

    def _inline_ref(self, item: Element) -> ArrayRef:
        path, place = self._document.origin(item)
        count, declared = len(_words_in(item)), _declared_shape(item)
        is_float = keyword(item, "NumberType", "DataType", default="float") == "float"
        dtype = np.dtype("f4" if is_float and keyword(item, "Precision") == "4" else "f8")
        ref = ArrayRef(InlineReader, path, f"element {place}", (count,), dtype, offset=place)
        if declared and prod(declared) != count:
            _numbers_in(path, item)  # raises if it is rather a file's name
            raise self._dimensions_error(item, declared, ref)
        return replace(ref, stored_shape=declared or (count,))

    def _binary_ref(self, item: Element, path: str, is_sliced: bool) -> ArrayRef:
        code = _BINARY_TYPES[keyword(item, "NumberType", "DataType", default="float")]
        code += keyword(item, "Precision", default="4") if len(code) == 1 else ""
        dtype = np.dtype({"big": ">", "little": "<"}.get(keyword(item, "Endian"), "=") + code)
        shape, offset = _declared_shape(item), int(keyword(item, "Seek", default="0"))
        if not shape or offset < 0:
            raise ValueError(f"{path} needs Dimensions, and a Seek of 0 or more")
        needed, size = offset + prod(shape) * dtype.itemsize, Path(path).stat().st_size
        # Bytes that nothing accounts for mean a header, or a Precision that was left out.
        if not is_sliced and (size < needed or (size > needed and not self._file_has_seek(item))):
            raise self._document.error(
                item,
                f"describes {needed} bytes of {path}, which has {size}; if that file is complete, "
                "correct the item's Dimensions or Precision, or say with Seek where values begin",
            )
        return ArrayRef(BinaryReader, path, "", shape, dtype, offset=offset)

    def _file_has_seek(self, item: Element) -> bool:
        """Return whether any item gives a place in this item's binary file."""
        root = self._document.root_of(item)
        if root not in self._sought:
            seeking = (each for each in root.iter("DataItem") if each.get("Seek"))
            self._sought[root] = {(each.text or "").strip() for each in seeking}
        return (item.text or "").strip() in self._sought[root]

    def _select_hyperslab(
        self, item: Element, ref: ArrayRef, numbers: Array, declared: Shape
    ) -> ArrayRef:
        """Narrow `ref` by starts, strides and counts that were written for `declared`."""
        if numbers.size % 3 or (numbers != np.round(numbers)).any():
            raise ValueError("a slab takes a whole start, stride and count for each axis")
        axes = numbers.astype(int).reshape(3, -1).T.tolist()
        if len(axes) == len(declared) > len(ref.shape):
            # PETSc declares an axis of components that a scalar's dataset lacks.
            while len(axes) > len(ref.shape) and declared[-1] == 1 and axes[-1][::2] == [0, 1]:
                axes, declared = axes[:-1], declared[:-1]
        # The first length may be stale, as the file grows; another would shift the values.
        if len(declared) == len(axes) and declared[1:] != ref.shape[1:]:
            raise self._dimensions_error(item, declared, ref)
        if len(axes) != len(ref.shape):
            raise self._document.error(
                item,
                f"selects along {len(axes)} axes of {ref.label}, which has shape {ref.shape}; "
                "give a start, stride and count for each",
            )
        box = []
        for (start, stride, count), length in zip(axes, ref.shape, strict=True):
            if min(start, stride - 1, count - 1) < 0 or start + stride * (count - 1) >= length:
                raise self._document.error(
                    item, f"selects values outside {ref.label}; write it again"
                )
            box.append(range(start, length, stride)[:count])
        return replace(ref, region=narrow(ref.index, box))

    def _dimensions_error(self, item: Element, declared: Shape, ref: ArrayRef) -> SdmdError:
        what = f"its selection of {ref.label}" if ref.region else ref.label
        return self._document.error(
            item,
            f'declares the Dimensions "{" ".join(map(str, declared))}", but {what} has shape '
            f"{ref.shape}; correct them, or if a part is meant, select it with a HyperSlab",
        )


def _parse_integers(text: str) -> Shape:
    return tuple(map(int, text.split()))


def _declared_shape(item: Element) -> Shape:
    return _parse_integers(item.get("Dimensions", ""))


def _words_in(item: Element) -> list[str]:
    return " ".join([item.text or "", *(child.tail or "" for child in item)]).split()


def _numbers_in(path: str, item: Element) -> Array:
    try:
        return np.array(_words_in(item), float)
    except ValueError as error:
        raise SdmdError(
            f"{path} has a DataItem in the format XML that is not all numbers ({error}); separate "
            "them by spaces, or state the Format if it names a file"
        ) from None


class InlineReader(Reader):
    """The reader of values in the XML. A reference's offset is its DataItem's place in the file."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._elements = list(parse(path).iter())

    def resolve(self, ref: ArrayRef) -> Variable:
        values = _numbers_in(self.path, self._elements[ref.offset])
        array = LoadedArray(values.reshape(ref.stored_shape).astype(ref.dtype), ref.dtype)
        return PlainVariable(ref.path, ref.name, ref.stored_shape, array)
