"""modes.h5: eigenvalues, coefficients, and the modes field by field."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from math import prod
from pathlib import Path
from typing import Any

from sdmd_cli import __version__
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.team import Team
from sdmd_cli.storage.hdf5_output import (
    File,
    reserve,
    split_by_field,
    write_columns,
    write_together,
)

FORMAT = "sdmd modes"
FORMAT_VERSION = 1
PIECE_BYTES = 4 << 20

# From coordinates in the basis, and columns of this worker's share, to values in the input's units.
Expander = Callable[[Array, slice], Array]


def write_modes(
    path: Path,
    solution: Solution,
    shapes: dict[str, tuple[int, ...]],
    attributes: dict[str, Any],
    expand: Expander,
    team: Team,
    threads: int,
) -> None:
    sizes = [prod(shape) for shape in shapes.values()]
    share = team.share(sum(sizes))
    groups = {"modes": solution.mode_coordinates}
    if solution.offset_coordinates is not None:
        groups["offset"] = solution.offset_coordinates
    width = max(PIECE_BYTES // (16 * solution.rank), 256)

    def lay_out(file: File) -> list[int]:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, sdmd_version=__version__)
        file.attrs.update(attributes, rank=solution.rank, captured_energy=solution.captured_energy)
        for name in "eigenvalues", "initial", "final", "singular_values":
            file[name] = getattr(solution, name)
        places = []
        for group_name, coordinates in groups.items():
            group = file.create_group(group_name, track_order=True)
            for name, shape in shapes.items():
                full_shape = (*coordinates.shape[:-1], *shape)
                places.append(reserve(group, name, full_shape, coordinates.dtype))
        return places

    def fill(descriptor: int, places: list[int]) -> None:
        def fill_piece(start: int) -> None:
            points = share[start : start + width]
            for at, coordinates in enumerate(groups.values()):
                rows = coordinates.reshape(-1, coordinates.shape[-1])
                values = expand(rows, slice(start, start + width))
                for field, first, columns in split_by_field(sizes, points):
                    place = places[at * len(sizes) + field]
                    write_columns(descriptor, place, sizes[field], first, values[:, columns])

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill_piece, range(0, len(share), width)))

    write_together(path, team, lay_out, fill)
