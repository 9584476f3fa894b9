"""Point and cell data: the choice among the arrays, and how each lies on its mesh."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.choice import NoFieldError, choose_fields
from sdmd_cli.sources.times import Times
from sdmd_cli.space.geometry import Coordinate

CENTERS = {"Node": "PointData", "Cell": "CellData"}
GHOSTS = "vtkGhostType"


class Key(NamedTuple):
    """The name of an array among those of a step."""

    center: str  # "Node" or "Cell"
    name: str


class Step(NamedTuple):
    """One step of an input."""

    kind: str
    path: str
    number: int = 0
    time: float | None = None  # that the scan found for it, in a series


@dataclass(frozen=True)
class Layout:
    """How a field lies on the mesh in one step. It has to be the same in every other."""

    name: str
    key: Key
    step: Step
    blocks: tuple[int, ...]  # empty for all
    digest: str  # of the points and cells
    space: tuple[int, ...]
    components: int
    dtype: np.dtype[Any]
    axes: tuple[Coordinate, ...]  # of a rectilinear grid
    held_bytes: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.space, self.components) if self.components > 1 else self.space


@dataclass
class FileInventory:
    """What a scan finds of one input: its times, its fields, and the files that it lists."""

    kind: str
    times: Times | None
    layouts: list[Layout]
    files: list[str]
    notes: list[Note]


def choose_arrays(
    path: str, arrays: list[str], wanted: tuple[str, ...], unlisted: tuple[str, ...] = ()
) -> dict[str, str]:
    """Return the arrays that --dataset chooses, each under the name of its field.

    `arrays` are spelled as in PointData/p. The p is enough, unless the cells have one too.
    The `unlisted` ones are chosen only by their exact names.
    """
    if not arrays and not set(wanted).intersection(unlisted):
        error = SdmdError if wanted else NoFieldError
        raise error(f"{path} has no point or cell data; write it with its fields")
    names = {array: array.partition("/")[2] for array in arrays}
    counts = Counter(names.values())
    called = {array: array if counts[name] > 1 else name for array, name in names.items()}
    by_name = {name: array for array, name in called.items()}
    has_slashes = any("/" in name for name in counts)
    chosen = []
    for text in wanted or choose_fields(path, list(by_name), ()):
        if text not in by_name and text in unlisted:
            chosen.append(text)
        elif text not in by_name and f"{text}_" in by_name:
            # VTK joins Exodus's vel_x, vel_y and vel_z as vel_.
            chosen.append(by_name[f"{text}_"])
            called[chosen[-1]] = text
        elif "/" in text and (text.partition("/")[0] in CENTERS.values() or not has_slashes):
            chosen += choose_fields(path, arrays, (text,))
        else:
            chosen += [by_name[name] for name in choose_fields(path, list(by_name), (text,))]
    if len(set(chosen)) < len(chosen):
        raise UsageError(f"--dataset names a field of {path} twice")
    return {called.get(array, array).replace("/", "_"): array for array in chosen}
