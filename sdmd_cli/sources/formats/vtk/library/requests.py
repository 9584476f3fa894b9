"""What the worker is asked: to scan an input, to read a step, for a mesh, for cell sizes."""

from math import prod
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.vtk.joining import joined
from sdmd_cli.sources.formats.vtk.kinds import ONE_STEP
from sdmd_cli.sources.formats.vtk.layout import Layout, Step, Survey
from sdmd_cli.sources.formats.vtk.library import (
    binding,
    cells,
    ensight,
    exodus,
    fields,
    foam,
    nek5000,
    other_meshes,
    scan,
    vtk_files,
)
from sdmd_cli.sources.formats.vtk.library.series import Series
from sdmd_cli.space.geometry import Mesh, VtkMesh, XdmfMesh

_KINDS: dict[str, type[Series]] = {
    "xml": vtk_files.OneStep,
    "legacy": vtk_files.OneStep,
    "pvd": vtk_files.Collection,
    "foam": foam.Case,
    "ensight": ensight.Case,
    "exodus": exodus.Database,
    "nek5000": nek5000.Case,
}
# Only the input that was used last is open, so that only one mesh is held.
_open: dict[tuple[str, str], Series] = {}


def forget() -> None:
    _open.clear()


def survey(kind: str, path: str, wanted: tuple[str, ...], is_first: bool, is_timed: bool) -> Survey:
    """Of a later file of one step, only the time is read. `is_timed` says it should have one."""
    binding.module("vtkCommonCore")
    forget()
    series = _KINDS[kind](path)
    if kind in ONE_STEP:
        series.times = vtk_files.time_in(path, thoroughly=is_first or is_timed)
    elif not series.times:
        raise scan.no_steps(path)
    layouts = scan.layouts_of(series, wanted) if is_first or kind not in ONE_STEP else []
    files = series.files([layout.key for layout in layouts])
    return Survey(series.kind, series.times, layouts, files, series.notes)


def read(step: Step, layouts: tuple[Layout, ...]) -> list[Array]:
    series = _series(step.kind, step.path)
    if step.time is not None:
        if not series.times or step.time not in series.times.values[step.number : step.number + 1]:
            raise SdmdError(f"{step.path} lost steps while it was read; let its writer finish")
    keys = [layout.key for layout in layouts]
    blocks = fields.without_ghosts(series.blocks(step.number, keys))
    return [_checked(series, step.number, blocks, layout) for layout in layouts]


def mesh(source: VtkMesh | XdmfMesh) -> Mesh:
    blocks, center, shares_points = _blocks(source)
    with binding.listening("the mesh"):
        return joined([cells.mesh_of(block, center) for block in blocks], shares_points)


def sizes(source: VtkMesh | XdmfMesh) -> Array:
    blocks, center, shares_points = _blocks(source)
    if not (dimension := max(map(fields.dimension_of, blocks))):
        raise SdmdError("--weights volume: the mesh has only points; give the weights in a file")
    with binding.listening("the mesh"):
        parts = (cells.sizes_of(block, center, dimension) for block in blocks)
        if shares_points and center == "Node":
            return np.asarray(sum(parts))
        return np.concatenate(list(parts))


def _series(kind: str, path: str) -> Series:
    if (kind, path) not in _open:
        forget()
        # Whether a case is read from its ranks was settled by the scan.
        _open[kind, path] = foam.Case(path, kind) if "foam" in kind else _KINDS[kind](path)
    return _open[kind, path]


def _checked(series: Series, step: int, blocks: list[Any], layout: Layout) -> Array:
    key, label = layout.key, series.label(step)
    holders = fields.holders(blocks, key)
    filled = {at for at, block in enumerate(blocks) if fields.count_of(block, key.center)}
    if not holders or filled.intersection(layout.blocks or filled).difference(holders):
        raise SdmdError(
            f"{label} lacks all or part of the field {key.name}; write it again in full, or "
            "leave that step out with --start or --stop"
        )
    own = [blocks[at] for at in scan.own_blocks(series, blocks, holders)]
    carriers = scan.carriers(series, own, key)
    space = fields.space_of(carriers, key.center)
    if space != layout.space or fields.digest_of(own, series.shares_points) != layout.digest:
        what = "cells" if key.center == "Cell" else "points"
        how = f"{key.name} is on {prod(space):,} {what} and not on {prod(layout.space):,}"
        if prod(space) == prod(layout.space):
            how = "its points move or are numbered anew"
        raise SdmdError(
            f"the mesh changes in {label}: {how}, but DMD needs the same mesh in every snapshot; "
            "resample the steps onto one mesh, or end the record before with --stop"
        )
    values = fields.values_of(carriers, key, label)
    if values.shape[1] != layout.components:
        raise SdmdError(
            f"{label} has {values.shape[1]} components of {key.name}, but the steps before have "
            f"{layout.components}; write it again, or leave that step out with --start or --stop"
        )
    return values.reshape(layout.shape)


def _blocks(source: VtkMesh | XdmfMesh) -> tuple[list[Any], str, bool]:
    """Those of a stored geometry, its centre, and whether they share their points."""
    forget()
    if isinstance(source, XdmfMesh):
        return other_meshes.xdmf_blocks(source.xml), source.center.title(), False
    if source.kind == "vtkhdf":
        blocks = other_meshes.vtkhdf_blocks(source.path)
        return [each for each in blocks if each.GetNumberOfPoints()], source.center, False
    series = _series(source.kind, source.path)
    # Steps may have been removed since, and any that has the mesh will do.
    step = min(source.step, len(series.times) - 1) if series.times else 0
    blocks = fields.without_ghosts(series.blocks(step, []))
    forget()
    own = [block for at, block in enumerate(blocks) if at in source.blocks or not source.blocks]
    if fields.digest_of(own, series.shares_points) != source.digest:
        raise SdmdError(
            f"{source.path} no longer has the mesh that the run read; restore it, or run again"
        )
    return own, source.center, series.shares_points
