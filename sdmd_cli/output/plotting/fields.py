"""Which fields and components a figure shows, where they lie, and the modes' values there."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import prod

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.output.plotting.on_grids import view_along_axes, view_of_grid
from sdmd_cli.output.plotting.on_meshes import view_of_mesh
from sdmd_cli.output.plotting.views import Panel, View
from sdmd_cli.output.selection import Selection
from sdmd_cli.sources.placing import MeshField, read_coordinate
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import Mesh, VtkMesh
from sdmd_cli.space.grids import Grid

MAX_PANELS = 4  # for each mode; more would not fit on a page
MAX_READ = 9  # components among which to look for those that are more than rounding
LEAST_ROUNDING = 1e-10  # a solver's own rounding, seen in a mode that is weaker than the mean
MAX_STRUCTURED = 4_000_000  # values on a structured VTK mesh, whose cells take 100 bytes each
_COMPONENT_NAME = re.compile(r"^[uvw]$|(?<=.)[xyz]$", re.IGNORECASE)


@dataclass(frozen=True)
class _Component:
    title: str
    vector: str  # the same for the components of one
    view: View
    points: Array  # in view, among those of all fields


def panels_of(modes: Selection, n_pixels: int, console: Console) -> list[Panel]:
    """Read the modes where they are in view, for the first components that are not just zero."""
    components = _components(modes, n_pixels, console)
    found = list(islice(components, MAX_READ))
    is_more = next(components, None) is not None
    points = [each.points for each in found]
    ends = np.cumsum([len(each) for each in points])
    values = np.split(modes.values_at(np.concatenate(points)), ends[:-1], axis=1)
    is_rounding = _is_rounding(modes, found, values)
    panels = []
    for each, own, negligible in zip(found, values, is_rounding, strict=True):
        title = ", ".join(filter(None, [each.title, each.view.cut, each.view.seen]))
        if negligible.all():
            place = f" at {each.view.cut}" if each.view.cut else ""
            console.note(f"{each.title} is left out, as it is zero to rounding{place}")
            continue
        own[negligible] *= 0  # its own colour scale would make a pattern of the rounding
        panels.append(Panel(title, each.view, own.reshape(-1, *each.view.points.shape)))
    if len(panels) > MAX_PANELS or is_more:
        shown = ", ".join(panel.title for panel in panels[:MAX_PANELS])
        console.note(f"the figure has room for {shown} only; sdmd export writes all")
    return panels[:MAX_PANELS]


def _is_rounding(modes: Selection, found: list[_Component], values: list[Array]) -> Array:
    """Tell for each component and mode whether it is only rounding beside the rest of its vector.

    Other fields are no measure, as their units may differ.
    """
    peaks = np.array([np.nan_to_num(np.abs(each)).max(axis=1) for each in values])
    vectors = np.array([each.vector for each in found])
    largest = np.array([peaks[vectors == vector].max(axis=0) for vector in vectors])
    return np.asarray(peaks < max(modes.mode_set.rounding, LEAST_ROUNDING) * largest)


def _components(modes: Selection, n_pixels: int, console: Console) -> Iterator[_Component]:
    """Yield each component of each field, with its view. Fields on one mesh share that."""

    @functools.cache
    def view_of(mesh: Mesh) -> View:
        view = view_of_mesh(mesh, n_pixels)
        for note in view.notes:
            console.note(note)
        return view

    first, locator = 0, modes.locator
    for field in modes.fields:
        try:
            if is_too_large(field) and field.name not in locator.given:
                raise SdmdError("its structured mesh is too large to hold as cells")
            if isinstance(place := locator.locate(field), MeshField):
                view = view_of(place.mesh)
            else:
                view = view_of_grid(place, read_coordinate, n_pixels)
                if place.is_bare_line:
                    console.note(
                        f"{field.name} has no coordinates, and is drawn against its index; for a "
                        "map, give the positions with --points FILE, or the grid with --shape"
                    )
        except SdmdError as error:
            console.warn(
                f"{field.name} is drawn against its indices, unless --points FILE gives its "
                f"positions: {error}"
            )
            view = view_along_axes(place := Grid.of(field))
        count, points = place.components.count, view.points.ravel()
        if count == 1:  # u, v and w, or B_x and B_y, are one vector too
            yield _Component(field.name, _COMPONENT_NAME.sub("*", field.name), view, first + points)
        for i in range(count) if count > 1 else ():
            own = i * place.size + points if place.components.lead else i + count * points
            yield _Component(f"{field.name}[{i}]", field.name, view, first + own)
        first += field.size


def is_too_large(field: Field) -> bool:
    """Tell whether the field lies on a structured VTK mesh that is drawn without its cells."""
    mesh = field.geometry
    n_axes = mesh.n_axes if isinstance(mesh, VtkMesh) else 0
    return n_axes > 1 and prod(field.shape[:n_axes]) > MAX_STRUCTURED
