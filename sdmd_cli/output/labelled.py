"""Modes and snapshots with the input's dimensions, coordinates and units: for NetCDF and xarray."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdmd_cli import __version__
from sdmd_cli.analysis.mode_sets import Quantity
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.sources.placing import Locator, MeshField, read_coordinate
from sdmd_cli.space.cells import positions_of
from sdmd_cli.space.fields import CoordinateSource, Dimension, Field
from sdmd_cli.space.geometry import RectilinearGrid
from sdmd_cli.storage.hdf5_output import attributes_for_hdf5

MODE_COORDINATES = ("frequency", "period", "growth_rate")
INPUTS_NAMED = 10  # in a file's attributes, as a shell may have expanded a glob to thousands


@dataclass(frozen=True)
class Described:
    """A variable with its dimensions. One without `values` is only reserved, to be filled later."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    values: Array | None = None
    dtype: Any = float


@dataclass
class Space:
    """The dimensions of some fields, and the coordinates along them. Equal ones are shared."""

    reserved: set[str]  # names that the caller needs
    locator: Locator = field(default_factory=Locator)
    coordinates: dict[str, Described] = field(default_factory=dict)
    _dimensions: dict[Any, str] = field(default_factory=dict)

    def place(self, each: Field, console: Console) -> tuple[tuple[str, ...], list[str]]:
        """Add a field's coordinates; return its dimensions, and its coordinates beside theirs."""
        each, on_mesh = self._locate(each, console)
        axes = each.geometry.axes if isinstance(each.geometry, RectilinearGrid) else ()
        names: list[str] = []
        for axis, length in enumerate(each.shape):
            along = axes[axis] if len(axes) == len(each.shape) else None
            about = each.labels.dimension(axis)
            wanted = about.name or (along.name if along else f"axis{axis}")
            lies_on = on_mesh.mesh if on_mesh and axis in on_mesh.axes else None
            key = wanted, length, along and along.values, names.count(wanted), lies_on
            if key not in self._dimensions:
                name = self._dimensions[key] = self.new_name(wanted)
                if along:
                    self._add(name, (name,), np.array(along.values), about)
            names.append(self._dimensions[key])
        others = [self._add_stored(source, names, console) for source in each.labels.coordinates]
        others += self._add_positions(on_mesh, each.shape, names) if on_mesh else []
        return tuple(names), [name for name in others if name and name not in names]

    def new_name(self, wanted: str) -> str:
        """Reserve and return a legal name that is as like the wanted one as is still free."""
        self.reserved.add(name := legal_name(wanted, self.reserved))
        return name

    def _add(self, name: str, dimensions: tuple[str, ...], values: Array, about: Dimension) -> None:
        """Add a coordinate variable."""
        attributes = {"units": about.units, "standard_name": about.standard_name}
        self.coordinates[name] = Described(name, dimensions, values.shape, attributes, values)

    def _locate(self, each: Field, console: Console) -> tuple[Field, MeshField | None]:
        """Return the field, as a grid if its mesh is one, and else its mesh; warn if that fails."""
        try:
            if (regular := self.locator.on_regular_grid(each)) and regular.shape == each.shape:
                return regular, None
            return each, self.locator.on_mesh(each)
        except SdmdError as error:
            console.warn(
                f"{each.name} is written without x, y and z, which sdmd export takes from --points "
                f"FILE too: {error}"
            )
            return each, None

    def _add_positions(
        self, on_mesh: MeshField, shape: tuple[int, ...], names: list[str]
    ) -> list[str]:
        """Add a mesh's x, y and z once, and return their names. `names` are the field's axes."""
        dimensions = tuple(names[axis] for axis in on_mesh.axes)
        lengths = [shape[axis] for axis in on_mesh.axes]
        keys = [(name, on_mesh.mesh, dimensions) for name in "xyz"]
        if keys[0] not in self._dimensions:
            for key, values in zip(keys, positions_of(on_mesh.mesh).T, strict=True):
                name = self._dimensions[key] = self.new_name(key[0])
                self._add(name, dimensions, values.reshape(lengths), Dimension())
        return [self._dimensions[key] for key in keys]

    def _add_stored(
        self, source: CoordinateSource, names: list[str], console: Console
    ) -> str | None:
        """Add a coordinate from the input once, and return its name; None if it is gone."""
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
    """Return the attributes that say what a file holds, and how it was made."""
    attributes: dict[str, Any] = {"title": title, "source": f"sdmd {__version__}"}
    if metadata:
        attributes |= {"inputs": ", ".join(metadata.settings.reading.inputs[:INPUTS_NAMED])}
        attributes |= {"method": str(metadata.solving.method), "dt": metadata.dt or 1.0}
        attributes |= {"time_unit": metadata.unit}
    return attributes_for_hdf5(attributes)


def legal_name(name: str, taken: Iterable[str] = ()) -> str:
    """Return a name not yet `taken`, with _ for each space or character that NetCDF forbids."""
    name = "".join("_" if c == "/" or c.isspace() or not c.isprintable() else c for c in name)
    name = name if name[:1].isalnum() else f"v{name}"
    while name in taken:
        name += "_"
    return name
