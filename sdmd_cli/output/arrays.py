"""The arrays that an export has for each mode, and filling them in a file piece by piece."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Generic, TypeVar

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.output.selection import Selection
from sdmd_cli.quoting import for_display
from sdmd_cli.space.fields import Field
from sdmd_cli.space.grids import Components
from sdmd_cli.storage.hdf5_output import split_by_field, write_at

# No format that is exported has a complex type.
PARTS: dict[str, Callable[[Any], Array]] = {"real": np.real, "imag": np.imag, "magnitude": np.abs}
DOUBLE_BYTES = 8
POINTS_AT_ONCE = 1 << 18  # of a mesh or a grid, so that no copy of it is made

Place = TypeVar("Place")
Starts = dict[tuple[int, int, str], int]  # an array's byte in the file, by number, mode and part


@dataclass(frozen=True)
class PlacedArray(Generic[Place]):
    """A field or one of its components, and the mesh or grid that it lies on."""

    name: str
    shape: tuple[int, ...]
    place: Place

    @property
    def size(self) -> int:
        return prod(self.shape)


def placed_arrays(field: Field, place: Place, components: Components) -> list[PlacedArray[Place]]:
    """Return a field as one array, or as one a component if those lie one after another."""
    name, count = for_display(field.name), components.count
    if not components.lead:
        return [PlacedArray(name, field.shape, place)]
    return [PlacedArray(f"{name}{i}", (field.size // count,), place) for i in range(count)]


def write_parts(
    descriptor: int, modes: Selection, sizes: Sequence[int], starts: Starts, dtype: str = "=f8"
) -> None:
    """Write each part of each mode into arrays of these sizes, which in turn hold all points."""
    for points, values in modes.pieces():
        for at, first, columns in split_by_field(sizes, points):
            for mode, row in zip(modes.numbers, values[:, columns], strict=True):
                for part, take in PARTS.items():
                    data = np.ascontiguousarray(take(row), dtype).view(np.uint8).data
                    write_at(descriptor, starts[at, mode, part] + DOUBLE_BYTES * first, data)
