"""One field out of a step's blocks: which blocks it is on, their mesh's digest, and its values."""

import zlib
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.vtk.layout import GHOSTS, Key
from sdmd_cli.sources.formats.vtk.library import binding
from sdmd_cli.sources.formats.vtk.library.binding import data_of, new, to_numpy
from sdmd_cli.space.geometry import Coordinate

# VTK's flags for what has no value of its own: hidden points; duplicate, refined and hidden cells.
_NOT_DATA = {"Node": 2, "Cell": 1 | 8 | 32}
_VALUES_AT_ONCE = 1 << 16  # so that no whole array is copied for a digest


def without_ghosts(blocks: list[Any]) -> list[Any]:
    """Remove the cells of other pieces, which would count twice. A grid keeps them, as missing."""
    for block in blocks:
        _flag_ghost_levels(block.GetCellData())
        if hasattr(block, "RemoveGhostCells") and block.GetCellData().HasArray(GHOSTS):
            block.RemoveGhostCells()
    return blocks


def _flag_ghost_levels(data: Any) -> None:
    """Turn ghost levels into flags, which VTK's readers do only for some types and versions."""
    for levels in map(data.GetArray, binding.GHOST_LEVELS):
        if levels is not None and not data.HasArray(GHOSTS):
            flags = binding.to_vtk((to_numpy(levels) > 0).astype(np.uint8))
            flags.SetName(GHOSTS)
            data.AddArray(flags)


def count_places(block: Any, center: str) -> int:
    """Return the number of the block's points or cells, as `center` says."""
    return int(block.GetNumberOfPoints() if center == "Node" else block.GetNumberOfCells())


def blocks_with(blocks: list[Any], key: Key) -> list[int]:
    """Return the indices of the blocks that have values of this array."""
    return [
        at
        for at, block in enumerate(blocks)
        if count_places(block, key.center)
        and data_of(block, key.center).GetArray(key.name) is not None
    ]


def dimension_of(block: Any) -> int:
    """Return 3 for a block with volumes, 2 for surfaces, 1 for lines and 0 for bare points."""
    if lengths := _points_per_axis(block):
        return sum(length > 1 for length in lengths)
    return int(block.GetMaxSpatialDimension()) if block.GetNumberOfCells() else 0


def spatial_shape(blocks: list[Any], center: str) -> tuple[int, ...]:
    """Return a scalar field's shape: (z, y, x) on one structured block, else one axis for all."""
    if len(blocks) == 1 and (lengths := _points_per_axis(blocks[0])):
        return tuple(max(length - (center == "Cell"), 1) for length in reversed(lengths))
    return (sum(count_places(block, center) for block in blocks),)


def axes_of(blocks: list[Any], center: str) -> tuple[Coordinate, ...]:
    """Return the coordinates (z, y, x) of one rectilinear block's nodes or cells; else none."""
    edges = grid_lines(blocks[0]) if len(blocks) == 1 else []
    if center == "Cell":
        edges = [(each[1:] + each[:-1]) / 2 if len(each) > 1 else each for each in edges]
    named = zip("xyz", edges, strict=False)
    return tuple(Coordinate(name, tuple(each.tolist())) for name, each in named)[::-1]


def grid_lines(block: Any) -> list[Array]:
    """Return the positions along x, y and z of a rectilinear block; nothing for any other."""
    if block.IsA("vtkRectilinearGrid"):
        return [to_numpy(getattr(block, f"Get{x}Coordinates")()).astype(float) for x in "XYZ"]
    if not block.IsA("vtkImageData") or not block.GetDirectionMatrix().IsIdentity():
        return []
    extent = block.GetExtent()
    spans = zip(block.GetOrigin(), block.GetSpacing(), extent[::2], extent[1::2], strict=True)
    return [origin + step * np.arange(low, high + 1) for origin, step, low, high in spans]


def mesh_digest(blocks: list[Any], shares_points: bool) -> str:
    """Return a checksum of the points and cells, whatever types they are stored in."""
    total = 0
    for at, block in enumerate(blocks):
        arrays = _mesh_arrays(block)
        for values in arrays[1:] if shares_points and at > 0 else arrays:
            flat, wide = values.reshape(-1), float if values.dtype.kind == "f" else np.int64
            for start in range(0, len(flat), _VALUES_AT_ONCE):
                # Adding 0 makes one number of 0 and -0.
                part = flat[start : start + _VALUES_AT_ONCE].astype(wide) + 0
                total = zlib.crc32(part.data, total)
    return f"{total:08x}"


def values_of(blocks: list[Any], key: Key, label: str) -> Array:
    """Return an array's values on the blocks as (node or cell, component), with ghosts as NaN."""
    parts = []
    for block in blocks:
        data, count = data_of(block, key.center), count_places(block, key.center)
        values = to_numpy(data.GetArray(key.name))
        if len(values) != count:
            raise binding.damaged(label, f"{key.name} has {len(values)} values for {count} places")
        values = values.reshape(count, prod(values.shape[1:]))
        if (flags := ghost_mask(block, key.center)) is not None:
            values = np.where(flags[:, None], np.nan, values)
        parts.append(values)
    if len({each.shape[1] for each in parts}) > 1:
        raise binding.damaged(label, f"its blocks differ in the components of {key.name}")
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def ghost_mask(block: Any, center: str) -> Array | None:
    """Return which nodes or cells have no value of their own, or None if the block flags none."""
    if (ghosts := data_of(block, center).GetArray(GHOSTS)) is None:
        return None
    return np.asarray(to_numpy(ghosts).astype(np.uint8) & _NOT_DATA[center] > 0)


def _points_per_axis(block: Any) -> list[int]:
    if not hasattr(block, "GetExtent"):
        return []
    extent = block.GetExtent()
    return [high - low + 1 for low, high in zip(extent[::2], extent[1::2], strict=True)]


def _mesh_arrays(block: Any) -> list[Array]:
    """Return the arrays that define the block's mesh, with the points first."""
    lengths = np.array(_points_per_axis(block), np.int64)
    if block.IsA("vtkImageData"):
        corners = [block.GetPoint(0), block.GetSpacing(), block.GetDirectionMatrix().GetData()]
        return [np.concatenate(corners), lengths]
    if block.IsA("vtkRectilinearGrid"):
        return [*grid_lines(block), lengths]
    points = block.GetPoints() or new("CommonCore", "vtkPoints")
    if block.IsA("vtkPolyData"):
        cells = [block.GetVerts(), block.GetLines(), block.GetPolys(), block.GetStrips()]
    else:
        cells = [block.GetCells()] if block.IsA("vtkUnstructuredGrid") else []
    lists = [each.GetConnectivityArray() for each in cells if each is not None]
    return [to_numpy(points.GetData()), lengths, *map(to_numpy, lists)]
