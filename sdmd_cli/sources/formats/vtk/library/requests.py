"""What the worker is asked: to scan an input, to read a step, for a mesh, for cell sizes."""

import contextlib
import os
import re
import resource
import sys
import tempfile
from math import prod
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error, retried_if_stale
from sdmd_cli.sources.formats.vtk import worker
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
    vtk_files,
)
from sdmd_cli.sources.formats.vtk.library.binding import GHOSTS, MissingExtraError, listening, new
from sdmd_cli.sources.formats.vtk.library.series import (
    Series,
    carriers,
    layouts_of,
    no_steps,
    own_blocks,
)
from sdmd_cli.space.cells import joined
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
        raise no_steps(path)
    layouts = layouts_of(series, wanted) if is_first or kind not in ONE_STEP else []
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
    own = [blocks[at] for at in own_blocks(series, blocks, holders)]
    holding = carriers(series, own, key)
    space = fields.space_of(holding, key.center)
    if space != layout.space or fields.digest_of(own, series.shares_points) != layout.digest:
        what = "cells" if key.center == "Cell" else "points"
        how = f"{key.name} is on {prod(space):,} {what} and not on {prod(layout.space):,}"
        if prod(space) == prod(layout.space):
            how = "its points move or are numbered anew"
        raise SdmdError(
            f"the mesh changes in {label}: {how}, but DMD needs the same mesh in every snapshot; "
            "resample the steps onto one mesh, or end the record before with --stop"
        )
    values = fields.values_of(holding, key, label)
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
        return xdmf_blocks(source.xml), source.center.title(), False
    if source.kind == "vtkhdf":
        blocks = vtkhdf_blocks(source.path)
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


def vtkhdf_blocks(path: str) -> list[Any]:
    reader = new("IOHDF", "vtkHDFReader")
    if hasattr(reader, "SetMergeParts"):  # merging sorts polygonal cells by their kind
        reader.SetMergeParts(False)
    with listening(path):
        reader.SetFileName(path)
        reader.UpdateInformation()
        selections = reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()
        for selection in selections:
            selection.DisableAllArrays()
            if selection.ArrayExists(GHOSTS):
                selection.EnableArray(GHOSTS)
        reader.Update()
    return binding.leaves(reader.GetOutputDataObject(0))


def xdmf_blocks(xml: str) -> list[Any]:
    grid = ElementTree.fromstring(xml)
    for item in grid.iter("DataItem"):
        if item.get("Format", "XML").upper() in ("HDF", "XML"):
            item.set("Precision", "8")  # left out, it would be taken as 4 bytes
    root = ElementTree.Element("Xdmf", Version="2.0")
    ElementTree.SubElement(root, "Domain").append(grid)
    reader = new("IOXdmf2", "vtkXdmfReader")
    with contextlib.suppress(SdmdError):
        with listening("the XDMF's mesh"):
            reader.SetReadFromInputString(True)
            reader.SetInputString(ElementTree.tostring(root, "unicode"))
            reader.Update()
        if blocks := binding.leaves(reader.GetOutputDataObject(0)):
            return blocks
    raise SdmdError(
        "VTK cannot read the XDMF's mesh as it is written; give any weights in a file, and "
        "export to .xdmf"
    )


def serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash leaves no file in the case
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
    while True:
        try:
            folder, path, function, arguments = worker.receive(sys.stdin.buffer)
        except EOFError:
            os._exit(0)
        os.chdir(folder)
        worker.send(answers, _answer(path, function, arguments))


def _answer(path: str, function: str, arguments: tuple[Any, ...]) -> Any:
    try:
        return _serve_one(function, arguments)
    except Exception as error:
        if isinstance(error, MissingExtraError):
            return SdmdError(
                f"{path} needs VTK ({error}); install the vtk extra: pip install 'sdmd-cli[vtk]'"
            )
        if isinstance(error, SdmdError | MemoryError):
            return error
        cause = re.sub(r"\s+", " ", str(error)) or type(error).__name__
        otherwise = f"{path} cannot be read ({cause}); check that it is complete and readable"
        return read_error(getattr(error, "filename", None) or path, error, otherwise)


@retried_if_stale
def _serve_one(function: str, arguments: tuple[Any, ...]) -> Any:
    try:
        return globals()[function](*arguments)
    except Exception:
        forget()  # a reader that has failed may keep stale data
        raise
