"""The worker's loop, and its requests: to scan an input, or read a step, a mesh or its sizes."""

import contextlib
import os
import re
import resource
import sys
import tempfile
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error, retried_if_stale
from sdmd_cli.sources.formats.vtk import worker
from sdmd_cli.sources.formats.vtk.kinds import ONE_STEP
from sdmd_cli.sources.formats.vtk.layout import FileInventory, Layout, Step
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
from sdmd_cli.sources.formats.vtk.library.binding import new, output_as_error
from sdmd_cli.sources.formats.vtk.library.series import Series, no_steps
from sdmd_cli.space.cells import join_meshes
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


def serve() -> None:
    """Answer the requests on standard input until it ends. What VTK prints goes to a file."""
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
    """Return a request's result, or the error that the parent should raise."""
    try:
        return _run_request(function, arguments)
    except binding.MissingExtraError as error:
        return SdmdError(
            f"{path} needs VTK ({error}); install the vtk extra: pip install 'sdmd-cli[vtk]'"
        )
    except (SdmdError, MemoryError) as error:
        return error
    except Exception as error:
        cause = re.sub(r"\s+", " ", str(error)) or type(error).__name__
        otherwise = f"{path} cannot be read ({cause}); check that it is complete and readable"
        return read_error(getattr(error, "filename", None) or path, error, otherwise)


@retried_if_stale
def _run_request(function: str, arguments: tuple[Any, ...]) -> Any:
    requests: dict[str, Any] = {each.__name__: each for each in (scan, read, read_mesh, cell_sizes)}
    try:
        return requests[function](*arguments)
    except Exception:
        _open.clear()  # a reader that has failed may keep stale data
        raise


def scan(
    kind: str, path: str, wanted: tuple[str, ...], is_first: bool, is_timed: bool
) -> FileInventory:
    """List an input's times, chosen fields and files.

    Of a file of one step that is not the first, only the time is read. `is_timed` says that it
    should have one.
    """
    binding.import_vtk("vtkCommonCore")
    _open.clear()
    series = _KINDS[kind](path)
    if kind in ONE_STEP:
        series.times = vtk_files.read_time(path, thoroughly=is_first or is_timed)
    elif not series.times:
        raise no_steps(path)
    layouts = series.find_layouts(wanted) if is_first or kind not in ONE_STEP else []
    files = series.other_files([layout.key for layout in layouts])
    return FileInventory(series.kind, series.times, layouts, files, series.notes)


def read(step: Step, layouts: tuple[Layout, ...]) -> list[Array]:
    """Return the values of each of these fields at one step."""
    series = _open_series(step.kind, step.path)
    if step.time is not None:
        if not series.times or step.time not in series.times.values[step.number : step.number + 1]:
            raise SdmdError(f"{step.path} lost steps while it was read; let its writer finish")
    keys = [layout.key for layout in layouts]
    blocks = fields.without_ghosts(series.load_blocks(step.number, keys))
    return [series.read_field(step.number, blocks, layout) for layout in layouts]


def read_mesh(source: VtkMesh | XdmfMesh) -> Mesh:
    blocks, center, shares_points = _load_mesh_blocks(source)
    with output_as_error("the mesh"):
        return join_meshes([cells.mesh_of(block, center) for block in blocks], shares_points)


def cell_sizes(source: VtkMesh | XdmfMesh) -> Array:
    """Return each cell's length, area or volume, or each node's share of its cells'."""
    blocks, center, shares_points = _load_mesh_blocks(source)
    if not (dimension := max(map(fields.dimension_of, blocks))):
        raise SdmdError("--weights volume: the mesh has only points; give the weights in a file")
    with output_as_error("the mesh"):
        parts = (cells.sizes_of(block, center, dimension) for block in blocks)
        if shares_points and center == "Node":
            return np.asarray(sum(parts))
        return np.concatenate(list(parts))


def _open_series(kind: str, path: str) -> Series:
    """Return the open input, opening it in place of the last one if it is another."""
    if (kind, path) not in _open:
        _open.clear()
        # Whether a case is read from its ranks was settled by the scan.
        _open[kind, path] = foam.Case(path, kind) if "foam" in kind else _KINDS[kind](path)
    return _open[kind, path]


def _load_mesh_blocks(source: VtkMesh | XdmfMesh) -> tuple[list[Any], str, bool]:
    """Return the blocks of a stored geometry, its centre, and whether they share their points."""
    _open.clear()
    if isinstance(source, XdmfMesh):
        return _load_xdmf_mesh(source.xml), source.center.title(), False
    if source.kind == "vtkhdf":
        return _load_vtkhdf_mesh(source.path), source.center, False
    series = _open_series(source.kind, source.path)
    # Steps may have been removed since, and any that has the mesh will do.
    step = min(source.step, len(series.times) - 1) if series.times else 0
    blocks = fields.without_ghosts(series.load_blocks(step, []))
    _open.clear()
    own = [block for at, block in enumerate(blocks) if at in source.blocks or not source.blocks]
    if fields.mesh_digest(own, series.shares_points) != source.digest:
        raise SdmdError(
            f"{source.path} no longer has the mesh that the run read; restore it, or run again"
        )
    return own, source.center, series.shares_points


def _load_vtkhdf_mesh(path: str) -> list[Any]:
    reader = new("IOHDF", "vtkHDFReader")
    if hasattr(reader, "SetMergeParts"):  # merging sorts polygonal cells by their kind
        reader.SetMergeParts(False)
    with output_as_error(path):
        reader.SetFileName(path)
        reader.UpdateInformation()
        binding.select_arrays(reader, [])
        reader.Update()
    blocks = binding.leaf_blocks(reader.GetOutputDataObject(0))
    return [block for block in blocks if block.GetNumberOfPoints()]


def _load_xdmf_mesh(xml: str) -> list[Any]:
    grid = ElementTree.fromstring(xml)
    for item in grid.iter("DataItem"):
        if item.get("Format", "XML").upper() in ("HDF", "XML"):
            item.set("Precision", "8")  # left out, it would be taken as 4 bytes
    root = ElementTree.Element("Xdmf", Version="2.0")
    ElementTree.SubElement(root, "Domain").append(grid)
    reader = new("IOXdmf2", "vtkXdmfReader")
    with contextlib.suppress(SdmdError):
        with output_as_error("the XDMF's mesh"):
            reader.SetReadFromInputString(True)
            reader.SetInputString(ElementTree.tostring(root, "unicode"))
            reader.Update()
        if blocks := binding.leaf_blocks(reader.GetOutputDataObject(0)):
            return blocks
    raise SdmdError(
        "VTK cannot read the XDMF's mesh as it is written; give any weights in a file, and "
        "export to .xdmf"
    )
