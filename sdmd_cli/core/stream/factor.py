"""The small state: everything about the snapshots but the basis that they are written in."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sdmd_cli.core.arrays import (
    GRAM_RANGE,
    Array,
    adjoint,
    energy,
    row_norms,
    svd_from_gram,
    triangular_factor,
    widen,
)
from sdmd_cli.core.stream.basis import Compression

# The arrays whose rows are snapshots in the basis, and which rotate with it.
SNAPSHOT_ARRAYS = ("pod", "head", "tail", "first_window", "last_window")
# Cholesky is the faster way to a triangle from this many rows on, and this many a column.
CHOLESKY_ROWS, CHOLESKY_ROWS_A_COLUMN = 512, 8
SMALLEST_COLUMN_NORM = 1e-100  # that can be divided by twice


@dataclass
class Factor:
    """The square root R of the paper's G_X, G_Y and A, with what is needed to go on from it.

    RᴴR equals MᴴM, where M has one row [1, z_t, …, z_t+delays+1] per pair. R is made triangular
    again only when it has grown half as tall again as it is wide, which saves most of the QRs.
    Methods rebind the arrays and never write into them, so a shallow copy is a safe snapshot.
    """

    delays: int
    half_life: float | None
    precision: float  # of the coarsest stored type
    n_points: int  # that take part, over all ranks
    rows: Array  # R
    pod: Array  # a square root of ZᴴZ over the snapshots, which says what compression keeps
    head: Array  # the record's first delays + 1 snapshots, up to its first trajectory break
    tail: Array  # its last delays + 1, back to its last break
    first_window: Array  # X of the first pair
    last_window: Array  # Y of the last pair
    tail_lost: Array  # the energy that compression took from each snapshot of the tail
    lost_energy: float = 0.0  # the energy that compression took from X
    n_snapshots: int = 0
    n_pairs: int = 0
    n_updates: int = 0

    @classmethod
    def empty(
        cls,
        dtype: np.dtype[Any],
        delays: int,
        half_life: float | None,
        precision: float,
        n_points: int,
    ) -> Self:
        """Return the factor of no snapshots."""
        arrays: dict[str, Any] = {name: np.zeros((0, 0), dtype) for name in SNAPSHOT_ARRAYS}
        rows = np.zeros((0, 1), dtype)
        return cls(delays, half_life, precision, n_points, rows, tail_lost=np.zeros(0), **arrays)

    @property
    def size(self) -> int:
        """Return k, the number of basis vectors."""
        return int(self.pod.shape[1])

    @property
    def is_real(self) -> bool:
        return self.rows.dtype.kind != "c"

    def pod_with(self, coordinates: Array, follows_previous: Array) -> Array:
        """Return `pod` as it would be with a block added, given in a basis that extends this."""
        old = widen(self.pod, coordinates.shape[1])
        if self.half_life:
            ends_pair = self._run_lengths(follows_previous) > self.delays + 1
            pairs_later = ends_pair.sum() - np.cumsum(ends_pair)
            old *= self._fading(ends_pair.sum())
            coordinates = coordinates * self._fading(pairs_later)[:, None]
        return np.vstack([old, coordinates])

    def add(
        self, coordinates: Array, follows_previous: Array, compression: Compression | None
    ) -> tuple[Array, Array]:
        """Add a block and compress; return its kept coordinates and each snapshot's lost energy."""
        lost = np.zeros(len(coordinates))
        if compression:
            # Rotating the old rows first spares widening them.
            self.compress(compression._replace(rotation=compression.rotation[: self.size]))
            coordinates, dropped = np.hsplit(coordinates @ compression.rotation, [self.size])
            lost = row_norms(dropped) ** 2
        else:
            pod = self.pod_with(coordinates, follows_previous)
            self.widen(coordinates.shape[1])
            self.pod = pod
        self.add_rotated(coordinates, follows_previous, lost)
        return coordinates, lost

    def add_rotated(self, coordinates: Array, follows_previous: Array, lost: Array) -> None:
        """Add a block that is in the present basis, and that `pod` counts already."""
        window, run_lengths = self.delays + 1, self._run_lengths(follows_previous)
        if self.n_snapshots == len(self.head) < window:
            unbroken = run_lengths == self.n_snapshots + 1 + np.arange(len(follows_previous))
            self.head = np.vstack([self.head, coordinates[unbroken]])[:window]
        self._add_pairs(coordinates, run_lengths, lost)
        self.n_snapshots += len(coordinates)

    def append(self, other: "Factor", adjacent: bool) -> None:
        """Add a later record in the same basis; if `adjacent`, also the pairs across the join."""
        whole = other.n_snapshots == len(other.head)
        if adjacent:
            count = len(other.head)
            self._add_pairs(other.head, self._run_lengths(np.ones(count, bool)), np.zeros(count))
            if self.n_snapshots == len(self.head):
                self.head = np.vstack([self.head, other.head])[: self.delays + 1]
        elif not self.n_snapshots:
            self.head = other.head
        if not (adjacent and whole):
            self.tail, self.tail_lost = other.tail, other.tail_lost
        if other.n_pairs:
            self.first_window = self.first_window if self.n_pairs else other.first_window
            self.last_window = other.last_window
        self.rows = np.vstack([self.rows, other.rows])
        self.pod = np.vstack([self.pod, other.pod])
        self.lost_energy += other.lost_energy
        self.n_snapshots += other.n_snapshots
        self.n_pairs += other.n_pairs
        self.precision = max(self.precision, other.precision)

    def widen(self, size: int) -> None:
        """Pad every snapshot with zeros, for a basis that has grown to `size` vectors."""
        if size > self.size:
            self._set_snapshot_columns(widen(self._snapshot_columns(), size))
            for name in SNAPSHOT_ARRAYS:
                setattr(self, name, widen(getattr(self, name), size))

    def change_basis(self, matrix: Array) -> None:
        """Rewrite every snapshot as z → z matrix."""
        self._set_snapshot_columns(_multiply_blocks(self._snapshot_columns(), matrix))
        for name in SNAPSHOT_ARRAYS:
            setattr(self, name, getattr(self, name) @ matrix)

    def compress(self, compression: Compression) -> None:
        """Rotate the coordinates, drop the weak ones, and count their energy as lost."""
        kept, dropped = compression.kept_and_dropped()
        self.lost_energy += energy(_multiply_blocks(self._snapshot_columns()[:, :-1], dropped))
        self.tail_lost = self.tail_lost + row_norms(self.tail @ dropped) ** 2
        self.change_basis(kept)
        self.pod = np.diag(compression.singular_values).astype(self.rows.dtype)

    def shrink(self) -> None:
        """Make `rows` and `pod` triangular again, if they have grown much taller than wide."""
        self.rows, self.pod = (
            _to_triangle(root) if 2 * len(root) > 3 * root.shape[1] + 8 else root
            for root in (self.rows, self.pod)
        )

    def copy(self) -> Self:
        return replace(self)

    def _run_lengths(self, follows_previous: Array) -> Array:
        """Count the consecutive snapshots that end with each new one (exact up to the tail)."""
        positions = np.arange(len(follows_previous))
        run_starts = np.maximum.accumulate(np.where(follows_previous, -len(self.tail), positions))
        lengths: Array = positions - run_starts + 1
        return lengths

    def _add_pairs(self, coordinates: Array, run_lengths: Array, lost: Array) -> None:
        """Add a row for every pair that ends in these snapshots, and move the tail on."""
        window = self.delays + 1
        chain = np.vstack([self.tail, coordinates])
        chain_lost = np.concatenate([self.tail_lost, lost])
        ends = len(self.tail) + np.flatnonzero(run_lengths > window)
        members = ends[:, None] + np.arange(-window, 1)
        if len(ends):
            fading, old_fading = self._fading(np.arange(len(ends))[::-1]), self._fading(len(ends))
            rows = np.empty((len(self.rows) + len(ends), self.rows.shape[1]), chain.dtype)
            old, new = np.vsplit(rows, [len(self.rows)])
            old[...], new[:, 0] = self.rows * old_fading, 1
            new[:, 1:] = chain[members].reshape(len(ends), -1)
            if self.half_life:
                new *= fading[:, None]
            self.rows = rows
            carried = fading**2 @ chain_lost[members[:, :-1]].sum(axis=1)
            self.lost_energy = float(self.lost_energy * old_fading**2 + carried)
            if not self.n_pairs:
                self.first_window = chain[members[0, :-1]]
            self.last_window = chain[members[-1, 1:]]
            self.n_pairs += len(ends)
        kept = min(window, int(run_lengths[-1]))
        self.tail, self.tail_lost = chain[-kept:], chain_lost[-kept:]

    def _fading(self, age: Any) -> Array:
        """Return the scale of a row `age` pairs old; its square halves every half-life."""
        return np.asarray(0.5 ** (np.asarray(age) / (2 * (self.half_life or np.inf))))

    def _snapshot_columns(self) -> Array:
        """Return R without its column of ones, as (rows, snapshots of a pair, k)."""
        return self.rows[:, 1:].reshape(len(self.rows), self.delays + 2, self.size)

    def _set_snapshot_columns(self, blocks: Array) -> None:
        flat = blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2])
        self.rows = np.hstack([self.rows[:, :1], flat])


def _to_triangle(root: Array) -> Array:
    """Return a triangle with the same Gram matrix. Cholesky's is four times as fast for a tall
    matrix, and keeps ten digits if the columns, each at norm 1, are far from dependent."""
    if len(root) > max(CHOLESKY_ROWS_A_COLUMN * root.shape[1], CHOLESKY_ROWS) and root.shape[1]:
        gram = adjoint(root) @ root
        if (norms := np.sqrt(np.diagonal(gram).real)).min() > SMALLEST_COLUMN_NORM:
            values = np.linalg.eigvalsh(gram / norms / norms[:, None])
            if values[0] * GRAM_RANGE**2 > values[-1]:
                return np.ascontiguousarray(adjoint(np.linalg.cholesky(gram)))
    return triangular_factor(root)


def _multiply_blocks(blocks: Array, matrix: Array) -> Array:
    """Return blocks @ matrix, as one matrix product and not one for each block."""
    flat = blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])
    return np.reshape(flat @ matrix, (*blocks.shape[:2], matrix.shape[1]))


def pod_compression(pod: Array, keep: int, on_trial: int = 0) -> Compression | None:
    """Return the compression to the `keep` leading POD modes and `on_trial` more, if one is due.

    A truncated POD stagnates: a new structure is dropped block after block, because no single
    block holds as much of it as the weakest old POD mode has gathered. So the vectors on
    trial lose, each time, as much energy as the strongest dropped one has (the shrinking of
    Frequent Directions). They make way for a newcomer, which gathers energy until it is promoted.
    """
    size = keep + on_trial
    if pod.shape[1] <= size:
        return None
    singular_values, rotation = np.diagonal(pod).real, np.eye(pod.shape[1], dtype=pod.dtype)
    # Right after a compression, `pod` is its own SVD.
    if not np.array_equal(pod, np.diag(np.sort(np.abs(singular_values))[::-1])):
        if not (found := svd_from_gram(adjoint(pod) @ pod, size + 1)):
            _, singular_values, right = np.linalg.svd(pod, full_matrices=len(pod) < pod.shape[1])
            found = widen(singular_values, pod.shape[1]), np.ascontiguousarray(adjoint(right))
        singular_values, rotation = found
    return Compression(rotation, shrink_trial_values(singular_values, keep, size))


def shrink_trial_values(singular_values: Array, keep: int, size: int) -> Array:
    """Return the first `size` singular values, those beyond `keep` shrunk by the first dropped."""
    shrunk = np.sqrt(singular_values[keep:size] ** 2 - singular_values[size] ** 2)
    return np.append(singular_values[:keep], shrunk)
