"""The one update routine, which moves the basis and the factor on together."""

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
    singular_pairs_by_gram,
    triangular_factor,
    widen,
)
from sdmd_cli.core.stream.basis import NOTHING, SMALLEST_NORM, Basis, Compression, require_finite
from sdmd_cli.core.stream.basis_rows import Block, MemoryRows
from sdmd_cli.core.stream.factor import (
    SNAPSHOT_ARRAYS,
    Factor,
    leading_directions,
    with_trial_shrunk,
)
from sdmd_cli.core.stream.history import History, HistoryLog
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError

# Blocks beyond this are tall ones: the usual update grows with the cube of its size.
MAX_BLOCK_SIZE = 512
MAX_POINTS = 512
MAX_TALL_BLOCK_SIZE, TALL_BLOCK_VALUES = 8192, 1 << 20
# A record has at least this many blocks, so that a checkpoint is never far behind.
FEWEST_BLOCKS = 8


def tall_block_size(n_points: int, n_snapshots: int) -> int:
    """0 if there are too many points or too few snapshots for that to pay."""
    size = min(TALL_BLOCK_VALUES // n_points, MAX_TALL_BLOCK_SIZE, n_snapshots // FEWEST_BLOCKS)
    return size if n_points <= MAX_POINTS and size > max(MAX_BLOCK_SIZE, 2 * n_points) else 0


class Pod(NamedTuple):
    """Of the snapshots so far and a block, in the points."""

    singular_values: Array
    directions: Array  # as columns
    rank: int  # of those above rounding
    is_rough: bool  # from a Gram matrix, so no direction that matters is very weak


def pod_of(earlier: Array, block: Array, norms: Array, precision: float, wanted: int | None) -> Pod:
    """`norms` are of the block's rows. Only the first `wanted` directions matter. O(b n²)."""
    largest = require_finite(float(norms.max()))
    gram = adjoint(earlier) @ earlier + adjoint(block) @ block
    if found := singular_pairs_by_gram(gram, wanted):
        singular_values, directions = found
    else:
        _, singular_values, right = np.linalg.svd(triangular_factor(np.vstack([earlier, block])))
        directions = adjoint(right)
    # For each snapshot, that is the level below which a block of the usual size drops them.
    tolerance = max(precision * largest * np.sqrt(len(block) / 64), SMALLEST_NORM)
    return Pod(
        singular_values, directions, int((singular_values > tolerance).sum()), found is not None
    )


# Directions held beyond max_rank: two conjugate pairs. See `leading_directions`.
DIRECTIONS_ON_TRIAL = 4
DEFAULT_MAX_RANK = 64
# A first direction this much stronger than all others together is taken off a block beforehand.
DOMINANT_MEAN = 3.0


def default_block_size(max_rank: int | None) -> int:
    """Flops per snapshot are least near b = k; beyond 128 the small algebra takes over."""
    return min(max(max_rank or DEFAULT_MAX_RANK, 32), 128)


@dataclass
class Engine:
    """Hemati, Williams and Rowley's streaming DMD, by blocks. `max_rank` None is their direct
    algorithm. A block of b snapshots costs about n (2bk + b² + 2k(k + b)) flops."""

    basis: Basis
    factor: Factor
    max_rank: int | None
    log: HistoryLog | None = None

    def absorb(self, block: Block, follows_previous: Array, times: Array | None = None) -> None:
        """Add a (b, n) block, which may be overwritten; linked[i] pairs snapshot i with i − 1."""
        factor, is_tall = self.factor, len(block) > MAX_BLOCK_SIZE
        with single_threaded_blas(), self._undone_on_error():
            kept, lost, compression = (self._add_tall if is_tall else self._add)(
                block, follows_previous
            )
            if self.log:
                if compression:
                    self.log.turn(compression.rotation, factor.size)
                times = np.full(len(block), np.nan) if times is None else times
                self.log.add(kept, follows_previous, times, lost)
            self._finish_update()

    def _add(
        self, block: Block, follows_previous: Array
    ) -> tuple[Array, Array, Compression | None]:
        coordinates, compression = self.basis.extend(
            block,
            self.factor.precision,
            lambda coordinates: self._compression(
                self.factor.pod_with(coordinates, follows_previous)
            ),
            self._offset(),
        )
        return *self.factor.add(coordinates, follows_previous, compression), compression

    def _add_tall(self, block: Array, follows_previous: Array) -> tuple[Array, Array, Compression]:
        """For one worker, with the basis in memory, and without forgetting."""
        factor, storage = self.factor, self.basis.storage
        assert isinstance(storage, MemoryRows) and not factor.half_life
        block, rows = (each.astype(factor.rows.dtype, copy=False) for each in (block, storage.rows))
        most = self.max_rank and self.max_rank + DIRECTIONS_ON_TRIAL
        with np.errstate(all="ignore"):
            norms = row_norms(block)
        pod = pod_of(factor.pod @ rows, block, norms, factor.precision, most and most + 1)
        size, singular_values = min(pod.rank, most or pod.rank), pod.singular_values[: pod.rank]
        if self.max_rank and size < pod.rank:
            singular_values = with_trial_shrunk(singular_values, self.max_rank, size)
        compression = Compression(rows @ pod.directions, singular_values)
        storage.resize(size)
        storage.rows[...] = adjoint(pod.directions[:, :size])
        factor.compress(compression)
        kept, lost = block @ pod.directions[:, :size], np.zeros(len(block))
        if size < pod.rank and pod.is_rough:
            lost = np.maximum(norms**2 - row_norms(kept) ** 2, 0)
        elif size < pod.rank:  # the difference would lose its digits
            lost = row_norms(block @ pod.directions[:, size : pod.rank]) ** 2
        factor.add_turned(kept, follows_previous, lost)
        return kept, lost, compression

    def merge(
        self, other_basis: Block, other: Factor, adjacent: bool, history: History | None = None
    ) -> None:
        """Add a later record, given as its basis (which may be overwritten), its factor and, if
        this one has a log, its history in all of its directions."""
        # With each direction at its strength, rounding-level differences between the two bases
        # are dropped as they are between snapshots.
        snapshots = np.vstack([getattr(other, name) for name in SNAPSHOT_ARRAYS])
        blocks = other.rows[:, 1:].reshape(len(other.rows) * (other.delays + 2), other.size)
        singular_values = np.maximum(row_norms(np.vstack([snapshots, blocks]).T), SMALLEST_NORM)

        rounding = SINGLE_PRECISION if is_single(self.basis.storage.dtype) else ARITHMETIC_PRECISION

        def compression_for(coordinates: Array) -> Compression | None:
            ours = widen(self.factor.pod, coordinates.shape[1])
            return self._compression(np.vstack([ours, (other.pod / singular_values) @ coordinates]))

        with single_threaded_blas():
            coordinates, compression = np.zeros((0, self.basis.size)), None
            if other.size:
                coordinates, compression = self.basis.extend(
                    other_basis, rounding, compression_for, scales=singular_values
                )
            other = other.copy()
            other.change_basis(coordinates / singular_values[:, None])
            if self.log and history:
                rows = history.coordinates @ (coordinates / singular_values[:, None])
                self.log.add(
                    rows,
                    np.append(adjacent, history.follows_previous[1:]),
                    history.times,
                    history.lost,
                )
            self.factor.widen(other.size)
            self.factor.append(other, adjacent)
            if compression:
                self.factor.compress(compression)
                if self.log:
                    self.log.turn(compression.rotation, self.factor.size)
            self._finish_update()

    @contextlib.contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """A sweep over a disk can fail, or be broken off, after the factor has moved on."""
        factor, entry = self.factor.copy(), self.log.open if self.log else None
        try:
            yield
        except SdmdError:
            vars(self.factor).update(vars(factor))
            if self.log and entry:
                self.log.open = entry
            raise

    def _compression(self, pod: Array) -> Compression | None:
        if self.max_rank is None:
            return None
        return leading_directions(pod, self.max_rank, DIRECTIONS_ON_TRIAL)

    def _offset(self) -> complex:
        singular_values = row_norms(self.factor.pod.T)
        offset = np.zeros(1)
        if len(singular_values) > 1 and singular_values[0] > DOMINANT_MEAN * np.linalg.norm(
            singular_values[1:]
        ):
            offset = self.factor.tail[-1, :1]
        agreed: complex = self.basis.comm.agree([offset])[0].item()
        return agreed

    def _finish_update(self) -> None:
        factor, basis, limits = self.factor, self.basis, self.basis.limits
        factor.n_updates += 1
        overlaps, tolerance = basis.doubtful, limits.orthogonality_between_checks
        basis.doubtful = NOTHING
        if factor.n_updates % limits.updates_between_checks == 0:
            overlaps, tolerance = basis.overlaps(), limits.orthogonality_at_checks
        correction = basis.restore_orthonormality(overlaps, tolerance) if len(overlaps) else None
        if correction is not None:
            factor.change_basis(correction)
            if self.log:
                self.log.turn(correction, factor.size)
        factor.shrink()
