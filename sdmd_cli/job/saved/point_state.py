"""What a run keeps for each point beside the basis: its weight, its mask, its latest value."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sdmd_cli.core.arrays import Array, expand
from sdmd_cli.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class PointState:
    """For a range of points. A masked point is a column of zeros to the engine."""

    multiplier: Array | None  # √weight × scale, and 0 where the user left the point out
    missing: Array  # the points that have had no value so far
    previous: Array  # the latest snapshot, with its missing values filled in

    @classmethod
    def fresh(cls, multiplier: Array | None, size: int, dtype: np.dtype[Any]) -> Self:
        return cls(multiplier, np.zeros(size, bool), np.zeros(size, dtype))

    @classmethod
    def load(cls, checkpoint: Checkpoint, points: range) -> Self:
        weighted = "multiplier" in checkpoint
        return cls(
            checkpoint.read("multiplier", points)[0] if weighted else None,
            checkpoint.read("missing", points)[0].view(bool),
            checkpoint.read("previous", points)[0],
        )

    def arrays(self) -> dict[str, Array]:
        """As the checkpoint stores them."""
        arrays = {"missing": self.missing.view(np.uint8)[None], "previous": self.previous[None]}
        return arrays | ({} if self.multiplier is None else {"multiplier": self.multiplier[None]})

    def masked(self, columns: slice = slice(None)) -> Array:
        if self.multiplier is None:
            return self.missing[columns]
        return np.asarray(self.missing[columns] | (self.multiplier[columns] == 0))

    def in_input_units(self, coordinates: Array, basis: Array, columns: slice) -> Array:
        """The vectors with these coordinates, unweighted, and NaN where masked."""
        values = expand(coordinates, basis[:, columns])
        masked = self.masked(columns)
        if self.multiplier is not None:
            values /= np.where(masked, 1, self.multiplier[columns])
        if masked.any():
            values[:, masked] = complex(np.nan, np.nan) if values.dtype.kind == "c" else np.nan
        return values
