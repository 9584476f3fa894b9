"""Opening HDF5 inputs, and reading their attributes."""

from collections.abc import Iterator, Mapping
from typing import Any

import h5py

from sdmd_cli.errors import ignoring_file_faults, read_error

File = Any
Dataset = Any


def open_hdf5(path: str) -> File:
    """Open a file to read, without a lock, which fails on some mounts and would block a solver."""
    try:
        try:
            return h5py.File(path, "r", locking=False)
        except OSError as error:
            if "already open for write" not in str(error):
                raise
            return h5py.File(path, "r", locking=False, swmr=True)
    except OSError as error:
        if "truncated file" in str(error):
            cause = "is truncated: it is shorter than its header says; write or copy it again"
        elif "SWMR" in str(error) or "already open for write" in str(error):
            cause = (
                "is open for writing, and not in SWMR mode; wait for the writer, or if that "
                "crashed, clear the flag with `h5clear -s`"
            )
        else:
            cause = f"cannot be opened as HDF5 ({error}); check that it is complete and readable"
        raise read_error(path, error, f"{path} {cause}") from None


def name_of(node: Any) -> str:
    """Return the path of a dataset or group, which h5py gives as bytes if it is not UTF-8."""
    name: str | bytes = node.name
    return name.decode(errors="replace") if isinstance(name, bytes) else name


def label_of(dataset: Dataset) -> str:
    """Return FILE:DATASET, for messages."""
    return f"{dataset.file.filename}:{name_of(dataset)}"


class Attributes(Mapping[str, Any]):
    """A group's or dataset's attributes, read on demand. One without a usable value is None."""

    def __init__(self, node: Any) -> None:
        self._stored = node.attrs

    def __contains__(self, key: object) -> bool:
        return key in self._stored

    def __getitem__(self, key: str) -> Any:
        if key not in self._stored:
            raise KeyError(key)
        return self.get(key)

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self._stored:
            return default
        with ignoring_file_faults(OSError, TypeError, UnicodeError):  # a type that h5py lacks
            value = self._stored[key]
            return None if isinstance(value, h5py.Empty) else value
        return None

    def __iter__(self) -> Iterator[str]:
        return (key for key in self._stored if isinstance(key, str))  # h5py's bytes are not UTF-8

    def __len__(self) -> int:
        return sum(1 for _ in self)
