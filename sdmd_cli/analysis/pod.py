"""The proper orthogonal decomposition of a run, from its history."""

import numpy as np

from sdmd_cli.analysis.history import load_history
from sdmd_cli.analysis.mode_files import POD, Decomposition
from sdmd_cli.analysis.numbering import counted_times, snapshot_numbers
from sdmd_cli.analysis.result import Run
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.core.solve.pod import pod_of
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import RankError, SdmdError


def compute_pod(run: Run) -> Decomposition:
    """Return the POD of the snapshots that the solving options choose, at the rank they give."""
    metadata, options, count = run.metadata, run.metadata.solving, run.factor.n_snapshots
    history = load_history(run, "sdmd pod", copies=4, pair_blocks=1)
    if not history.coordinates.any():
        raise SdmdError(f"{run.name}: these snapshots are all zeros; choose another --window")
    try:
        with single_threaded_blas(), naming_flags():
            pod = pod_of(
                history, options.rank, options.energy, options.center, metadata.settings.max_rank
            )
    except RankError as error:
        raise SdmdError(f"{run.name}: {error}") from None
    has_times = metadata.dt == metadata.stored_dt and np.isfinite(history.times).all()
    arrays = {
        "singular_values": pod.singular_values,
        "coefficients": pod.coefficients,
        "snapshots": snapshot_numbers(metadata, count)[history.positions],
        "time": history.times if has_times else counted_times(metadata, count)[history.positions],
    }
    offset = None if pod.offset is None else pod.offset @ history.to_basis
    attributes = {"captured_energy": pod.captured_energy}
    return Decomposition(POD, pod.modes @ history.to_basis, arrays, attributes, offset)
