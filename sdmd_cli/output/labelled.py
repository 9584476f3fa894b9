"""Modes and snapshots with the input's dimensions, coordinates and units: for NetCDF and xarray."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdmd_cli import __version__
from sdmd_cli.analysis.mode_sets import Quantity
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.output.netcdf import Described, legal_name
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.sources.placing import MeshField, MeshLoader, read_coordinate
from sdmd_cli.space.cells import positions_of
from sdmd_cli.space.fields import CoordinateSource, Dimension, Field
from sdmd_cli.space.geometry import RectilinearGrid
from sdmd_cli.storage.hdf5_output import attributes_for_hdf5

MODE_COORDINATES = ("frequency", "period", "growth_rate")


@dataclass
class Space:
    """The dimensions of some fields, and the coordinates along them. Equal ones are shared."""

    reserved: set[str]  # names that the caller needs
    mesh_loader: MeshLoader = field(default_factory=MeshLoader)
    coordinates: dict[str, Described] = field(default_factory=dict)
    _dimensions: dict[Any, str] = field(default_factory=dict)

    def place(self, each: Field, console: Console) -> tuple[tuple[str, ...], list[str]]:
        """The field's dimensions, and the names of its coordinates other than theirs."""
        each, sites = self._located(each, console)
        axes = each.geometry.axes if isinstance(each.geometry, RectilinearGrid) else ()
        names: list[str] = []
        for axis, length in enumerate(each.shape):
            along = axes[axis] if len(axes) == len(each.shape) else None
            about = each.labels.dimensions[axis] if each.labels.dimensions else Dimension()
            wanted = about.name or (along.name if along else f"axis{axis}")
            lies_on = sites.mesh if sites and axis in sites.axes else None
            key = wanted, length, along and along.values, names.count(wanted), lies_on
            if key not in self._dimensions:
                name = self._dimensions[key] = self.new_name(wanted)
                if along:
                    self._add(name, (name,), np.array(along.values), about)
            names.append(self._dimensions[key])
        others = [self._stored(source, names, console) for source in each.labels.coordinates]
        others += self._positions(sites, each.shape, names) if sites else []
        return tuple(names), [name for name in others if name and name not in names]

    def new_name(self, wanted: str) -> str:
        self.reserved.add(name := legal_name(wanted, self.reserved))
        return name

    def _add(self, name: str, dimensions: tuple[str, ...], values: Array, about: Dimension) -> None:
        attributes = {"units": about.units, "standard_name": about.standard_name}
        self.coordinates[name] = Described(name, dimensions, values.shape, attributes, values)

    def _located(self, each: Field, console: Console) -> tuple[Field, MeshField | None]:
        try:
            if (regular := self.mesh_loader.on_regular_grid(each)) and regular.shape == each.shape:
                return regular, None
            return each, self.mesh_loader.sites(each)
        except SdmdError as error:
            console.warn(
                f"{each.name} is written without x, y and z, which sdmd export takes from --points "
                f"FILE too: {error}"
            )
            return each, None

    def _positions(self, sites: MeshField, shape: tuple[int, ...], names: list[str]) -> list[str]:
        dimensions = tuple(names[axis] for axis in sites.axes)
        keys = [(name, sites.mesh, dimensions) for name in "xyz"]
        if keys[0] not in self._dimensions:
            for key, values in zip(keys, positions_of(sites.mesh).T, strict=True):
                name = self._dimensions[key] = self.new_name(key[0])
                self._add(
                    name, dimensions, values.reshape([shape[a] for a in sites.axes]), Dimension()
                )
        return [self._dimensions[key] for key in keys]

    def _stored(self, source: CoordinateSource, names: list[str], console: Console) -> str | None:
        dimensions = tuple(names[axis] for axis in source.axes)
        key = source.variable, source.taken, dimensions
        if key not in self._dimensions:
            try:
                values = read_coordinate(source)
            except SdmdError as error:
                console.warn(f"the coordinate {source.about.name} is left out: {error}")
                return None
            is_own = dimensions == (source.about.name,)
            self._dimensions[key] = dimensions[0] if is_own else self.new_name(source.about.name)
            self._add(self._dimensions[key], dimensions, values, source.about)
        return self._dimensions[key]


def along_modes(
    quantities: Sequence[Quantity], numbers: list[int]
) -> tuple[list[Described], list[Described]]:
    """Return the quantities of these modes as variables: the coordinates, and the others."""
    about = {"long_name": "number of the mode in its result or file"}
    coordinates = [
        Described("mode", ("mode",), (len(numbers),), about, np.array(numbers, np.int32))
    ]
    others: list[Described] = []
    for name, values, units, description in quantities:
        about = {"units": units, "long_name": description}
        variable = Described(name, ("mode",), (len(numbers),), about, values[numbers])
        (coordinates if name in MODE_COORDINATES else others).append(variable)
    return coordinates, others


def provenance(metadata: RunMetadata | None, title: str) -> dict[str, Any]:
    attributes: dict[str, Any] = {"title": title, "source": f"sdmd {__version__}"}
    if metadata:
        attributes |= {"inputs": ", ".join(metadata.settings.reading.inputs[:10])}
        attributes |= {"method": str(metadata.solving.method), "dt": metadata.dt or 1.0}
        attributes |= {"time_unit": metadata.unit}
    return attributes_for_hdf5(attributes)
