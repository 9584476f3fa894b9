"""The proper orthogonal decomposition of a run, from its history."""

import numpy as np

from sdmd_cli.analysis.history import load_history
from sdmd_cli.analysis.mode_files import POD, Decomposition, SnapshotWeights
from sdmd_cli.analysis.numbering import counted_times, snapshot_numbers
from sdmd_cli.analysis.result import Run
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.core.arrays import adjoint, row_norms
from sdmd_cli.core.solve.pod import leading_pod, pod_of
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import RankError, SdmdError


def load_pod_history(run: Run) -> History:
    """Return the snapshots that the solving options choose, with their sketch if there is one."""
    history = load_history(run, "sdmd pod", copies=4, pair_blocks=1, with_sketch=True)
    if not history.coordinates.any():
        raise SdmdError(f"{run.name}: these snapshots are all zeros; choose another --window")
    return history


def pod_decomposition(run: Run, history: History) -> Decomposition:
    """Return the POD of what the basis holds of a history, at the solving options' rank.

    A second pass sums the snapshots with the same weights. The sketch would give noise modes of its
    own, so it chooses other weights only for snapshots that the basis does not suit.
    """
    metadata, options, count = run.metadata, run.metadata.solving, run.factor.n_snapshots
    try:
        with single_threaded_blas(), naming_flags():
            max_rank, center = metadata.settings.max_rank, options.center
            pod = whole = pod_of(history, options.rank, options.energy, center, max_rank)
            if history.need_few_vectors:
                whole = leading_pod(history.whole(), len(pod.modes), center)
    except RankError as error:
        raise SdmdError(f"{run.name}: {error}") from None
    has_times = metadata.dt == metadata.stored_dt and np.isfinite(history.times).all()
    weights = adjoint(whole.coefficients / whole.singular_values**2)
    sums = weights @ history.whole().coordinates
    arrays = {
        "singular_values": pod.singular_values,
        "coefficients": pod.coefficients,
        "mode_captured": history.share_in_basis(sums / row_norms(sums)[:, None]),
        "snapshots": snapshot_numbers(metadata, count)[history.positions],
        "time": history.times if has_times else counted_times(metadata, count)[history.positions],
    }
    offset = None if pod.offset is None else pod.offset @ history.to_basis
    attributes = {"captured_energy": pod.captured_energy}
    by_snapshot = SnapshotWeights(
        history.positions,
        lambda rows: weights[:, rows.start : rows.stop],
        len(pod.modes),
        whole.coefficients,
    )
    return Decomposition(POD, pod.modes @ history.to_basis, arrays, by_snapshot, attributes, offset)
