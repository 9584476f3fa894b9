"""A block's mesh as plain arrays, and the sizes of its cells."""

from functools import reduce
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.vtk.library import fields
from sdmd_cli.sources.formats.vtk.library.binding import new, to_numpy, to_vtk
from sdmd_cli.space.cells import HEXAHEDRON, POLYHEDRON, QUADRILATERAL
from sdmd_cli.space.geometry import Mesh

_PIXEL, _VOXEL = 8, 11
_CELLS_AT_ONCE = 1 << 12
_MEASURES = {1: "Length", 2: "Area", 3: "Volume"}


def mesh_of(block: Any, center: str) -> Mesh:
    grid = _unstructured(block)
    points = np.array(to_numpy(grid.GetPoints().GetData()), float)
    if not grid.GetNumberOfCells():
        return Mesh(points, np.zeros(0, int), np.zeros(1, int), np.zeros(0, np.uint8), center)
    offsets, connectivity = _lists(grid.GetCells())
    types = _types(grid)
    faces = _faces(grid) if (types == POLYHEDRON).any() else (None, None)
    return Mesh(points, connectivity, offsets, types.astype(np.uint8), center, *faces)


def sizes_of(block: Any, center: str, dimension: int) -> Array:
    """Each cell's size, or each point's share of its cells'. Cells of fewer dimensions have 0."""
    if fields.dimension_of(block) < dimension:
        return np.zeros(fields.count_of(block, center))
    ghosts = fields.flagged(block, "Cell")
    if (edges := fields.edges_of(block)) and ghosts is None:
        widths = [np.abs(np.diff(each)) for each in reversed(edges) if len(each) > 1]
        if center == "Node":
            widths = [np.convolve(each, [0.5, 0.5]) for each in widths]
        return np.ravel(reduce(np.multiply.outer, widths))
    grid, measure = _unstructured(block), new("FiltersVerdict", "vtkCellSizeFilter")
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
    offsets, connectivity = _lists(grid.GetCells())
    counts = np.diff(offsets)
    shares = np.repeat(sizes / np.maximum(counts, 1), counts)
    return np.bincount(connectivity, shares, grid.GetNumberOfPoints())


def _measure_polyhedra(grid: Any, sizes: Array) -> None:
    """VTK's filter takes a polyhedron's convex hull. Here each face is a pyramid's base."""
    positions = to_numpy(grid.GetPoints().GetData())
    starts, points = _lists(grid.GetPolyhedronFaces())
    firsts, faces = _lists(grid.GetPolyhedronFaceLocations())
    polyhedra = np.flatnonzero(np.diff(firsts))
    for at in range(0, len(polyhedra), _CELLS_AT_ONCE):
        cells = polyhedra[at : at + _CELLS_AT_ONCE]
        own, of_cell = _gathered(firsts, faces, cells)
        ids, of_face = _gathered(starts, points, own)
        corners, following = positions[ids].astype(float), np.arange(1, len(ids) + 1)
        following[of_face[1:] - 1] = of_face[:-1]
        centres = _means(corners, of_face)
        corners -= np.repeat(centres, np.diff(of_face), axis=0)
        areas = np.add.reduceat(np.cross(corners, corners[following]), of_face[:-1]) / 2
        heights = centres - np.repeat(_means(centres, of_cell), np.diff(of_cell), axis=0)
        pyramids = (areas * heights).sum(axis=1) / 3
        gap, surface, signed, unsigned = (
            np.abs(np.add.reduceat(each, of_cell[:-1]))
            for each in (areas, np.abs(areas), pyramids, np.abs(pyramids))
        )
        # The areas cancel only if all faces are turned the same way, which some writers neglect.
        sizes[cells] = np.where(gap.sum(axis=1) <= 1e-9 * surface.sum(axis=1), signed, unsigned)


def _gathered(offsets: Array, items: Array, chosen: Array) -> tuple[Array, Array]:
    """The chosen lists end to end, and where each begins and the last ends."""
    lengths = offsets[chosen + 1] - offsets[chosen]
    ends = np.concatenate([[0], np.cumsum(lengths)])
    return items[np.repeat(offsets[chosen] - ends[:-1], lengths) + np.arange(ends[-1])], ends


def _means(rows: Array, offsets: Array) -> Array:
    return np.asarray(np.add.reduceat(rows, offsets[:-1]) / np.diff(offsets)[:, None])


def _types(grid: Any) -> Array:
    """Before VTK 9.6, GetCellTypes only filled a list of the distinct types."""
    is_old = "-> vtkDataArray" not in grid.GetCellTypes.__doc__
    return to_numpy(grid.GetCellTypesArray() if is_old else grid.GetCellTypes())


def _unstructured(block: Any) -> Any:
    """With the same points and cells in the same order, and no arrays."""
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
    """VTK takes pixels and voxels to lie along the axes, which those of a rotated image do not."""
    if not grid.GetNumberOfCells() or not np.isin(types := _types(grid), [_PIXEL, _VOXEL]).any():
        return grid
    offsets, connectivity = _lists(grid.GetCells())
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
    cells = new("CommonDataModel", "vtkCellArray")
    cells.SetData(to_vtk(offsets), to_vtk(connectivity))
    faces = grid.GetPolyhedronFaceLocations(), grid.GetPolyhedronFaces()
    grid.SetPolyhedralCells(to_vtk(types.astype(np.uint8)), cells, *faces)
    return grid


def _lists(cells: Any) -> tuple[Array, Array]:
    offsets, items = cells.GetOffsetsArray(), cells.GetConnectivityArray()
    return to_numpy(offsets).astype(np.int64), to_numpy(items).astype(np.int64)


def _faces(grid: Any) -> tuple[Array, Array]:
    """From VTK's list of faces and each cell's list of those, to one stream."""
    starts, points = _lists(grid.GetPolyhedronFaces())
    firsts, faces = _lists(grid.GetPolyhedronFaceLocations())
    (stream, before), n_faces = _gathered(starts, points, faces), np.diff(firsts)
    stream = np.insert(stream, before[:-1], np.diff(before))
    places = before[firsts] + firsts
    stream = np.insert(stream, places[:-1][n_faces > 0], n_faces[n_faces > 0])
    return stream, places + np.concatenate([[0], np.cumsum(n_faces > 0)])
