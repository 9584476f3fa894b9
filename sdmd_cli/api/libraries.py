"""What differs between the libraries that arrays come from. None of them is imported."""

from contextlib import suppress
from typing import Any

from sdmd_cli.sources.formats.zarr.attributes import DIMENSIONS
from sdmd_cli.sources.names import TIME_NAMES, leaf


def is_from(array: Any, library: str) -> bool:
    return any(each.__module__.partition(".")[0] == library for each in type(array).__mro__)


def dimension_names(array: Any) -> tuple[str, ...]:
    """One for each axis, empty where it has none; or none at all."""
    names: Any
    if is_from(array, "zarr"):
        names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(DIMENSIONS)
    elif is_from(array, "h5py"):
        names = [_hdf5_name(axis) for axis in getattr(array, "dims", ())]
    else:
        names = getattr(array, "dims" if is_from(array, "xarray") else "dimensions", None)
    if not isinstance(names, tuple | list) or len(names) != len(getattr(array, "shape", ())):
        return ()
    names = tuple(name if isinstance(name, str) else "" for name in names)
    return names if any(names) else ()


def _hdf5_name(axis: Any) -> str:
    """From its label or its scales."""
    names = []
    # References can dangle in a copied dataset.
    with suppress(KeyError, ValueError, OSError, RuntimeError, TypeError):
        names.append(axis.label)
        names += [leaf(scale.name or "") for scale in axis.values()]
        names += axis.keys()
    times = (name for name in names if name.lower() in TIME_NAMES)
    return str(next(times, None) or next(filter(None, names), ""))
