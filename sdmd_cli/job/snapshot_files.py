"""The layouts of what `sdmd reconstruct` writes. Each gives the places of the times and fields."""

from typing import Any

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.job import labelled
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.storage.hdf5_output import File, reserve
from sdmd_cli.storage.netcdf import Described, lay_out


def snapshots_in_hdf5(record: RunRecord, count: int, dtype: np.dtype[Any], file: File) -> list[int]:
    places = [reserve(file, "time", (count,), float)]
    if record.unit:
        file["time"].attrs["units"] = record.unit
    return places + [reserve(file, f.name, (count, *f.shape), dtype) for f in record.fields]


def snapshots_in_netcdf(
    record: RunRecord,
    count: int,
    dtype: np.dtype[Any],
    has_dates: bool,
    console: Console,
    file: File,
) -> list[int]:
    """A complex field has two places, for its real and its imaginary part."""
    clock = {"units": labelled.cf_units(record.units)[0], "long_name": "time"}
    # xarray refuses to open months or years since a date, which have no fixed length.
    is_fixed = record.units.singular.lower() not in ("month", "year")
    if has_dates and is_fixed and record.units.calendar is not None:
        clock = {"units": f"{record.unit} {record.time_origin}", "calendar": record.calendar}
        clock |= {"standard_name": "time", "axis": "T"}
    space, fields = labelled.Space({"time"}), []
    suffixes = ["_real", "_imag"] if dtype.kind == "c" else [""]
    names = [
        [space.new_name(field.name + suffix) for suffix in suffixes] for field in record.fields
    ]
    for field, own in zip(record.fields, names, strict=True):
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
        file, labelled.provenance(record, "Snapshots rebuilt from dynamic modes"), variables
    )
