"""A CountSketch S (Charikar, Chen and Farach-Colton 2002): a snapshot in a few signed sums.

Inner products of sketches are those of the snapshots, on average. Checkpoints hold sketches, so
the hash and the constants below can never change.
"""

from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array, working_dtype

DEFAULT_SKETCH_SIZE = 256
# The points are dealt to the sums in turn, which vectorises and takes half the time of a sparse
# product. So as to resonate with no grid, each chunk of this many points starts at a random sum,
# and leaves out a random number of the sums, up to this fraction.
CHUNK, SKIPPED_FRACTION = 2000, 1 / 8


@dataclass(frozen=True)
class CountSketch:
    """Adds each point, with a random sign, to one of `size` sums; with no more points, S is I."""

    size: int
    n_points: int

    def of(self, tile: Array, points: range) -> Array:
        """Return these points' share of S x, in double precision, for each row x of the tile."""
        sums = np.zeros((len(tile), self.size), working_dtype(tile.dtype))
        if self.n_points <= self.size:
            sums[:, points.start : points.stop] = tile
            return sums
        for first in range(points.start - points.start % CHUNK, points.stop, CHUNK):
            part = range(max(first, points.start), min(first + CHUNK, points.stop))
            hashes = _hashes(np.r_[first, part.start : part.stop])
            skipped, shift = divmod(int(hashes[0]) % 2**32, self.size)
            period = self.size - skipped % max(int(SKIPPED_FRACTION * self.size), 1)
            values = tile[:, part.start - points.start : part.stop - points.start]
            folded = _signed_sums(values, 1.0 - 2.0 * (hashes[1:] >> 63), period, self.size)
            # Which column of `folded` each sum gets; from `period` on they are zeros.
            turns = (np.arange(self.size) - shift) % self.size
            columns = np.where(turns < period, (turns - (part.start - first)) % period, turns)
            sums += folded.take(columns, axis=1)
        return sums


def _signed_sums(values: Array, signs: Array, period: int, width: int) -> Array:
    """Add up the signed columns that are `period` apart, and pad the result to `width` columns."""
    rounds, rest = divmod(len(signs), period)
    whole, sums = rounds * period, np.zeros((len(values), width), working_dtype(values.dtype))
    by_round = values[:, :whole].reshape(len(values), rounds, period)
    np.einsum("brp,rp->bp", by_round, signs[:whole].reshape(rounds, period), out=sums[:, :period])
    sums[:, :rest] += values[:, whole:] * signs[whole:]
    return sums


def _hashes(indices: Array) -> Array:
    """Return the outputs with these numbers of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = (indices.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> 31))
