"""Nek5000's field files, through the .nek5000 file that lists them.

They are read here, and not by VTK's reader. That one rounds to single precision, reads only the
first file of a step, and takes the elements of every step to be in the order of the first.
"""

import re
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.limits import require_steps
from sdmd_cli.sources.formats.vtk.layout import Key
from sdmd_cli.sources.formats.vtk.library import binding
from sdmd_cli.sources.formats.vtk.library.binding import damaged, new
from sdmd_cli.sources.formats.vtk.library.series import Series
from sdmd_cli.sources.times import stored_times
from sdmd_cli.space.cells import HEXAHEDRON, QUADRILATERAL, grid_cells

_HEADER_BYTES = 136  # text, and a number that shows the byte order
_BYTE_ORDER_MARK = 6.54321
_HEADER = re.compile(
    rb"#std +([48]) +(\d+) +(\d+) +(\d+) +(\d+) +(\d+) +(\S+) +\d+ +\d+ +(\d+) *"
    rb"(X?) *(U?) *(P?) *(T?) *(?:S *(\d\d))?"
)
_NAMES = ("mesh", "Velocity", "Pressure", "Temperature")  # as ParaView shows them
_COUNT = re.compile(r"%0?\d?d")


@dataclass(frozen=True)
class _FieldFile:
    """What the header of one field file says."""

    path: str
    dtype: np.dtype[Any]
    element: tuple[int, int, int]  # its points along z, y and x
    n_elements: int
    n_elements_in_all: int
    time: float
    n_files: int
    components: dict[str, int]  # of each array, in the file's order

    def read(self, name: str) -> tuple[Array, Array]:
        """Return the elements' numbers, and an array's values as (element, component, point)."""
        counts, size = list(self.components.values()), self.n_elements * prod(self.element)
        start, width = _HEADER_BYTES + 4 * self.n_elements, size * self.dtype.itemsize
        if (length := Path(self.path).stat().st_size) < (needed := start + width * sum(counts)):
            raise damaged(self.path, f"it has {length:,} of {needed:,} bytes")
        at = list(self.components).index(name)
        integer = np.dtype("i4").newbyteorder(self.dtype.byteorder)
        numbers = np.fromfile(self.path, integer, self.n_elements, offset=_HEADER_BYTES)
        start += width * sum(counts[:at])
        values = np.fromfile(self.path, self.dtype, size * counts[at], offset=start)
        return numbers, values.reshape(self.n_elements, counts[at], prod(self.element))


class Case(Series):
    kind = "nek5000"

    def __init__(self, path: str) -> None:
        super().__init__(path)
        text = re.sub("#.*", "", Path(path).read_text(errors="replace"))
        said = {key.lower(): value for key, value in re.findall(r"(\w+):\s*(\S+)", text)}
        try:
            self._template = said["filetemplate"]
            first, count = int(said["firsttimestep"]), int(said["numtimesteps"])
        except (KeyError, ValueError):
            count = -1
        if count < 0 or len(_COUNT.findall(self._template)) not in (1, 2):
            raise SdmdError(
                f"{path} needs a filetemplate such as run%01d.f%05d, a firsttimestep and "
                "numtimesteps; write it again with visnek"
            )
        require_steps(path, count)
        self._numbers = range(first, first + count)
        self._firsts = [_read_header(self._field_file_path(step, 0)) for step in range(count)]
        times = np.array([each.time for each in self._firsts])
        self.times = stored_times(times, "the field files' headers")
        self._mesh: Any = None

    def list_arrays(self, step: int) -> list[Key]:
        return [Key("Node", name) for name in self._firsts[step].components if name != "mesh"]

    def load_blocks(self, step: int, keys: list[Key]) -> list[Any]:
        if self._mesh is None:
            meshes = (at for at, each in enumerate(self._firsts) if "mesh" in each.components)
            if (at := next(meshes, None)) is None:
                raise SdmdError(f"no file of {self.path} has the mesh; list the run's first file")
            self._mesh = self._read_mesh(at)
        own, block = self._firsts[step], self._mesh.NewInstance()
        block.CopyStructure(self._read_mesh(step) if "mesh" in own.components else self._mesh)
        for key in set(keys) & set(self.list_arrays(step)):
            array = binding.to_vtk(self._read_array(step, key.name))
            array.SetName(key.name)
            block.GetPointData().AddArray(array)
        return [block]

    def other_files(self, keys: list[Key]) -> list[str]:
        require_steps(self.path, sum(each.n_files for each in self._firsts))
        counts = enumerate(each.n_files for each in self._firsts)
        return [self._field_file_path(step, part) for step, n in counts for part in range(n)]

    def label(self, step: int) -> str:
        return self._firsts[step].path

    def _field_file_path(self, step: int, part: int) -> str:
        has_part = len(_COUNT.findall(self._template)) == 2
        counts = [part, self._numbers[step]] if has_part else [self._numbers[step]]
        name = _COUNT.sub(lambda found: found[0] % counts.pop(0), self._template)
        return str(Path(self.path).parent / name)

    def _read_array(self, step: int, name: str) -> Array:
        """Return a step's array as (point, component), sorted by element, as ranks reorder them."""
        first = self._firsts[step]
        others = (self._field_file_path(step, part) for part in range(1, first.n_files))
        files = [first, *map(_read_header, others)]
        for each in files:
            if (each.time, each.components) != (first.time, first.components):
                raise damaged(each.path, f"its time or fields are not those of {first.path}")
        numbers, values = map(np.concatenate, zip(*(f.read(name) for f in files), strict=True))
        if not len(np.unique(numbers)) == len(numbers) == first.n_elements_in_all:
            raise damaged(first.path, f"its step lacks some of {first.n_elements_in_all} elements")
        ordered = values[np.argsort(numbers)].transpose(0, 2, 1)
        return ordered.reshape(-1, values.shape[1]).astype(first.dtype.newbyteorder("="))

    def _read_mesh(self, step: int) -> Any:
        """Return the step's mesh, with each element as the linear cells between its points."""
        positions, element = self._read_array(step, "mesh"), self._firsts[step].element
        corners = grid_cells(element)
        firsts = np.arange(0, len(positions), prod(element))[:, None, None]
        connectivity = (firsts + corners).ravel()
        offsets = np.arange(0, len(connectivity) + 1, corners.shape[1])
        points = new("CommonCore", "vtkPoints")
        points.SetData(binding.to_vtk(np.pad(positions, [(0, 0), (0, 3 - positions.shape[1])])))
        cells = binding.cell_array(offsets, connectivity)
        grid = new("CommonDataModel", "vtkUnstructuredGrid")
        grid.SetPoints(points)
        grid.SetCells(HEXAHEDRON if element[0] > 1 else QUADRILATERAL, cells)
        return grid


def _read_header(path: str) -> _FieldFile:
    way_out = "restore it, or lower numtimesteps in the .nek5000 file"
    if not Path(path).is_file():
        raise SdmdError(f"{path} is missing; {way_out}")
    with Path(path).open("rb") as file:
        head = file.read(_HEADER_BYTES)
    orders = {np.array(_BYTE_ORDER_MARK, f"{order}f4").tobytes()[1:3]: order for order in "<>"}
    found, order = _HEADER.match(head), orders.get(head[_HEADER_BYTES - 3 : _HEADER_BYTES - 1])
    if not found or not order:
        raise SdmdError(f"{path} is cut short, or is no binary field file of Nek5000; {way_out}")
    word, nx, ny, nz, n_elements, in_all = map(int, found.groups()[:6])
    n_axes = 3 if nz > 1 else 2
    arrays = zip(_NAMES, (n_axes, n_axes, 1, 1), found.groups()[8:], strict=False)
    components = {name: width for name, width, is_stored in arrays if is_stored}
    components |= {f"S{number + 1:02}": 1 for number in range(int(found[13] or 0))}
    dtype, time = np.dtype(f"{order}f{word}"), float(found[7])
    return _FieldFile(
        path, dtype, (nz, ny, nx), n_elements, in_all, time, int(found[8]), components
    )
