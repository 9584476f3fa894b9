"""The mesh that a geometry stands for, and the sizes of its cells."""

import contextlib
from itertools import accumulate
from math import prod
from operator import mul
from pathlib import Path
from typing import cast
from weakref import WeakKeyDictionary
from xml.etree import ElementTree

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.sources.formats.vtk import worker
from sdmd_cli.sources.formats.xdmf.cells import read_mesh
from sdmd_cli.space.fields import Field
from sdmd_cli.space.geometry import Mesh, VtkMesh, XdmfMesh, cells_in

# Weights are asked for a range of points at a time.
_sizes: WeakKeyDictionary[VtkMesh | XdmfMesh, Array] = WeakKeyDictionary()


def mesh_of(source: VtkMesh | XdmfMesh) -> Mesh:
    """Read the mesh from the input again. It is the whole mesh, even if `source.is_cut`."""
    name = _require_mesh_files(source)
    if isinstance(source, VtkMesh):
        return cast(Mesh, worker.call(name, "read_mesh", source))
    try:
        return read_mesh(source)
    except SdmdError:
        with contextlib.suppress(SdmdError):  # VTK also evaluates XDMF's functions
            return cast(Mesh, worker.call(name, "read_mesh", source))
        raise


def cell_sizes(field: Field) -> Array:
    """Return for each value of the field, before --select, its cell's size or its node's share."""
    source, shape = cells_in(field.geometry), field.stored_shape
    if source is None:
        raise UsageError(
            f"--weights volume needs the cells of {field.name}, and there is no file named volume. "
            "It takes those of VTK, OpenFOAM, EnSight, Exodus and Nek5000 input, and of XDMF "
            "without --select; for other input, give the weights in a file"
        )
    if source not in _sizes:
        _sizes[source] = worker.call(_require_mesh_files(source), "cell_sizes", source)
    sizes = _sizes[source]
    count = components_on(len(sizes), field.name, shape)
    return np.broadcast_to(sizes[:, None], (len(sizes), count)).reshape(shape)


def components_on(size: int, name: str, shape: tuple[int, ...]) -> int:
    """Return how many values a field of this shape has at each of `size` nodes or cells."""
    if size not in accumulate(shape, mul, initial=1):
        raise SdmdError(
            f"{name} has shape {shape}, which does not fit the {size:,} nodes or cells "
            "of its mesh; give any weights in a file, and export to .xdmf"
        )
    return prod(shape) // size


def _require_mesh_files(source: VtkMesh | XdmfMesh) -> str:
    """Raise if the mesh can no longer be read. Return what messages should call its file."""
    if isinstance(source, VtkMesh):
        paths = [source.path]
    elif source.center.title() not in ("Node", "Cell"):
        raise SdmdError(
            f"the field has the Center {source.center!r}, and so lies neither on nodes nor on "
            "cells; give any weights in a file, and export to .xdmf"
        )
    else:
        items = ElementTree.fromstring(source.xml).iter("DataItem")
        texts = [each.text or "" for each in items if each.get("Format", "").upper() == "HDF"]
        paths = [text.rpartition(":/")[0] for text in texts]
    for path in paths:
        if not Path(path).exists():
            raise SdmdError(f"the mesh is in {path}, which is gone; restore it, or link it there")
    return paths[0] if paths else "the XDMF's mesh"
