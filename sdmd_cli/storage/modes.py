"""modes.h5: eigenvalues, coefficients, and the modes field by field."""

import os
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli import __version__
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.tiles import cut, in_order
from sdmd_cli.storage.hdf5_output import (
    File,
    attributes_for_hdf5,
    for_hdf5,
    reserve,
    split_by_field,
)
from sdmd_cli.storage.shared_file import ColumnWriter, write_collectively

FORMAT = "sdmd modes"
FORMAT_VERSION = 1
PIECE_BYTES = 4 << 20
NARROWEST_PIECE = 256  # in points; below it, the writes are too small to be fast

Shapes = dict[str, tuple[int, ...]]
# From coordinates in the basis, and points of this rank's, to values in the input's units.
Expander = Callable[[Array, range], Array]


def write_modes(
    path: Path,
    solution: Solution | None,
    shapes: Shapes,
    attributes: dict[str, Any],
    expand: Expander,
    comm: Communicator,
    threads: int,
) -> None:
    """Write modes.h5 atomically. All ranks call this; only the root passes the solution."""
    vectors = [solution.mode_coordinates, solution.offset_coordinates] if solution else [None] * 2
    agreed = comm.agree([np.zeros(0) if each is None else each for each in vectors])
    groups = {name: v for name, v in zip(["modes", "offset"], agreed, strict=True) if v.size}
    local_points = comm.local_points(sum(map(prod, shapes.values())))
    # The modes and the basis for a piece. Its width is the same wherever the basis lies.
    width = max(PIECE_BYTES // (16 * max(groups["modes"].shape)), NARROWEST_PIECE)

    def lay_out(file: File) -> list[int]:
        assert solution
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, sdmd_version=__version__)
        file.attrs.update(attributes_for_hdf5(attributes))
        if (checkpoint := attributes.get("checkpoint", "")) != for_hdf5(checkpoint):
            file.attrs["checkpoint"] = os.fsencode(checkpoint)  # a path has to read back exactly
        file.attrs.update(rank=solution.rank, captured_energy=solution.captured_energy)
        file.attrs.update(n_snapshots=solution.n_snapshots, n_pairs=solution.n_pairs)
        file.attrs.update(first_snapshot=solution.first, last_snapshot=solution.last)
        file.update(eigenvalues=solution.eigenvalues, singular_values=solution.singular_values)
        file.update(initial=solution.initial, final=solution.final)
        if solution.gains is not None:
            file["gains"] = solution.gains
        return _reserve_fields(file, groups, shapes)

    def fill(writer: ColumnWriter, places: list[int]) -> Iterator[None]:
        write = _piece_writer(writer, places, shapes, groups, expand, local_points)
        return in_order(write, cut(local_points, width), threads)

    write_collectively(path, comm, lay_out, fill)


def _reserve_fields(file: File, groups: dict[str, Array], shapes: Shapes) -> list[int]:
    """Make room for each group's vectors in each field, and return where they start."""
    places = []
    for group_name, coordinates in groups.items():
        group = file.create_group(group_name, track_order=True)
        for name, shape in shapes.items():
            places.append(
                reserve(group, name, (*coordinates.shape[:-1], *shape), coordinates.dtype)
            )
    return places


def _piece_writer(
    writer: ColumnWriter,
    places: list[int],
    shapes: Shapes,
    groups: dict[str, Array],
    expand: Expander,
    local_points: range,
) -> Callable[[range], None]:
    """Return a function that expands all groups' vectors at some points, and writes them."""
    sizes = [prod(shape) for shape in shapes.values()]
    own = {
        field: range(first, first + columns.stop - columns.start)
        for field, first, columns in split_by_field(sizes, local_points)
    }

    def write(points: range) -> None:
        for at, coordinates in enumerate(groups.values()):
            values = expand(coordinates.reshape(-1, coordinates.shape[-1]), points)
            for field, first, columns in split_by_field(sizes, points):
                place = places[at * len(sizes) + field]
                writer.write(place, sizes[field], first, values[:, columns], own[field])

    return write
