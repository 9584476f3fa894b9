"""Saving the modes of `pod`, `spod` and `tones`: from the basis, or from a second pass."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from sdmd_cli.analysis.mode_files import POORLY_CAPTURED, Decomposition, write_mode_file
from sdmd_cli.analysis.outputs import claimed_files, warn_of_other_formats
from sdmd_cli.analysis.result import Pieces, StoredRun, piece_width
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array, adjoint, energy, is_single, narrowed, row_norms
from sdmd_cli.core.stream.basis import Basis, require_finite
from sdmd_cli.core.stream.basis_rows import BlockValues
from sdmd_cli.core.tiles import cut
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.rereading import Rereading
from sdmd_cli.run.resources.plan import Resources
from sdmd_cli.run.saved.metadata import InputOverrides
from sdmd_cli.run.store import Block, PointStore
from sdmd_cli.sources.names import listing

# Of the snapshots' summed norms: far above what rounding does to a sum of them, in each precision.
DOUBLE_SLACK, SINGLE_SLACK = 1e-11, 1e-5


@dataclass(frozen=True)
class ModeOutput:
    """Where modes go, and whether the archive is read again for them."""

    output: Path
    overwrite: bool = False
    reread: bool = False
    inputs: tuple[str, ...] = ()  # to reread in place of the run's own
    resources: Resources = field(default_factory=Resources)

    def save(self, run: StoredRun, found: Decomposition, console: Console) -> Decomposition:
        """Write the file, and return what it holds."""
        warn_of_other_formats(self.output, console)
        if self.reread and len(found.modes):
            return self._save_from_archive(run, found, console)
        with claimed_files([self.output], run, self.overwrite):
            write_mode_file(self.output, run, found, run.range_by_range(found.vectors))
        captured = found.arrays["mode_captured"]
        if poor := [str(mode) for mode in np.flatnonzero(captured < POORLY_CAPTURED)]:
            which = f"modes {listing(poor, 6)}" if poor[1:] else f"mode {poor[0]}"
            console.warn(
                f"the basis holds only part of {which} (down to {captured.min():.0%}), and only "
                "that part is written; --reread gets the whole shapes from the archive"
            )
        return found

    def _save_from_archive(
        self, run: StoredRun, found: Decomposition, console: Console
    ) -> Decomposition:
        """Sum the archive's snapshots into the modes, make those orthonormal, and write them."""
        rereading = Rereading(
            run.checkpoint, run.metadata, InputOverrides(self.inputs), True, console
        )
        contents, sums = rereading.source.contents, _WeightedSums(run, found)
        with claimed_files([self.output], run, self.overwrite, contents.files):
            store = rereading.new_store(sums.size, self.resources, self.output.parent, False)
            store.set_basis(sums.size, lambda points: np.zeros((sums.size, len(points))))
            rereading.pass_over(store, lambda block, values: sums.add(block, values, store))
            if not sums.match_the_sketch(store):
                raise SdmdError(
                    f"{contents.label} has other values than {run.name} was made from. Give the "
                    "original archive, or start again with sdmd run --overwrite"
                )
            found, mixing = _orthonormalised(found, sums.overlaps(store))
            write_mode_file(self.output, run, found, sums.mixed(mixing, store))
        return found


class _WeightedSums:
    """Modes as weighted sums of snapshots, which grow in a store's rows during a pass.

    Complex modes of real snapshots take two rows each: all real parts, then all imaginary ones.
    """

    def __init__(self, run: StoredRun, found: Decomposition) -> None:
        self._run, self._weights, self._n_modes = run, found.weights, len(found.modes)
        self._has_mean, self._n_taken = found.offset is not None, 0
        self._is_split = run.factor.is_real and found.modes.dtype.kind == "c"
        self.size = len(found.vectors) * (1 + self._is_split)

    def add(self, block: Block, values: BlockValues, store: PointStore) -> None:
        """Add a block's snapshots to the sums."""
        factors, size = narrowed(self._factors(block.snapshots), store.dtype), self.size

        def accumulate(rows: Array, tile: Array, _: range) -> Array:
            rows[:size] += factors @ tile
            return np.array([energy(rows[0].astype(complex))])

        require_finite(float(np.sqrt(store.sweep(accumulate, 2 * factors.size, values, size)[0])))
        self._n_taken = block.snapshots.stop

    def match_the_sketch(self, store: PointStore) -> bool:
        """Tell whether all snapshots came, and add up as their logged sketches do, if any."""
        log, sketch = self._run.log, self._run.metadata.sketch
        if self._n_taken != self._run.factor.n_snapshots or not (log and log.sketches and sketch):
            return self._n_taken == self._run.factor.n_snapshots
        misses, scales, first = Basis(store, store.workspace.comm).sketched(sketch), 0.0, 0
        for entry in log.sketches.entries():
            factors = self._factors(range(first, first := first + len(entry.coordinates)))
            misses -= factors @ entry.coordinates
            scales += np.abs(factors) @ row_norms(entry.coordinates)
        slack = SINGLE_SLACK if is_single(store.dtype) else DOUBLE_SLACK
        return bool((row_norms(misses) <= slack * scales).all())

    def overlaps(self, store: PointStore) -> Array:
        """Return the Gram matrix of each group of modes that is to be orthonormal."""
        group_size = self._weights.group_size

        def products(rows: Array, _: Array, points: range) -> Array:
            modes = self._as_vectors(rows)[: self._n_modes].reshape(-1, group_size, len(points))
            return np.asarray(modes @ modes.conj().mT)

        return store.sweep(products, 8 * group_size * self._n_modes)

    def mixed(self, mixing: Array, store: PointStore) -> Pieces:
        """Yield the sums, each group times its matrix in `mixing`, and then any mean."""
        for points in cut(store.local_points, piece_width(self.size)):
            rows, state = store.part(points)
            vectors = self._as_vectors(rows)
            groups = vectors[: self._n_modes].reshape(len(mixing), -1, len(points))
            vectors[: self._n_modes] = (mixing @ groups).reshape(-1, len(points))
            yield points, state.unweighted(vectors)

    def _as_vectors(self, rows: Array) -> Array:
        """Return a copy of the sums in double precision, with real and imaginary parts joined."""
        rows = rows[: self.size].astype(self._run.factor.rows.dtype)
        return rows[: self.size // 2] + 1j * rows[self.size // 2 :] if self._is_split else rows

    def _factors(self, snapshots: range) -> Array:
        """Return these snapshots' factors in each row; zero for those that were not analysed."""
        positions = self._weights.positions
        rows = range(*np.searchsorted(positions, [snapshots.start, snapshots.stop]))
        weights = self._weights.of_rows(rows)
        if self._has_mean:
            weights = np.vstack([weights, np.full(len(rows), 1 / len(positions))])
        if self._is_split:
            weights = np.vstack([weights.real, weights.imag])
        factors = np.zeros((self.size, len(snapshots)), weights.dtype)
        factors[:, positions[rows.start : rows.stop] - snapshots.start] = weights
        return factors


def _orthonormalised(found: Decomposition, overlaps: Array) -> tuple[Decomposition, Array]:
    """Return the matrices that make each group of summed modes orthonormal, and `found` to match.

    Within a group this is the SVD of the record's part in those modes, as in a randomized SVD.
    """
    n_groups, size, _ = overlaps.shape
    coefficients, arrays = found.weights.coefficients, dict(found.arrays)
    norms = np.ones(len(found.modes)) if coefficients is None else row_norms(coefficients.T)
    norms = np.maximum(norms / (norms.max() or 1), np.finfo(float).eps).reshape(n_groups, size, 1)
    mixing = np.empty_like(overlaps)
    for group, (gram, scales) in enumerate(zip(overlaps, norms, strict=True)):
        # Through the Gram matrix's root, so that weak modes keep their digits beside strong ones.
        values, vectors = np.linalg.eigh(gram)
        root = vectors * np.sqrt(np.maximum(values, np.finfo(float).eps))
        right = np.linalg.svd(scales * root)[2]
        nearest = np.diagonal(root @ adjoint(right))
        phases = np.sign(np.where(nearest == 0, 1, nearest))
        mixing[group] = phases[:, None] * right @ np.linalg.inv(root)
    if coefficients is not None:
        by_group = coefficients.reshape(-1, n_groups, size).swapaxes(0, 1) @ np.linalg.inv(mixing)
        arrays["coefficients"] = by_group.swapaxes(0, 1).reshape(coefficients.shape)
    attributes = found.attributes | {"reread": True}
    if "singular_values" in arrays:
        arrays["singular_values"] = row_norms(arrays["coefficients"].T)
        gained = energy(arrays["singular_values"]) / energy(found.arrays["singular_values"])
        attributes["captured_energy"] = min(gained * attributes["captured_energy"], 1.0)
    return replace(found, arrays=arrays, attributes=attributes), mixing
