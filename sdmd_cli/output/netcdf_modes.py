"""sdmd export -o FILE.nc: the modes as CF NetCDF-4."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.output import labelled
from sdmd_cli.output.netcdf import Described, lay_out, legal_name
from sdmd_cli.output.selection import Selection
from sdmd_cli.sources.placing import is_bare_line, mesh_source
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import new_hdf5, split_by_field, write_columns

# NetCDF has no complex type.
PARTS: dict[str, Callable[[Any], Array]] = {"real": np.real, "imag": np.imag, "magnitude": np.abs}
TITLES = {"real": "real part", "imag": "imaginary part", "magnitude": "magnitude"}


def export_netcdf(modes: Selection, output: Path, console: Console) -> None:
    mode_set, numbers = modes.mode_set, modes.numbers
    along, known = labelled.along_modes(mode_set.quantities(), numbers)
    about = labelled.provenance(mode_set.metadata, mode_set.title)
    own = " ".join(each.name for each in along[1:])
    small = [part for each in known for part in _in_parts(each, own)]
    space, large = labelled.Space({each.name for each in along + small}, modes.locator), []
    for field in modes.fields:
        dimensions, coordinates = space.place(field, console)
        if not (coordinates or mesh_source(field)) and is_bare_line(field):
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
            places = lay_out(file, about, [*along, *space.coordinates.values(), *small, *large])
        with temporary.open("r+b", buffering=0) as raw:
            for points, values in modes.pieces():
                for field_number, first, columns in split_by_field(sizes, points):
                    for at, take in enumerate(PARTS.values(), len(PARTS) * field_number):
                        part_values = take(values[:, columns])
                        write_columns(
                            raw.fileno(), places[at], sizes[field_number], first, part_values
                        )


def _in_parts(each: Described, coordinates: str) -> list[Described]:
    each = replace(each, attributes={**each.attributes, "coordinates": coordinates})
    if not np.iscomplexobj(each.values):  # type: ignore[arg-type]
        return [each]
    return [
        replace(each, name=f"{each.name}_{part}", values=PARTS[part](each.values))
        for part in ("real", "imag")
    ]
