"""What each kind of input provides."""

from abc import ABC, abstractmethod
from typing import Any

from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.vtk.layout import Key
from sdmd_cli.sources.times import Times


class Series(ABC):
    """An open input, of one step or many."""

    kind: str
    times: Times | None = None
    shares_points = False  # every block has all points, and its own cells
    is_single_precision = False  # as stored, though VTK hands out doubles
    regions: tuple[str, ...] = ()  # the names of the blocks that were loaded last, if they have any
    overhead = 3  # the memory that its reader takes, over that of what it hands out

    def __init__(self, path: str) -> None:
        self.path = path
        self.notes: list[Note] = []

    @abstractmethod
    def keys(self, step: int) -> list[Key]:
        """The arrays of a step, without reading them if that can be."""

    @abstractmethod
    def blocks(self, step: int, keys: list[Key]) -> list[Any]:
        """A step's data sets, with those of these arrays that they have."""

    def files(self, keys: list[Key]) -> list[str]:
        """The other files that these arrays and the mesh come from."""
        return []

    def label(self, step: int) -> str:
        return f"{self.path} at time {self.times.values[step]:.10g}" if self.times else self.path
