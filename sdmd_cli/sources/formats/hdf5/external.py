"""External raw storage. The library reads past the end of such a file as zeros, with no error."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.formats.contiguous import ContiguousArray
from sdmd_cli.sources.formats.hdf5.chunked import LibraryArray, has_plain_layout
from sdmd_cli.sources.formats.hdf5.file import Dataset, label_of


class Extent(NamedTuple):
    """The next bytes of a dataset."""

    path: str
    offset: int
    size: int
    library_finds_it: bool


def extents_of(dataset: Dataset) -> list[Extent]:
    """Those that the values need; more may be reserved."""
    extents, left = [], dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external or ():
        if used := min(size, left):
            path, by_library = _find(dataset, os.fsdecode(name))
            extents.append(Extent(str(path), offset, used, by_library))
            left -= used
    return extents


def _find(dataset: Dataset, name: str) -> tuple[Path, bool]:
    """HDF5 looks under its prefix or in the working directory, which was often the file's."""
    folder = Path(dataset.file.filename).parent
    if prefix := os.environ.get("HDF5_EXTFILE_PREFIX"):
        return Path(prefix.replace("${ORIGIN}", str(folder)), name), True
    here, beside = Path(name), folder / name
    if not here.is_file():
        return beside, False
    if beside.is_file() and not beside.samefile(here):
        raise SdmdError(
            f"{label_of(dataset)} keeps its values in {name}, and there is one beside it and "
            "another in the working directory; set HDF5_EXTFILE_PREFIX to '${ORIGIN}' for the "
            "first, or to . for the second"
        )
    return here, True


def open_external(dataset: Dataset, dtype: np.dtype[Any]) -> StoredArray:
    extents, label = extents_of(dataset), label_of(dataset)
    for path, offset, size, _ in extents:
        if not Path(path).is_file():
            raise SdmdError(
                f"{label} keeps its values in {path}, which is missing; restore it, or set "
                "HDF5_EXTFILE_PREFIX to its folder"
            )
        if (length := Path(path).stat().st_size) < offset + size:
            raise SdmdError(
                f"{label} keeps its values in {path}, which is truncated: it has {length} of "
                f"{offset + size} bytes; write or copy it again"
            )
    if has_plain_layout(dataset, dtype):
        return _ExternalArray(dataset.file.filename, 0, dataset.shape, dtype, extents=(*extents,))
    if not all(extent.library_finds_it for extent in extents):
        raise SdmdError(
            f"{label} keeps its values in a file beside it, where HDF5 does not look; set "
            "HDF5_EXTFILE_PREFIX to '${ORIGIN}'"
        )
    return LibraryArray(dataset, dtype)


@dataclass(frozen=True)
class _ExternalArray(ContiguousArray):
    """Values in a row that runs through the extents."""

    extents: tuple[Extent, ...] = ()

    def _read_into(self, fd: int, start: int, target: Array) -> None:
        for path, offset, size, _ in self.extents:
            if start < size:
                part, target = target[: size - start], target[size - start :]
                stored = ContiguousArray(path, offset + start, part.shape, part.dtype)
                stored.read((range(len(part)),), part)
                if not len(target):
                    return
            start = max(start - size, 0)
