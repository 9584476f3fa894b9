"""Where a field's points lie. Sources find it; figures and exports use it."""

from dataclasses import dataclass

from sdmd_cli.core.arrays import Array


@dataclass(frozen=True)
class Coordinate:
    """The positions along one axis of a field."""

    name: str
    values: tuple[float, ...]


@dataclass(frozen=True)
class VtkMesh:
    """Where VTK finds the mesh that a field lies on."""

    kind: str  # of input
    path: str  # absolute
    center: str  # "Node" or "Cell"
    n_axes: int  # the field's first so many axes run over the mesh, and the rest over components
    step: int = 0
    blocks: tuple[int, ...] = ()  # of that step, if the field is not on all
    digest: str = ""  # of the points and cells; empty if the scan did not read them
    is_cut: bool = False  # --select left out points, or turned their order


@dataclass(frozen=True)
class RectilinearGrid:
    """A coordinate for each axis of the field, or None where the input has none."""

    axes: tuple[Coordinate | None, ...]
    mesh: VtkMesh | None = None  # if the input also has the grid's cells


@dataclass(frozen=True)
class XdmfMesh:
    """The mesh of an XDMF input, and how the field's Attribute lies on it."""

    xml: str  # a Grid element with the Topology and the Geometry, their paths absolute
    center: str
    attribute_type: str
    dimensions: str  # as its DataItem declares them


Geometry = RectilinearGrid | XdmfMesh | VtkMesh | None


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points and cells, in the order of a field's values. It is read when needed, never stored."""

    points: Array  # (n, 3)
    connectivity: Array
    offsets: Array  # cell i has the points connectivity[offsets[i] : offsets[i + 1]]
    cell_types: Array  # VTK's codes
    center: str  # "Node" or "Cell"
    # Only with polyhedra. Cell i has faces[face_offsets[i] : face_offsets[i + 1]]: the number of
    # its faces, then for each the number of its points and those points. Other cells have none.
    faces: Array | None = None
    face_offsets: Array | None = None

    @property
    def size(self) -> int:
        """Return the number of values that a scalar field has on it."""
        return len(self.points if self.center == "Node" else self.cell_types)


def vtk_mesh_in(geometry: Geometry) -> VtkMesh | None:
    """Return the VTK mesh that a geometry is, or that its grid has; else None."""
    found = geometry.mesh if isinstance(geometry, RectilinearGrid) else geometry
    return found if isinstance(found, VtkMesh) else None


def cells_in(geometry: Geometry) -> VtkMesh | XdmfMesh | None:
    """Return where the input stores the cells of a geometry, if it does."""
    return geometry if isinstance(geometry, XdmfMesh) else vtk_mesh_in(geometry)
