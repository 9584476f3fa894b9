"""Which fields and components a figure shows, where they lie, and the modes' values there."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.output.plotting.on_grids import map_coordinates, view_at_coordinates, view_of_grid
from sdmd_cli.output.plotting.on_meshes import view_of_mesh
from sdmd_cli.output.plotting.views import Panel, View
from sdmd_cli.output.selection import Selection
from sdmd_cli.sources.placing import MeshLoader, is_bare_line, read_coordinate
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import Mesh, VtkMesh
from sdmd_cli.space.grids import Grid

MAX_PANELS = 4
MAX_READ = 9  # components among which to look for those that are more than rounding
LEAST_ROUNDING = 1e-10  # a solver's own rounding, seen in a mode that is weaker than the mean
MAX_STRUCTURED = 4_000_000  # values on a structured VTK mesh, whose cells take 100 bytes each
_COMPONENT_NAME = re.compile(r"^[uvw]$|(?<=.)[xyz]$", re.IGNORECASE)


@dataclass(frozen=True)
class _Component:
    title: str
    vector: str  # the same for the components of one
    view: View
    first: int
    stride: int


def panels_of(modes: Selection, n_pixels: int, console: Console) -> list[Panel]:
    found: list[_Component] = []
    is_more = False
    for component in _components(modes, _Viewer(modes.locator, n_pixels, console)):
        if is_more := len(found) == MAX_READ:
            break
        found.append(component)
    points = [each.first + each.stride * each.view.points.ravel() for each in found]
    ends = np.cumsum([len(each) for each in points])
    values = np.split(modes.values_at(np.concatenate(points)), ends[:-1], axis=1)
    is_rounding = _is_rounding(modes, found, values)
    panels = []
    for each, own, negligible in zip(found, values, is_rounding, strict=True):
        title = ", ".join(filter(None, [each.title, each.view.where]))
        if negligible.all():
            place = f" at {each.view.where}" * ("=" in each.view.where or " at " in each.view.where)
            console.note(f"{each.title} is left out, as it is zero to rounding{place}")
            continue
        own[negligible] *= 0  # its own colour scale would make a pattern of the rounding
        panels.append(Panel(title, each.view, own.reshape(-1, *each.view.points.shape)))
    if len(panels) > MAX_PANELS or is_more:
        shown = ", ".join(panel.title for panel in panels[:MAX_PANELS])
        console.note(f"the figure has room for {shown} only; sdmd export writes all")
    return panels[:MAX_PANELS]


def _is_rounding(modes: Selection, found: list[_Component], values: list[Array]) -> Array:
    """For each component and mode. Other fields are no measure, as their units may differ."""
    peaks = np.array([np.nan_to_num(np.abs(each)).max(axis=1) for each in values])
    vectors = np.array([each.vector for each in found])
    largest = np.array([peaks[vectors == vector].max(axis=0) for vector in vectors])
    return np.asarray(peaks < max(modes.mode_set.rounding, LEAST_ROUNDING) * largest)


def _components(modes: Selection, viewer: "_Viewer") -> Iterator[_Component]:
    first = 0
    for field in modes.fields:
        view, stride, count, step = viewer.view(field)
        if count == 1:  # u, v and w, or B_x and B_y, are one vector too
            yield _Component(field.name, _COMPONENT_NAME.sub("*", field.name), view, first, stride)
        else:
            for i in range(count):
                yield _Component(f"{field.name}[{i}]", field.name, view, first + i * step, stride)
        first += field.size


class _Viewer:
    """Fields on one mesh share its view."""

    def __init__(self, mesh_loader: MeshLoader, n_pixels: int, console: Console) -> None:
        self._placer, self._n_pixels, self._console = mesh_loader, n_pixels, console
        self._views: dict[Mesh, View] = {}

    def view(self, field: Field) -> tuple[View, int, int, int]:
        """With the stride of its points, and the number and the stride of the components."""
        try:
            return self._in_space(field)
        except SdmdError as error:
            self._console.warn(
                f"{field.name} is drawn against its indices, unless --points FILE gives its "
                f"positions: {error}"
            )
        grid = Grid.of(field.shape, field.geometry)
        return view_of_grid(grid, field.labels), 1, *_components_of(grid)

    def _in_space(self, field: Field) -> tuple[View, int, int, int]:
        field = self._placer.on_regular_grid(field) or field
        if is_too_large(field) and field.name not in self._placer.given:
            raise SdmdError("its structured mesh is too large to hold as cells")
        if sites := self._placer.sites(field):
            if sites.mesh not in self._views:
                self._views[sites.mesh] = view_of_mesh(sites.mesh, self._n_pixels)
                for note in self._views[sites.mesh].notes:
                    self._console.note(note)
            view, count = self._views[sites.mesh], sites.components
            return (
                (view, 1, count, sites.mesh.size)
                if sites.components_lead
                else (view, count, count, 1)
            )
        grid = Grid.of(field.shape, field.geometry)
        if sources := map_coordinates(grid, field.labels):
            coordinates = [(each, read_coordinate(each)) for each in sources]
            view = view_at_coordinates(grid, field.labels, coordinates, self._n_pixels)
            return view, 1, *_components_of(grid)
        if is_bare_line(field):
            self._console.note(
                f"{field.name} has no coordinates, and is drawn against its index; for a map, "
                "give the positions with --points FILE, or the grid with --shape"
            )
        return view_of_grid(grid, field.labels), 1, *_components_of(grid)


def is_too_large(field: Field) -> bool:
    """Tell whether the field lies on a structured VTK mesh that is drawn without its cells."""
    mesh = field.geometry
    n_axes = mesh.n_axes if isinstance(mesh, VtkMesh) else 0
    return n_axes > 1 and prod(field.shape[:n_axes]) > MAX_STRUCTURED


def _components_of(grid: Grid) -> tuple[int, int]:
    return (grid.components.length, grid.components.stride) if grid.components else (1, 0)
