"""An HDF5 dataset as a variable: its type, its scales, and the fastest safe way to its values."""

import functools
import os
import posixpath
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, ignoring_file_faults
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.formats.boxes import ConvertedArray, StoredArray, UnwrittenError
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.hdf5 import compound
from sdmd_cli.sources.formats.hdf5.file import Attributes, Dataset, label_of, name_of
from sdmd_cli.sources.formats.hdf5.storage import (
    ChunkedArray,
    ChunkIndex,
    LibraryArray,
    extents_of,
    has_plain_layout,
    open_external,
    required_filters,
)
from sdmd_cli.sources.formats.hdf5.virtual import VirtualArray, convert_source, mappings_of
from sdmd_cli.sources.formats.limits import OPENING_WORK, Budget, require_steps
from sdmd_cli.sources.formats.packing import (
    NETCDF_DEFAULT_FILLS,
    Packing,
    declared_fills,
    with_declared_sign,
)
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import (
    DAMAGE,
    ReadContext,
    Variable,
    complex_members,
    rows_as_text,
)
from sdmd_cli.sources.names import leaf, listing

BEST_COMPRESSION = 1000  # values to a stored byte; more than that were never written
# NetCDF fills bytes with these, but has readers take them for data.
NETCDF_BYTE_FILLS = {"i1": -127, "u1": 255}


class Hdf5Variable(Variable):
    """A dataset. Behind an external link, `path` and `name` are those in the linked file.

    A compound of numbers has its members along a further, last axis.
    """

    def __init__(
        self, dataset: Dataset, reader: type[Reader], members: tuple[str, ...] = ()
    ) -> None:
        """Describe a dataset, or some `members` of a compound. `reader` opens virtual sources."""
        path = os.fsdecode(h5py.h5f.get_name(dataset.id))  # faster than through dataset.file
        shape = dataset.shape
        name = f"{name_of(dataset)}/{members[0]}" if len(members) == 1 else name_of(dataset)
        super().__init__(path, name, shape or (), None, Attributes(dataset))
        self.dataset, self._reader, self._members = dataset, reader, members
        self._stored: np.dtype[Any] = np.dtype("V1")
        if shape is not None:
            with suppress(TypeError, UnicodeError):  # NumPy has no such type
                self._stored = dataset.dtype
        stored = self._stored
        if not members and (parts := complex_members(stored)):
            self.dtype = compound.complex_type(stored, parts)
        elif stored.kind in "biufc":
            self.dtype = with_declared_sign(self, stored)
        # A single row is a set of parameters.
        elif members or (self.size > 1 and (members := compound.components(stored))):
            self._members = members
            self.shape += compound.member_axes(stored, members)
            self.dtype = np.result_type(*self.member_types())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Hdf5Variable)
            and bool(self.dataset == other.dataset)
            and self._members == other._members
        )

    def member(self, name: str) -> "Hdf5Variable | None":
        """Return one member of a compound, named as if the dataset were its group; or None."""
        if name not in compound.numeric_members(self._stored):
            return None
        return Hdf5Variable(self.dataset, self._reader, (name,))

    def member_types(self) -> list[np.dtype[Any]]:
        types = dict.fromkeys(self._stored[name].base for name in self._members)
        return list(types) or [self.numeric_type()]

    def numeric_type(self) -> np.dtype[Any]:
        if self.dtype is not None:
            return self.dtype
        label, name = self.label, leaf(self.name)
        if self.text("MATLAB_class") == "cell":
            raise SdmdError(
                f"{label} is a MATLAB cell array; join its snapshots into one array in MATLAB, "
                f"with {name} = cat(ndims({name}{{1}}) + 1, {name}{{:}}), and save that"
            )
        columns = compound.numeric_members(self._stored)
        paths = {each: f"{self.name.lstrip('/')}/{each}" for each in columns}
        if fields := [paths[each] for each in columns if not compound.is_row_label(each)]:
            labels = [paths[each] for each in columns if compound.is_row_label(each)]
            clock = ""
            if labels:
                clock = f", and add --times {quoted(labels[0])} if that holds the times"
            raise SdmdError(
                f"{label} is a table, whose columns {listing(list(self._stored.names or ()))} are "
                f"not one field; choose among them, as with --dataset {quoted(fields[0])} "
                f"(repeat it to stack columns){clock}"
            )
        return super().numeric_type()

    def chunks(self) -> tuple[int, ...] | None:
        chunks: tuple[int, ...] | None = self.dataset.chunks
        return chunks + self.shape[len(chunks) :] if chunks else None

    def unlimited_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, limit in enumerate(self.dataset.maxshape) if limit is None)

    def dimension_names(self) -> tuple[str, ...]:
        labels = self.attributes.get("DIMENSION_LABELS")
        return tuple(
            label.decode(errors="replace") if isinstance(label, bytes) else label
            for label in (() if labels is None else labels)
        )

    def is_scale(self) -> bool:
        return self.text("CLASS") == "DIMENSION_SCALE"

    def is_placeholder(self) -> bool:
        """Recognise the dataset of zeros that NetCDF stores for a dimension with no variable."""
        return self.text("NAME").startswith("This is a netCDF dimension but not")

    def open(self, context: ReadContext, is_checked: bool = False) -> StoredArray:
        dataset, dtype, stored = self.dataset, self.numeric_type(), self._stored
        if dataset.is_virtual:
            return self._open_virtual(context, is_checked)
        if self._members:
            rows, added = self._open_as(stored, context), self.shape[dataset.ndim :]
            return ConvertedArray(
                rows, dataset.shape, dataset.chunks, dtype, self._as_numbers, added
            )
        if stored.names and not compound.is_laid_out_as(stored, dtype):
            pairs = self._open_as(stored, context)
            return ConvertedArray(pairs, self.shape, self.chunks(), dtype, compound.as_complex)
        return self._open_as(dtype, context)

    def _open_as(self, dtype: np.dtype[Any], context: ReadContext) -> StoredArray:
        """Open the dataset's storage, with its elements seen as a type of the same size."""
        dataset = self.dataset
        if dataset.chunks:
            gap = self._fill_if_missing()
            gap = None if gap is None else gap.view(dtype)
            return ChunkedArray(dataset, dtype, context.pool, gap)
        if dataset.external:
            return open_external(dataset, dtype)
        # Without storage, get_offset() can still return a number.
        if not dataset.id.get_storage_size():
            raise UnwrittenError("was never written")
        offset = dataset.id.get_offset()
        if offset is None or not has_plain_layout(dataset, dtype) or not Path(self.path).is_file():
            return LibraryArray(dataset, dtype)
        return ContiguousArray(self.path, offset, dataset.shape, dtype)

    def _open_virtual(self, context: ReadContext, is_checked: bool) -> StoredArray:
        """Open a virtual dataset. If `is_checked`, its sources' nesting is within the limits."""
        packing, dtype = Packing.of(self), self.numeric_type()

        def open_source(path: str, name: str) -> tuple[StoredArray, tuple[int, ...]]:
            nonlocal is_checked
            source = self._source_variable(context, path, name)
            if source.dataset.is_virtual and not is_checked:
                self.files()  # which raises if they nest too deep
                is_checked = True
            own = source.numeric_type()
            has_own_sign = source._stored.kind in "iu" and own.kind != source._stored.kind
            if self._stored.kind in "iu" and own.str[1:] == self._stored.str[1:]:
                source.dtype = np.dtype(own.str[0] + dtype.str[1:])  # this one's _Unsigned
            elif self._stored.kind in "iu" and self._stored.kind != dtype.kind != own.kind:
                raise SdmdError(
                    f"{self.label} changes the sign of its type, and its source {path} "
                    f"has another type, {own}; make it again with the type of its sources"
                )
            array = convert_source(
                source.open(context, is_checked=True), source, self, packing, has_own_sign
            )
            return array, source.dataset.shape

        gap = self._fill_if_missing()
        return VirtualArray(
            self.dataset, dtype, open_source, None if gap is None else self._as_numbers(gap)
        )

    def _source_variable(self, context: ReadContext, path: str, name: str) -> "Hdf5Variable":
        """Return a source of this virtual dataset, with the same members if a compound."""
        source = context.reader(self._reader, path).variable(name)
        if isinstance(source, Hdf5Variable):
            if not self._members and not source._members:
                return source
            if self._members and {*self._members} <= {*compound.numeric_members(source._stored)}:
                return Hdf5Variable(source.dataset, self._reader, self._members)
        raise SdmdError(
            f"{self.label} has the source {path}:{name}, which is of another kind; "
            "check that it is the right file"
        )

    def _explicit_fill(self) -> Array | None:
        """Return HDF5's fill value, in the stored type, if the writer set one."""
        properties = self.dataset.id.get_create_plist()
        is_set = properties.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
        if not is_set or self._stored.hasobject:
            return None
        return np.array(self.dataset.fillvalue, self._stored)

    def _fill_if_missing(self) -> Array | None:
        """Return HDF5's fill value if an attribute calls it missing, so parts may be left out."""
        if not (declared := declared_fills(self)) or self._stored.hasobject:
            return None
        fill = self._explicit_fill()
        fill = np.zeros((), self._stored) if fill is None else fill
        values = np.ravel(self._as_numbers(fill)).tolist()
        return fill if all(value != value or value in declared for value in values) else None

    def _as_numbers(self, stored: Array) -> Array:
        """Convert stored elements to plain numbers: chosen members, complex, or the meant sign."""
        if self._members:
            return compound.member_values(stored, self._members)
        if complex_members(stored.dtype):
            return compound.as_complex(stored)
        is_integer = self.dtype is not None and self.dtype.kind in "iu"
        return stored.astype(self.numeric_type()) if is_integer else stored

    def values(self) -> Array:
        if self.size > BEST_COMPRESSION * self.dataset.id.get_storage_size():
            require_steps(self.label, self.size)
        return self._as_numbers(np.asarray(self.dataset[()]))

    def texts(self) -> list[str] | None:
        stored = self.dataset.id.get_type()
        if stored.get_class() != h5py.h5t.STRING:
            return None
        if len(self.shape) == 1:
            rows = list(self.dataset[()])
        elif len(self.shape) == 2 and stored.get_size() == 1:
            rows = [row.tobytes() for row in self.dataset[()]]
        else:
            return None
        return rows_as_text(rows)

    def scales(self) -> list[list[Variable]]:
        """Return each axis's dimension scales, without references that dangle, as in a copy."""
        references = self.attributes.get("DIMENSION_LIST")
        scales: list[list[Variable]] = [[] for _ in self.shape]
        for found, axis in zip(scales, [] if references is None else references, strict=False):
            for reference in axis:
                with ignoring_file_faults(*DAMAGE, ValueError, TypeError):
                    scale = self.dataset.file[reference]
                    if isinstance(scale, h5py.Dataset) and scale.name:
                        found.append(Hdf5Variable(scale, self._reader))
        return scales

    def default_fills(self) -> list[Any]:
        """Return HDF5's own fill value unless it is 0, and NetCDF's default."""
        code, fill = self._stored.str[1:], self._explicit_fill()
        is_byte_default = code in NETCDF_BYTE_FILLS and fill == NETCDF_BYTE_FILLS[code]
        if code == "b1" or (is_byte_default and self._is_netcdf()):
            return []
        fills = [] if fill is None else [fill]
        if code in NETCDF_DEFAULT_FILLS and "_NCProperties" in self.dataset.file.attrs:
            fills.append(np.array(NETCDF_DEFAULT_FILLS[code], self._stored))
        return [value for each in fills for value in np.ravel(self._as_numbers(each)) if value]

    def _is_netcdf(self) -> bool:
        """Tell whether NetCDF wrote the file. Before 4.4.1, only the dimensions show it."""
        return "_NCProperties" in self.dataset.file.attrs or any(
            "_Netcdf4Dimid" in scale.attributes or scale.is_placeholder()
            for axis in self.scales()
            for scale in axis
        )

    def gain(self) -> float:
        """Return NWB's factor for the channels of a series, and raise if they differ."""
        if posixpath.basename(self.name) != "data":
            return 1.0
        factors = self.dataset.parent.get("channel_conversion")
        if not isinstance(factors, h5py.Dataset):
            return 1.0
        if len(distinct := np.unique(factors[()])) != 1 or distinct.dtype.kind not in "iuf":
            raise SdmdError(
                f"{label_of(factors)} gives each channel of {self.name} a factor of its own, which "
                "is not applied; save the result of pynwb's get_data_in_units(), and give that"
            )
        return float(distinct[0])

    def written_chunks(self) -> set[tuple[int, ...]] | None:
        index, members = ChunkIndex(self.dataset), (0,) * (len(self.shape) - self.dataset.ndim)
        return None if index.is_complete else {corner + members for corner in index.corners()}

    def require_codecs(self) -> None:
        required_filters(self.dataset)

    def files(self) -> set[str]:
        """Return every file behind the dataset, through virtual sources and external storage."""
        if not self.dataset.is_virtual:
            extents = extents_of(self.dataset) if self.dataset.external else []
            return {self.path, *(extent.path for extent in extents)}
        found, readers = {self.path}, ReadContext()
        budget = Budget(self.label, OPENING_WORK)

        @functools.cache
        def sources_of(path: str, name: str) -> list[tuple[str, str]]:
            found.add(path)
            with ignoring_file_faults(SdmdError):  # reported if that part is read
                source = self._source_variable(readers, path, name)
                if source.dataset.is_virtual:
                    return source._sources()
                found.update(source.files())
            return []

        def visit(path: str, name: str, sources: list[tuple[str, str]], depth: int) -> None:
            budget.visit((os.path.realpath(path), name), len(sources), depth)
            for each in sources:
                if inner := sources_of(*each):
                    visit(*each, inner, depth + 1)

        visit(self.path, self.name, self._sources(), 0)
        return found

    def _sources(self) -> list[tuple[str, str]]:
        """Return the file and the dataset of each mapping of a virtual dataset."""
        sources = [each[:2] for each in mappings_of(self.dataset)]
        for path, _ in sources:
            if not self.size and not Path(path).is_file():
                raise SdmdError(
                    f"{self.label} is empty, as its source {path} is missing; restore it"
                )
        return sources

    def title(self) -> str:
        return (self.text("NAME") or super().title()).split("/")[0]
