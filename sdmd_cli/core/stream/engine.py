"""The one update routine, which moves the basis and the factor on together."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import ARITHMETIC_PRECISION, Array, row_norms, widen
from sdmd_cli.core.stream.basis import SMALLEST_NORM, Basis, Compression
from sdmd_cli.core.stream.factor import SNAPSHOT_ARRAYS, Factor, leading_directions
from sdmd_cli.core.stream.history import History, HistoryLog
from sdmd_cli.core.stream.storage import Block
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError

# Directions held beyond max_rank: two conjugate pairs. See `leading_directions`.
DIRECTIONS_ON_TRIAL = 4
DEFAULT_MAX_RANK = 64
UPDATES_BETWEEN_CHECKS = 32
ORTHOGONALITY_AT_CHECKS, ORTHOGONALITY_BETWEEN_CHECKS = 1e-11, 1e-10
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

    def absorb(self, block: Block, linked: Array, times: Array | None = None) -> None:
        """Add a (b, n) block, which may be overwritten; linked[i] pairs snapshot i with i − 1."""
        factor = self.factor
        with single_threaded_blas(), self._undone_on_error():
            coordinates, compression = self.basis.extend(
                block,
                factor.precision,
                lambda coordinates: self._compression(factor.pod_with(coordinates, linked)),
                self._offset(),
            )
            factor.add(coordinates, linked, compression)
            if self.log:
                times = np.full(len(block), np.nan) if times is None else times
                self.log.add(coordinates, linked, times, np.zeros(len(block)))
            self._finish_update(compression)

    def merge(
        self, other_basis: Block, other: Factor, adjacent: bool, history: History | None = None
    ) -> None:
        """Add a later record, given as its basis (which may be overwritten), its factor and, if
        this one has a log, its history in all of its directions."""
        # With each direction at its strength, rounding-level differences between the two bases
        # are dropped as they are between snapshots.
        snapshots = np.vstack([getattr(other, name) for name in SNAPSHOT_ARRAYS])
        blocks = other.rows[:, 1:].reshape(len(other.rows) * (other.delays + 2), other.size)
        strengths = np.maximum(row_norms(np.vstack([snapshots, blocks]).T), SMALLEST_NORM)

        def compression_for(coordinates: Array) -> Compression | None:
            ours = widen(self.factor.pod, coordinates.shape[1])
            return self._compression(np.vstack([ours, (other.pod / strengths) @ coordinates]))

        with single_threaded_blas():
            coordinates, compression = np.zeros((0, self.basis.size)), None
            if other.size:
                coordinates, compression = self.basis.extend(
                    other_basis, ARITHMETIC_PRECISION, compression_for, scales=strengths
                )
            other = other.copy()
            other.change_basis(coordinates / strengths[:, None])
            if self.log and history:
                rows = history.coordinates @ (coordinates / strengths[:, None])
                self.log.add(
                    rows, np.append(adjacent, history.linked[1:]), history.times, history.lost
                )
            self.factor.widen(other.size)
            self.factor.append(other, adjacent)
            if compression:
                self.factor.compress(compression)
            self._finish_update(compression)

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
        strengths = row_norms(self.factor.pod.T)
        offset = np.zeros(1)
        if len(strengths) > 1 and strengths[0] > DOMINANT_MEAN * np.linalg.norm(strengths[1:]):
            offset = self.factor.tail[-1, :1]
        agreed: complex = self.basis.team.agree([offset])[0].item()
        return agreed

    def _finish_update(self, compression: Compression | None) -> None:
        factor = self.factor
        if self.log and compression:
            self.log.turn(compression.rotation, factor.size)
        factor.n_updates += 1
        is_due = factor.n_updates % UPDATES_BETWEEN_CHECKS == 0
        if is_due or self.basis.n_doubtful:
            first = 0 if is_due else self.basis.size - self.basis.n_doubtful
            tolerance = ORTHOGONALITY_AT_CHECKS if is_due else ORTHOGONALITY_BETWEEN_CHECKS
            correction = self.basis.restore_orthonormality(tolerance, first)
            if correction is not None:
                factor.change_basis(correction)
                if self.log:
                    self.log.turn(correction, factor.size)
        factor.shrink()
