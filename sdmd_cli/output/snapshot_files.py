"""The layouts of what `sdmd reconstruct` writes. Each gives the places of the times and fields."""

import warnings
from typing import Any

import cftime
import numpy as np

from sdmd_cli.analysis.mode_sets import cf_units
from sdmd_cli.console import Console
from sdmd_cli.output import labelled
from sdmd_cli.output.netcdf import Described, lay_out
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.sources.timing.calendars import is_duration
from sdmd_cli.storage.hdf5_output import File, for_hdf5, reserve
from sdmd_cli.units import cf_calendar


def snapshots_in_hdf5(
    metadata: RunMetadata, count: int, dtype: np.dtype[Any], file: File
) -> list[int]:
    places = [reserve(file, "time", (count,), float)]
    if metadata.unit:
        file["time"].attrs["units"] = for_hdf5(metadata.unit)
    return places + [reserve(file, f.name, (count, *f.shape), dtype) for f in metadata.fields]


def snapshots_in_netcdf(
    metadata: RunMetadata,
    count: int,
    dtype: np.dtype[Any],
    has_dates: bool,
    console: Console,
    file: File,
) -> list[int]:
    """A complex field has two places, for its real and its imaginary part."""
    clock = {"units": cf_units(metadata.units)[0], "long_name": "time"}
    if has_dates and metadata.units.calendar is not None:
        clock = _dates(metadata) or clock | {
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
    variables = [
        Described("time", ("time",), (count,), clock),
        *space.coordinates.values(),
        *fields,
    ]
    return lay_out(
        file, labelled.provenance(metadata, "Snapshots rebuilt from dynamic modes"), variables
    )


def _dates(metadata: RunMetadata) -> dict[str, str] | None:
    """None if xarray would refuse the file: for months, an unknown calendar or a vague origin."""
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
