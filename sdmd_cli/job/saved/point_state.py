"""Point by point: masks, weights and missing values on the way in, and units on the way out."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sdmd_cli.core.arrays import Array, expand
from sdmd_cli.core.tiles import Tiles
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


@dataclass(frozen=True)
class Screened:
    """The outcome of screening a block. The new state counts only once the block is absorbed."""

    state: PointState
    n_filled: int = 0  # missing values that were replaced
    n_appeared: int = 0  # points that have a value for the first time


def screen(block: Array, state: PointState, policy: str, is_first: bool, tiles: Tiles) -> Screened:
    """Make a block what the engine takes, in place. NaN that `policy` does not cover stays, for
    the engine to find at no cost."""
    missing = np.isnan(block[0]) if is_first else state.missing
    multiplier = state.multiplier
    if policy == "error" and multiplier is None and not missing.any():
        return Screened(PointState(None, missing, block[-1].copy()))
    missing, previous = missing.copy(), np.empty_like(state.previous)

    def kernel(columns: slice) -> Array:
        tile, absent = block[:, columns], missing[columns]
        wanted = True if multiplier is None else multiplier[columns] != 0
        n_filled = n_appeared = 0
        if absent.any():
            appeared = absent & wanted & ~np.isnan(tile).all(axis=0)
            n_appeared = int(appeared.sum())
            if policy == "zero":
                absent &= ~appeared
        masked = absent | ~np.asarray(wanted)
        if masked.any():
            np.copyto(tile, 0, where=masked)
        if policy != "error":
            n_filled = _fill(tile, state.previous[columns] if policy == "previous" else None)
        previous[columns] = tile[-1]
        if multiplier is not None:
            tile *= multiplier[columns]
        return np.array([n_filled, n_appeared])

    n_filled, n_appeared = tiles.sum(kernel).tolist()
    return Screened(PointState(multiplier, missing, previous), n_filled, n_appeared)


def _fill(tile: Array, before: Array | None) -> int:
    """Replace NaN by the value before it, or without `before` by zero."""
    gaps = np.isnan(tile)
    for row in np.flatnonzero(gaps.any(axis=1)):
        np.copyto(
            tile[row], 0 if before is None else tile[row - 1] if row else before, where=gaps[row]
        )
    return int(gaps.sum())
