"""A block's mesh as plain arrays, and the sizes of its cells."""

from functools import reduce
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.vtk.library import fields
from sdmd_cli.sources.formats.vtk.library.binding import cell_array, new, to_numpy, to_vtk
from sdmd_cli.space.cells import HEXAHEDRON, POLYHEDRON, QUADRILATERAL
from sdmd_cli.space.geometry import Mesh

_PIXEL, _VOXEL = 8, 11  # VTK's codes
_CELLS_AT_ONCE = 1 << 12  # keeps the temporary arrays small beside the mesh
_ROUNDING = 1e-9  # of a closed surface's summed normals, relative to its area
_MEASURES = {1: "Length", 2: "Area", 3: "Volume"}


def mesh_of(block: Any, center: str) -> Mesh:
    grid = _as_unstructured(block)
    points = np.array(to_numpy(grid.GetPoints().GetData()), float)
    if not grid.GetNumberOfCells():
        return Mesh(points, np.zeros(0, int), np.zeros(1, int), np.zeros(0, np.uint8), center)
    offsets, connectivity = _offsets_and_items(grid.GetCells())
    types = _cell_types(grid)
    faces = _face_stream(grid) if (types == POLYHEDRON).any() else (None, None)
    return Mesh(points, connectivity, offsets, types.astype(np.uint8), center, *faces)


def sizes_of(block: Any, center: str, dimension: int) -> Array:
    """Return each cell's size, or each node's share of its cells'. Below `dimension`, it is 0."""
    if fields.dimension_of(block) < dimension:
        return np.zeros(fields.count_places(block, center))
    ghosts = fields.ghost_mask(block, "Cell")
    if (edges := fields.grid_lines(block)) and ghosts is None:
        widths = [np.abs(np.diff(each)) for each in reversed(edges) if len(each) > 1]
        if center == "Node":
            widths = [np.convolve(each, [0.5, 0.5]) for each in widths]
        return np.ravel(reduce(np.multiply.outer, widths))
    grid, measure = _as_unstructured(block), new("FiltersVerdict", "vtkCellSizeFilter")
    measure.SetInputData(grid)
    measure.Update()
    # A cell that is numbered inside out has a negative volume.
    sizes = np.abs(to_numpy(measure.GetOutput().GetCellData().GetArray(_MEASURES[dimension])))
    if dimension == 3 and (faces := grid.GetPolyhedronFaces()) and faces.GetNumberOfCells():
        _measure_polyhedra(grid, sizes)
    if ghosts is not None:
        sizes[ghosts] = 0
    if center == "Cell":
        return np.asarray(sizes)
    offsets, connectivity = _offsets_and_items(grid.GetCells())
    counts = np.diff(offsets)
    shares = np.repeat(sizes / np.maximum(counts, 1), counts)
    return np.bincount(connectivity, shares, grid.GetNumberOfPoints())


def _measure_polyhedra(grid: Any, sizes: Array) -> None:
    """Set the polyhedra's `sizes` by a pyramid on each face. VTK would take the convex hull."""
    positions = to_numpy(grid.GetPoints().GetData())
    starts, points = _offsets_and_items(grid.GetPolyhedronFaces())
    firsts, faces = _offsets_and_items(grid.GetPolyhedronFaceLocations())
    polyhedra = np.flatnonzero(np.diff(firsts))
    for at in range(0, len(polyhedra), _CELLS_AT_ONCE):
        cells = polyhedra[at : at + _CELLS_AT_ONCE]
        own, of_cell = _gather_lists(firsts, faces, cells)
        ids, of_face = _gather_lists(starts, points, own)
        corners, following = positions[ids].astype(float), np.arange(1, len(ids) + 1)
        following[of_face[1:] - 1] = of_face[:-1]
        centres = _mean_of_lists(corners, of_face)
        corners -= np.repeat(centres, np.diff(of_face), axis=0)
        areas = np.add.reduceat(np.cross(corners, corners[following]), of_face[:-1]) / 2
        heights = centres - np.repeat(_mean_of_lists(centres, of_cell), np.diff(of_cell), axis=0)
        pyramids = (areas * heights).sum(axis=1) / 3
        gap, surface, signed, unsigned = (
            np.abs(np.add.reduceat(each, of_cell[:-1]))
            for each in (areas, np.abs(areas), pyramids, np.abs(pyramids))
        )
        # The areas cancel only if all faces are turned the same way, which some writers neglect.
        is_oriented = gap.sum(axis=1) <= _ROUNDING * surface.sum(axis=1)
        sizes[cells] = np.where(is_oriented, signed, unsigned)


def _gather_lists(offsets: Array, items: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the chosen lists end to end, and where each begins and the last ends."""
    lengths = offsets[chosen + 1] - offsets[chosen]
    ends = np.concatenate([[0], np.cumsum(lengths)])
    return items[np.repeat(offsets[chosen] - ends[:-1], lengths) + np.arange(ends[-1])], ends


def _mean_of_lists(rows: Array, offsets: Array) -> Array:
    """Return the mean of the rows between each offset and the next."""
    return np.asarray(np.add.reduceat(rows, offsets[:-1]) / np.diff(offsets)[:, None])


def _cell_types(grid: Any) -> Array:
    """Return each cell's code. Before VTK 9.6, GetCellTypes gave only the distinct ones."""
    is_old = "-> vtkDataArray" not in grid.GetCellTypes.__doc__
    return to_numpy(grid.GetCellTypesArray() if is_old else grid.GetCellTypes())


def _as_unstructured(block: Any) -> Any:
    """Return an unstructured grid with the same points and cells in order, and no arrays."""
    bare = block.NewInstance()
    bare.CopyStructure(block)
    if bare.IsA("vtkUnstructuredGrid"):
        return _without_voxels(bare)
    for data in bare.GetPointData(), bare.GetCellData():
        data.Initialize()  # blanked cells would lose their points
    convert = new("FiltersCore", "vtkAppendFilter")
    convert.SetOutputPointsPrecision(convert.DOUBLE_PRECISION)
    convert.SetInputData(bare)
    convert.Update()
    return _without_voxels(convert.GetOutput())


def _without_voxels(grid: Any) -> Any:
    """Turn pixels and voxels into quadrilaterals and hexahedra, which may be rotated."""
    types = _cell_types(grid) if grid.GetNumberOfCells() else np.zeros(0)
    if not np.isin(types, [_PIXEL, _VOXEL]).any():
        return grid
    offsets, connectivity = _offsets_and_items(grid.GetCells())
    pixels, voxels = offsets[:-1][types == _PIXEL], offsets[:-1][types == _VOXEL]
    for at in pixels + 2, voxels + 2, voxels + 6:  # from row by row to around each face
        connectivity[at], connectivity[at + 1] = connectivity[at + 1], connectivity[at]
    points = to_numpy(grid.GetPoints().GetData())
    for start in range(0, len(voxels), _CELLS_AT_ONCE):
        places = voxels[start : start + _CELLS_AT_ONCE, None] + np.arange(8)
        corners = points[connectivity[places[:, [0, 1, 3, 4]]]].astype(float)
        mirrored = places[np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0]
        connectivity[mirrored] = connectivity[np.roll(mirrored, 4, axis=1)]
    types = np.where(types == _PIXEL, QUADRILATERAL, np.where(types == _VOXEL, HEXAHEDRON, types))
    cells = cell_array(offsets, connectivity)
    faces = grid.GetPolyhedronFaceLocations(), grid.GetPolyhedronFaces()
    grid.SetPolyhedralCells(to_vtk(types.astype(np.uint8)), cells, *faces)
    return grid


def _offsets_and_items(cells: Any) -> tuple[Array, Array]:
    """Return copies of the two arrays that make up a vtkCellArray."""
    offsets, items = cells.GetOffsetsArray(), cells.GetConnectivityArray()
    return to_numpy(offsets).astype(np.int64), to_numpy(items).astype(np.int64)


def _face_stream(grid: Any) -> tuple[Array, Array]:
    """Return the polyhedra's faces as `Mesh.faces` and `Mesh.face_offsets` hold them."""
    starts, points = _offsets_and_items(grid.GetPolyhedronFaces())
    firsts, faces = _offsets_and_items(grid.GetPolyhedronFaceLocations())
    (stream, before), n_faces = _gather_lists(starts, points, faces), np.diff(firsts)
    stream = np.insert(stream, before[:-1], np.diff(before))
    places = before[firsts] + firsts
    stream = np.insert(stream, places[:-1][n_faces > 0], n_faces[n_faces > 0])
    return stream, places + np.concatenate([[0], np.cumsum(n_faces > 0)])
