"""An HDF5 dataset as a variable: its type, its scales, and the fastest safe way to its values."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import StoredArray, UnwrittenError
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.hdf5.chunked import (
    ChunkedArray,
    LibraryArray,
    has_plain_layout,
    required_filters,
    written_chunks,
)
from sdmd_cli.sources.formats.hdf5.file import Attributes, Dataset
from sdmd_cli.sources.formats.hdf5.virtual import VirtualArray, mappings_of
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.packing import NETCDF_DEFAULT_FILLS
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Variable

MAX_VIRTUAL_DEPTH = 8


class Hdf5Variable(Variable):
    """A dataset. Behind an external link, `path` and `name` are those in the linked file."""

    def __init__(self, dataset: Dataset, reader: type[Reader]) -> None:
        """`reader` opens the sources of a virtual dataset."""
        path = os.fsdecode(h5py.h5f.get_name(dataset.id))  # faster than through dataset.file
        shape = dataset.shape
        super().__init__(path, dataset.name, shape or (), None, Attributes(dataset))
        self.dataset, self._reader = dataset, reader
        if shape is not None:
            self.dtype = self._value_type()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hdf5Variable) and bool(self.dataset == other.dataset)

    def _value_type(self) -> np.dtype[Any] | None:
        """The numeric type that the dataset's bytes stand for."""
        try:
            dtype: np.dtype[Any] = self.dataset.dtype
        except TypeError:
            return None
        if [name.lower() for name in dtype.names or ()] in (["real", "imag"], ["re", "im"]):
            return _complex_type(dtype)
        if dtype.kind == "i" and self.text("_Unsigned").lower() == "true":
            return np.dtype(dtype.str.replace("i", "u"))
        return dtype if dtype.kind in "biufc" else None

    def chunks(self) -> tuple[int, ...] | None:
        return self.dataset.chunks or None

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
        """NetCDF stores a dimension that has no variable as a dataset of zeros."""
        return self.text("NAME").startswith("This is a netCDF dimension but not")

    def open(self, files: OpenFiles, depth: int = 0) -> StoredArray:
        dataset, dtype = self.dataset, self.numeric_type()
        if dataset.is_virtual:
            return self._open_virtual(files, depth)
        if dataset.chunks:
            return ChunkedArray(dataset, dtype, files.pool)
        if dataset.external:
            return LibraryArray(dataset, dtype)
        # Without storage, get_offset() can still return a number.
        if not dataset.id.get_storage_size():
            raise UnwrittenError("was never written")
        offset = dataset.id.get_offset()
        if offset is None or not has_plain_layout(dataset, dtype) or not Path(self.path).is_file():
            return LibraryArray(dataset, dtype)
        return ContiguousArray(self.path, offset, self.shape, dtype)

    def _open_virtual(self, files: OpenFiles, depth: int) -> StoredArray:
        if depth > MAX_VIRTUAL_DEPTH:
            raise SdmdError(f"{self.path}:{self.name} is its own source")

        def open_source(path: str, name: str) -> tuple[StoredArray, tuple[int, ...]]:
            source = files.reader(self._reader, path).variable(name)
            assert isinstance(source, Hdf5Variable)
            return source.open(files, depth + 1), source.shape

        return VirtualArray(self.dataset, self.numeric_type(), open_source)

    def values(self) -> Array:
        return np.asarray(self.dataset[()])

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
        # C ends a string with a zero byte, and Fortran pads it with blanks.
        return [row.partition(b"\0")[0].decode(errors="replace").rstrip() for row in rows]

    def scales(self) -> list[list[Variable]]:
        """References can dangle in a copied dataset."""
        references = self.attributes.get("DIMENSION_LIST")
        scales: list[list[Variable]] = [[] for _ in self.shape]
        for found, axis in zip(scales, [] if references is None else references, strict=False):
            for reference in axis:
                try:
                    scale = self.dataset.file[reference]
                except (KeyError, ValueError, OSError, RuntimeError, TypeError):
                    continue
                if isinstance(scale, h5py.Dataset) and scale.name:
                    found.append(Hdf5Variable(scale, self._reader))
        return scales

    def default_fills(self) -> list[Any]:
        """HDF5's own fill value unless it is 0, and NetCDF's default."""
        dataset = self.dataset
        code = dataset.dtype.str[1:]
        if code not in NETCDF_DEFAULT_FILLS:
            return []
        fills = [dataset.fillvalue] if dataset.fillvalue else []
        fills += [NETCDF_DEFAULT_FILLS[code]] if "_NCProperties" in dataset.file.attrs else []
        return list(np.array(fills, dataset.dtype))

    def written_chunks(self) -> set[tuple[int, ...]] | None:
        return written_chunks(self.dataset)

    def require_codecs(self) -> None:
        required_filters(self.dataset)

    def files(self) -> set[str]:
        mappings = mappings_of(self.dataset) if self.dataset.is_virtual else []
        return {self.path, *(mapping.path for mapping in mappings)}

    def title(self) -> str:
        return (self.text("NAME") or super().title()).split("/")[0]


def _complex_type(pair: np.dtype[Any]) -> np.dtype[Any] | None:
    """For MATLAB's complex type, which HDF5's conversions would silently turn into zeros."""
    part = pair[0]
    if part == pair[1] and part.str[1:] in ("f4", "f8") and pair.itemsize == 2 * part.itemsize:
        return np.dtype(f"{part.byteorder}c{pair.itemsize}")
    return np.dtype(complex) if part.kind in "iuf" else None
