"""What differs between the libraries that arrays come from. None of them is imported."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sdmd_cli.sources.conventions import TIME_NAMES
from sdmd_cli.sources.formats.packing import NETCDF_DEFAULT_FILLS
from sdmd_cli.sources.formats.zarr.metadata import DIMENSIONS, plain_attributes, with_fill_value
from sdmd_cli.sources.names import leaf

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
SCALING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned")
PACKING_ATTRIBUTES = ("_FillValue", "missing_value", *RANGE_ATTRIBUTES, *SCALING_ATTRIBUTES)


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


def is_netcdf(array: Any) -> bool:
    """Whether it is a variable of netCDF4, h5netcdf or scipy.io."""
    is_of_one = any(is_from(array, name) for name in ("netCDF4", "h5netcdf", "scipy"))
    return is_of_one and hasattr(array, "dimensions") and hasattr(array, "shape")


def sliced(array: Any, index: Any) -> Any:
    """Unpacked by netCDF4, and as stored by the others, whatever they were set to do."""
    if is_from(array, "scipy") and is_netcdf(array):
        return array.data[index]
    if not is_from(array, "netCDF4"):
        return array[index]
    # That of an MFDataset has a variable in each file, and only those know how they are set.
    before = [(each, each.mask, each.scale) for each in getattr(array, "_recVar", [array])]
    array.set_auto_maskandscale(True)
    try:
        return array[index]
    finally:
        for each, masks, scales in before:
            each.set_auto_mask(masks)
            each.set_auto_scale(scales)


def packing_attributes(array: Any) -> dict[str, Any] | None:
    """Those that are still to be applied to its slices; None if it has no attributes."""
    attributes = getattr(array, "_attributes" if is_from(array, "scipy") else "attrs", None)
    if not isinstance(attributes, Mapping):
        return None
    found = {key: attributes[key] for key in PACKING_ATTRIBUTES if attributes.get(key) is not None}
    if is_from(array, "zarr"):
        found = plain_attributes(found)
        if DIMENSIONS in attributes and array.metadata.fill_value is not None:
            found = with_fill_value(found, array.metadata.fill_value)
    elif is_from(array, "xarray"):
        # It keeps a range through unpacking and arithmetic, so that may not be of these values.
        is_unpacked = array.encoding.keys() & SCALING_ATTRIBUTES
        found = {} if is_unpacked else {k: found[k] for k in found.keys() - RANGE_ATTRIBUTES}
    return found


def default_fills(array: Any, dtype: np.dtype[Any]) -> list[Any]:
    if is_netcdf(array) and (fill := NETCDF_DEFAULT_FILLS.get(dtype.str[1:])):
        return [np.array(fill, dtype)]
    return [fill] if (fill := getattr(array, "fillvalue", 0)) else []


def unapplied_range(array: Any) -> dict[str, Any]:
    """xarray's attributes of a valid range, with the scaling that its values have had or need."""
    if not is_from(array, "xarray") or not array.attrs.keys() & RANGE_ATTRIBUTES:
        return {}
    known = {**array.encoding, **array.attrs}
    return {key: known[key] for key in (*RANGE_ATTRIBUTES, *SCALING_ATTRIBUTES) if key in known}


def units_of(array: Any) -> str:
    """Return an array's `units` attribute as text; nothing if it has none."""
    units = getattr(array, "units", "")
    units = units.decode(errors="replace") if isinstance(units, bytes) else units
    return units if isinstance(units, str) else ""
