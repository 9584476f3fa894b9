"""Modes and snapshots in CF NetCDF-4, written as HDF5 with a dimension scale on every axis."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import cftime
import numpy as np

from sdmd_cli.analysis.mode_sets import cf_units
from sdmd_cli.console import Console
from sdmd_cli.output import labelled
from sdmd_cli.output.arrays import DOUBLE_BYTES, PARTS, write_parts
from sdmd_cli.output.labelled import Described, legal_name
from sdmd_cli.output.selection import Selection
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.sources.placing import mesh_source
from sdmd_cli.sources.timing.calendars import is_duration
from sdmd_cli.space.grids import Grid
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import File, attributes_for_hdf5, new_hdf5, reserve
from sdmd_cli.units import cf_calendar

TITLES = {"real": "real part", "imag": "imaginary part", "magnitude": "magnitude"}
# By this text in its name, NetCDF knows a scale that only stands for a dimension.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def _lay_out(
    file: File, attributes: Mapping[str, Any], variables: Sequence[Described]
) -> list[int]:
    """Create the variables and dimensions, and return where those without values start."""
    _set_attributes(file, {"Conventions": "CF-1.11", **attributes})
    places = []
    for each in variables:
        if each.values is None:
            places.append(reserve(file, each.name, each.shape, each.dtype))
        else:
            file[each.name] = each.values
        _set_attributes(file[each.name], each.attributes)
    lengths = {d: n for each in variables for d, n in zip(each.dimensions, each.shape, strict=True)}
    for name, length in lengths.items():
        if name in file:
            file[name].make_scale(name)
        else:
            file.create_dataset(name, (length,), ">f4").make_scale(f"{_BARE_DIMENSION}{length:10}")
    for each in variables:
        for axis, name in enumerate(each.dimensions if each.name not in lengths else ()):
            file[each.name].dims[axis].attach_scale(file[name])
    return places


def _set_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    """Set attributes, with text in ASCII at a fixed length, which every NetCDF tool reads."""
    for key, value in attributes_for_hdf5(attributes).items():
        if not isinstance(value, str):
            node.attrs[key] = np.atleast_1d(value)
        elif value:
            node.attrs[key] = np.bytes_(value) if value.isascii() else value


def export_netcdf(modes: Selection, output: Path, console: Console) -> None:
    """Write the modes' parts as variables, with their frequencies and the input's coordinates."""
    mode_set, numbers = modes.mode_set, modes.numbers
    along, known = labelled.along_modes(mode_set.quantities(), numbers)
    about = labelled.provenance(mode_set.metadata, mode_set.title)
    own = " ".join(each.name for each in along[1:])
    small = [part for each in known for part in _in_parts(each, own)]
    space, large = labelled.Space({each.name for each in along + small}, modes.locator), []
    for field in modes.fields:
        dimensions, coordinates = space.place(field, console)
        if not (coordinates or mesh_source(field)) and Grid.of(field).is_bare_line:
            console.note(
                f"{field.name} has no coordinates; if it lies on a mesh, give --points FILE"
            )
        for part, title in TITLES.items():
            attributes = {
                "long_name": f"{title} of the mode in {field.name}, of norm 1 over all fields",
                "units": "1",
                "coordinates": " ".join([own, *coordinates]),
                "_FillValue": np.nan,
            }
            name = space.new_name(f"{legal_name(field.name)}_{part}")
            shape = (len(numbers), *field.shape)
            large.append(Described(name, ("mode", *dimensions), shape, attributes))
    sizes = [field.size for field in modes.fields]
    with replacing(output) as temporary:
        with new_hdf5(temporary) as (file, _):
            places = _lay_out(file, about, [*along, *space.coordinates.values(), *small, *large])
        variables = zip(product(range(len(sizes)), PARTS), places, strict=True)
        starts = {
            (at, mode, part): place + DOUBLE_BYTES * row * sizes[at]
            for (at, part), place in variables
            for row, mode in enumerate(numbers)
        }
        with temporary.open("r+b", buffering=0) as raw:
            write_parts(raw.fileno(), modes, sizes, starts)


def _in_parts(each: Described, coordinates: str) -> list[Described]:
    """Return a quantity of the modes as one variable, or if it is complex as two real ones."""
    each = replace(each, attributes={**each.attributes, "coordinates": coordinates})
    if not np.iscomplexobj(each.values):  # type: ignore[arg-type]
        return [each]
    return [
        replace(each, name=f"{each.name}_{part}", values=PARTS[part](each.values))
        for part in ("real", "imag")
    ]


def lay_out_snapshots(
    metadata: RunMetadata,
    count: int,
    dtype: np.dtype[Any],
    has_dates: bool,
    console: Console,
    file: File,
) -> list[int]:
    """Reserve the times and each field, or its real and imaginary part; return their starts."""
    clock = {"units": cf_units(metadata.units)[0], "long_name": "time"}
    if has_dates and metadata.units.calendar is not None:
        clock = _date_attributes(metadata) or clock | {
            "long_name": f"time {metadata.time_origin}",
            "comment": metadata.calendar and f"calendar: {metadata.calendar}",
        }
    space, fields = labelled.Space({"time"}), []
    suffixes = ["_real", "_imag"] if dtype.kind == "c" else [""]
    names = [
        [space.new_name(field.name + suffix) for suffix in suffixes] for field in metadata.fields
    ]
    for field, own in zip(metadata.fields, names, strict=True):
        dimensions, coordinates = space.place(field, console)
        about = {
            "units": field.labels.units,
            "coordinates": " ".join(coordinates),
            "_FillValue": np.nan,
        }
        fields += [Described(n, ("time", *dimensions), (count, *field.shape), about) for n in own]
    times = Described("time", ("time",), (count,), clock)
    origin = labelled.provenance(metadata, "Snapshots rebuilt from dynamic modes")
    return _lay_out(file, origin, [times, *space.coordinates.values(), *fields])


def _date_attributes(metadata: RunMetadata) -> dict[str, str] | None:
    """Return CF's attributes for the run's dates; None if xarray would refuse the file for them."""
    calendar = cf_calendar(metadata.calendar)
    try:
        with warnings.catch_warnings(action="ignore"):  # of years before 1
            cftime.num2date(0, f"days {metadata.time_origin}", calendar or "standard")
    except (ValueError, TypeError):
        return None
    if not is_duration(metadata.unit):
        return None
    units = f"{metadata.unit} {metadata.time_origin}"
    return {"units": units, "calendar": calendar, "standard_name": "time", "axis": "T"}
