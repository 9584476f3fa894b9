"""Where a field's points lie. Sources find it; figures and exports use it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Coordinate:
    """The positions along one axis of a field."""

    name: str
    values: tuple[float, ...]


@dataclass(frozen=True)
class RectilinearGrid:
    """A coordinate for each axis of the field, or None where the input has none."""

    axes: tuple[Coordinate | None, ...]


@dataclass(frozen=True)
class XdmfMesh:
    """The mesh of an XDMF input, and how the field's Attribute lies on it."""

    xml: str  # a Grid element with the Topology and the Geometry, their paths absolute
    center: str
    attribute_type: str
    dimensions: str  # as its DataItem declares them


Geometry = RectilinearGrid | XdmfMesh | None
