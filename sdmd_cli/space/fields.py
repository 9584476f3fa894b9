"""The fields that make up a snapshot."""

from dataclasses import dataclass, field
from math import prod

from sdmd_cli.space.geometry import Geometry
from sdmd_cli.space.labels import Labels


@dataclass(frozen=True)
class Field:
    """One of the arrays that make up a snapshot."""

    name: str
    shape: tuple[int, ...]  # after --select
    stored_shape: tuple[int, ...]
    geometry: Geometry = None
    labels: Labels = field(default_factory=Labels)
    unselected: "Field | None" = field(default=None, compare=False)  # no checkpoint keeps it

    @property
    def size(self) -> int:
        return prod(self.shape)
