"""sdmd pod: the proper orthogonal decomposition, from the history."""

from pathlib import Path

import numpy as np

from sdmd_cli.analysis.numbering import counted_times, snapshot_numbers
from sdmd_cli.analysis.outputs import claimed_files, warn_of_other_formats
from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.analysis.solve import load_history
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.console import Console, percent_text
from sdmd_cli.core.solve.pod import pod_of
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import RankError, SdmdError
from sdmd_cli.storage.modes import write_decomposition


def write_pod(run: StoredRun, output: Path, overwrite: bool, console: Console) -> None:
    metadata, options = run.metadata, run.metadata.solving
    warn_of_other_formats(output, console)
    history = load_history(run, "sdmd pod", options, copies=4, pair_blocks=1)
    if not history.coordinates.any():
        raise SdmdError(f"{run.name}: these snapshots are all zeros; choose another --window")
    try:
        with single_threaded_blas(), naming_flags():
            pod = pod_of(
                history, options.rank, options.energy, options.center, metadata.settings.max_rank
            )
    except RankError as error:
        raise SdmdError(f"{run.name}: {error}") from None
    groups = {"modes": pod.modes @ history.to_basis}
    if pod.offset is not None:
        groups["offset"] = pod.offset @ history.to_basis
    has_times = metadata.dt == metadata.stored_dt and np.isfinite(history.times).all()
    small = {
        "singular_values": pod.singular_values,
        "coefficients": pod.coefficients,
        "snapshots": snapshot_numbers(metadata, run.factor.n_snapshots)[history.positions],
        "time": history.times
        if has_times
        else counted_times(metadata, run.factor.n_snapshots)[history.positions],
    }
    attributes = {
        "format": "sdmd pod",
        "captured_energy": pod.captured_energy,
        "time_unit": metadata.unit,
    }
    with claimed_files([output], run, overwrite):
        ranges = run.checkpoint.point_ranges()
        write_decomposition(
            output, attributes, small, groups, metadata.shapes, ranges, run.expanded
        )
    about = " about their mean" * options.center
    console.say(
        f"{len(pod.modes)} modes capture {percent_text(pod.captured_energy)} of the energy of "
        f"{len(history):,} snapshots{about}."
    )
