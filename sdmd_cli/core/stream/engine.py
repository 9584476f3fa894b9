"""The one update routine, which moves the basis and the factor on together; and its block sizes."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import (
    ARITHMETIC_PRECISION,
    SINGLE_PRECISION,
    Array,
    adjoint,
    is_single,
    row_norms,
    svd_from_gram,
    triangular_factor,
    widen,
)
from sdmd_cli.core.stream.basis import NOTHING, SMALLEST_NORM, Basis, Compression, require_finite
from sdmd_cli.core.stream.basis_rows import BlockValues, MemoryRows
from sdmd_cli.core.stream.factor import (
    SNAPSHOT_ARRAYS,
    Factor,
    pod_compression,
    shrink_trial_values,
)
from sdmd_cli.core.stream.history import History, HistoryLog
from sdmd_cli.core.stream.sketch import CountSketch
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError

# Basis vectors held beyond max_rank: two conjugate pairs. See `pod_compression`.
VECTORS_ON_TRIAL = 4
DEFAULT_MAX_RANK = 64
# A first basis vector this much stronger than all others together is taken off a block beforehand.
DOMINANT_MEAN = 3.0
# The usual update grows with the cube of the block's size. Beyond this a block is a tall one, with
# far more snapshots than points, and the POD is taken in the points themselves.
MAX_BLOCK_SIZE = 512
MAX_TALL_POINTS, MAX_TALL_BLOCK_SIZE, TALL_BLOCK_VALUES = 512, 8192, 1 << 20
# A record has at least this many tall blocks, so that a checkpoint is never far behind.
FEWEST_BLOCKS = 8


def default_block_size(max_rank: int | None) -> int:
    """Return a block size near k, where flops are least; beyond 128 the small algebra dominates."""
    return min(max(max_rank or DEFAULT_MAX_RANK, 32), 128)


def tall_block_size(n_points: int, n_snapshots: int) -> int:
    """Return the block size for a long record of few points, or 0 if tall blocks would not pay."""
    size = min(TALL_BLOCK_VALUES // n_points, MAX_TALL_BLOCK_SIZE, n_snapshots // FEWEST_BLOCKS)
    return size if n_points <= MAX_TALL_POINTS and size > max(MAX_BLOCK_SIZE, 2 * n_points) else 0


class _Update(NamedTuple):
    """What a block adds to the log."""

    coordinates: Array
    lost: Array
    compression: Compression | None
    sketched: Array


@dataclass
class Engine:
    """Hemati, Williams and Rowley's streaming DMD, by blocks. `max_rank` None is their direct
    algorithm. A block of b snapshots costs about n (2bk + b² + 2k(k + b)) flops."""

    basis: Basis
    factor: Factor
    max_rank: int | None
    log: HistoryLog | None = None
    sketch: CountSketch | None = None  # on all ranks, while the log takes sketches

    def absorb(
        self, block: BlockValues, follows_previous: Array, times: Array | None = None
    ) -> None:
        """Add a (b, n) block of snapshots, which may be overwritten, to basis, factor and log."""
        add = self._add_tall_block if len(block) > MAX_BLOCK_SIZE else self._add_block
        with single_threaded_blas(), self._undone_on_error():
            kept, lost, compression, sketched = add(block, follows_previous)
            if self.log:
                if compression:
                    self.log.rotate(compression.rotation, self.factor.size)
                times = np.full(len(block), np.nan) if times is None else times
                self.log.add(kept, follows_previous, times, lost)
                if self.log.sketches:
                    self.log.sketches.add(sketched, follows_previous, times, lost)
            self._finish_update()

    def _add_block(self, block: BlockValues, follows: Array) -> _Update:
        """Update basis and factor by sweeps over the block."""
        coordinates, compression, sketched = self.basis.extend(
            block,
            self.factor.precision,
            lambda coordinates: self._compression(self.factor.pod_with(coordinates, follows)),
            self._mean_coordinate(),
            sketch=self.sketch,
        )
        return _Update(*self.factor.add(coordinates, follows, compression), compression, sketched)

    def _add_tall_block(self, block: BlockValues, follows: Array) -> _Update:
        """Do as `_add_block`, by a POD in the points; O(b n²). It needs one rank, the basis in
        memory, and no forgetting."""
        factor, storage = self.factor, self.basis.storage
        assert isinstance(storage, MemoryRows) and isinstance(block, np.ndarray)
        block, rows = (each.astype(factor.rows.dtype, copy=False) for each in (block, storage.rows))
        with np.errstate(all="ignore"):
            norms = row_norms(block)
        largest = require_finite(float(norms.max()))
        most = self.max_rank + VECTORS_ON_TRIAL if self.max_rank else block.shape[1]
        earlier = factor.pod @ rows
        if by_gram := svd_from_gram(adjoint(earlier) @ earlier + adjoint(block) @ block, most + 1):
            values, modes = by_gram
        else:
            _, values, right = np.linalg.svd(triangular_factor(np.vstack([earlier, block])))
            modes = adjoint(right)
        # For each snapshot, this is the level below which a block of the default size drops modes.
        tolerance = factor.precision * largest * np.sqrt(len(block) / default_block_size(None))
        rank = int((values > max(tolerance, SMALLEST_NORM)).sum())
        size, values = min(rank, most), values[:rank]
        if self.max_rank and size < rank:
            values = shrink_trial_values(values, self.max_rank, size)
        compression = Compression(rows @ modes, values)
        storage.resize(size)
        storage.rows[...] = adjoint(modes[:, :size])
        factor.compress(compression)
        kept, lost = block @ modes[:, :size], np.zeros(len(block))
        if size < rank and by_gram:
            lost = np.maximum(norms**2 - row_norms(kept) ** 2, 0)
        elif size < rank:  # the dropped modes are so weak that the difference would lose its digits
            lost = row_norms(block @ modes[:, size:rank]) ** 2
        factor.add_rotated(kept, follows, lost)
        sketched = self.sketch.of(block, storage.local_points) if self.sketch else NOTHING
        return _Update(kept, lost, compression, sketched)

    def merge(
        self,
        other_basis: BlockValues,
        other: Factor,
        adjacent: bool,
        history: History | None = None,
    ) -> None:
        """Add a later record, given as its basis (which may be overwritten), its factor and, if
        this one has a log, its history in its whole basis."""
        # With each basis vector scaled by its part in the data, rounding-level differences between
        # the two bases are dropped as they are between snapshots.
        snapshots = np.vstack([getattr(other, name) for name in SNAPSHOT_ARRAYS])
        blocks = other.rows[:, 1:].reshape(len(other.rows) * (other.delays + 2), other.size)
        scales = np.maximum(row_norms(np.vstack([snapshots, blocks]).T), SMALLEST_NORM)
        rounding = SINGLE_PRECISION if is_single(self.basis.storage.dtype) else ARITHMETIC_PRECISION

        def compression_for(coordinates: Array) -> Compression | None:
            ours = widen(self.factor.pod, coordinates.shape[1])
            return self._compression(np.vstack([ours, (other.pod / scales) @ coordinates]))

        with single_threaded_blas():
            coordinates, compression = np.zeros((0, self.basis.size)), None
            if other.size:
                coordinates, compression, _ = self.basis.extend(
                    other_basis, rounding, compression_for, scales=scales
                )
            other, to_ours = other.copy(), coordinates / scales[:, None]
            other.change_basis(to_ours)
            if self.log and history:
                follows = np.append(adjacent, history.follows_previous[1:])
                self.log.add(history.coordinates @ to_ours, follows, history.times, history.lost)
            self.factor.widen(other.size)
            self.factor.append(other, adjacent)
            if compression:
                self.factor.compress(compression)
                if self.log:
                    self.log.rotate(compression.rotation, self.factor.size)
            self._finish_update()

    @contextlib.contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """Restore factor and log if a sweep over a disk fails or is stopped after they moved on."""
        factor = self.factor.copy()
        entries = [(log, log.open) for log in self.log.parts] if self.log else []
        try:
            yield
        except SdmdError:
            vars(self.factor).update(vars(factor))
            for log, entry in entries:
                log.open = entry
            raise

    def _compression(self, pod: Array) -> Compression | None:
        """Return the compression that brings a basis with this POD down to `max_rank`, if any."""
        if self.max_rank is None:
            return None
        return pod_compression(pod, self.max_rank, VECTORS_ON_TRIAL)

    def _mean_coordinate(self) -> complex:
        """Return the latest snapshot's first coordinate if a mean dominates the data, or else 0."""
        norms, offset = row_norms(self.factor.pod.T), np.zeros(1)
        if len(norms) > 1 and norms[0] > DOMINANT_MEAN * np.linalg.norm(norms[1:]):
            offset = self.factor.tail[-1, :1]
        agreed: complex = self.basis.comm.agree([offset])[0].item()
        return agreed

    def _finish_update(self) -> None:
        """Mend the basis if it has drifted from orthonormal, and bound the factor's height."""
        factor, basis, limits = self.factor, self.basis, self.basis.limits
        factor.n_updates += 1
        overlaps, tolerance = basis.suspect_overlaps, limits.orthogonality_between_checks
        basis.suspect_overlaps = NOTHING
        if factor.n_updates % limits.updates_between_checks == 0:
            overlaps, tolerance = basis.overlaps(), limits.orthogonality_at_checks
        correction = basis.restore_orthonormality(overlaps, tolerance) if len(overlaps) else None
        if correction is not None:
            factor.change_basis(correction)
            if self.log:
                self.log.rotate(correction, factor.size)
        factor.shrink()
