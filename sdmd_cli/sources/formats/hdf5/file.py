"""Opening HDF5 inputs, and reading their attributes whoever wrote them."""

from typing import Any

import h5py
import numpy as np

from sdmd_cli.errors import SdmdError

File = Any
Node = Any  # a group or a dataset
Dataset = Any


def open_hdf5(path: str) -> File:
    """Read-only and without a lock, which fails on some mounts and would block a solver."""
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
        raise SdmdError(f"{path} {cause}") from None


def attribute(node: Node, name: str) -> Any:
    if name not in node.attrs:
        return None
    try:
        value = node.attrs[name]
    except (OSError, TypeError):  # a type that h5py cannot read
        return None
    return None if isinstance(value, h5py.Empty) else value


def text_attribute(node: Node, name: str) -> str:
    """Text comes as str or bytes, bare or in an array of one."""
    value = attribute(node, name)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""


def number_attribute(node: Node, name: str) -> Any:
    """The attribute as a vector in its stored type, or None if it is not real numbers."""
    value = np.asarray(attribute(node, name)).ravel()
    return value if value.dtype.kind in "iuf" and value.size else None


def value_type(dataset: Dataset) -> np.dtype[Any] | None:
    """The numeric type that the dataset's bytes stand for; None if they are not numbers."""
    try:
        dtype: np.dtype[Any] = dataset.dtype
    except TypeError:
        return None
    if dtype.names and [name.lower() for name in dtype.names] in (["real", "imag"], ["re", "im"]):
        # MATLAB's complex type, which HDF5's conversions would silently turn into zeros.
        part = dtype[0]
        if (
            part == dtype[1]
            and part.str[1:] in ("f4", "f8")
            and dtype.itemsize == 2 * part.itemsize
        ):
            return np.dtype(f"{part.byteorder}c{dtype.itemsize}")
        return np.dtype(complex) if part.kind in "iuf" else None
    if dtype.kind == "i" and text_attribute(dataset, "_Unsigned").lower() == "true":
        return np.dtype(dtype.str.replace("i", "u"))
    return dtype if dtype.kind in "biufc" and dataset.shape is not None else None


def is_dummy_dimension(dataset: Dataset) -> bool:
    """NetCDF stores a dimension that has no variable as a dataset of zeros."""
    return text_attribute(dataset, "NAME").startswith("This is a netCDF dimension but not")


def scales_of(dataset: Dataset) -> list[list[Dataset]]:
    """The dimension scales on each axis. References can dangle in a copied dataset."""
    references = attribute(dataset, "DIMENSION_LIST")
    scales: list[list[Dataset]] = [[] for _ in dataset.shape]
    for found, axis in zip(scales, [] if references is None else references, strict=False):
        for reference in axis:
            try:
                scale = dataset.file[reference]
            except (KeyError, ValueError, OSError, RuntimeError, TypeError):
                continue
            if isinstance(scale, h5py.Dataset) and scale.name:
                found.append(scale)
    return scales


def ancestors(name: str) -> list[str]:
    """/a/b/u gives /a/b, /a and /."""
    parts = name.strip("/").split("/")
    return ["/" + "/".join(parts[:depth]) for depth in reversed(range(len(parts)))]


def leaf(name: str) -> str:
    return name.rsplit("/", 1)[-1]
