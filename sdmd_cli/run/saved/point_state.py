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
        names = checkpoint.matrices.keys() - {"basis"}
        return cls.of_arrays({name: checkpoint.read(name, points) for name in names})

    @classmethod
    def of_arrays(cls, arrays: dict[str, Array]) -> Self:
        """Build the state from the arrays as the checkpoint stores them."""
        multiplier = arrays["multiplier"][0] if "multiplier" in arrays else None
        return cls(multiplier, arrays["missing"][0].view(bool), arrays["previous"][0])

    def __getitem__(self, columns: slice) -> Self:
        multiplier = None if self.multiplier is None else self.multiplier[columns]
        return type(self)(multiplier, self.missing[columns], self.previous[columns])

    def arrays(self) -> dict[str, Array]:
        """Return the arrays as the checkpoint stores them."""
        arrays = {"missing": self.missing.view(np.uint8)[None], "previous": self.previous[None]}
        return arrays | ({} if self.multiplier is None else {"multiplier": self.multiplier[None]})

    def masked(self) -> Array:
        """Return which points take no part: those left out, and those without a value."""
        if self.multiplier is None:
            return self.missing
        return np.asarray(self.missing | (self.multiplier == 0))

    def multiplier_with_mask(self) -> Array:
        """Return the factor on each point's values, which is 0 for a point that takes no part."""
        return np.where(self.masked(), 0, 1.0 if self.multiplier is None else self.multiplier)

    def in_input_units(self, coordinates: Array, basis: Array) -> Array:
        """Return the vectors with these coordinates, unweighted, and NaN where masked."""
        return self.unweighted(expand(coordinates, basis))

    def unweighted(self, values: Array) -> Array:
        """Take the weights off rows of values in place, put NaN where masked, and return them."""
        masked = self.masked()
        if self.multiplier is not None:
            values /= np.where(masked, 1, self.multiplier)
        if masked.any():
            values[:, masked] = complex(np.nan, np.nan) if values.dtype.kind == "c" else np.nan
        return values
