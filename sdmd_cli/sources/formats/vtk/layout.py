"""What the reader and the worker tell each other."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sdmd_cli.notes import Note
from sdmd_cli.sources.times import Times
from sdmd_cli.space.geometry import Coordinate

CENTERS = {"Node": "PointData", "Cell": "CellData"}


class Key(NamedTuple):
    """An array, among those of a step."""

    center: str
    name: str


class Step(NamedTuple):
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
    digest: str
    space: tuple[int, ...]
    components: int
    dtype: np.dtype[Any]
    axes: tuple[Coordinate, ...]  # of a rectilinear grid
    held_bytes: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.space, self.components) if self.components > 1 else self.space


@dataclass
class Survey:
    """What a scan finds of one input."""

    kind: str
    times: Times | None
    layouts: list[Layout]
    files: list[str]
    notes: list[Note] = field(default_factory=list)
