"""sdmd spod: the spectral POD, from the history."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sdmd_cli.analysis.outputs import claimed_files
from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.analysis.solve import load_history, require_even_times, require_sequence
from sdmd_cli.analysis.ways_out import naming_flags
from sdmd_cli.console import Console
from sdmd_cli.core.solve.spod import Spod, default_segment, spod_of
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.run.saved.schema import fields_to_json
from sdmd_cli.storage.modes import write_decomposition
from sdmd_cli.storage.spod_file import FORMAT


def spod(
    run: StoredRun,
    segment: int | None,
    at: Sequence[float],
    output: Path | None,
    overwrite: bool,
    console: Console,
) -> tuple[Spod, list[int]]:
    """Returns the spectrum, and its rows at the peaks or at the frequencies `at`."""
    metadata = run.metadata
    require_sequence(run, "sdmd spod")
    require_even_times(run, "sdmd spod")
    history = load_history(run, "sdmd spod", metadata.solving, copies=7, pair_blocks=1)
    if not history.coordinates.size:
        raise SdmdError(
            f"{run.name}: the snapshots are all zeros; check that this is the right field"
        )
    segment = segment or default_segment(history)
    with single_threaded_blas(), naming_flags():
        found = spod_of(history, segment, metadata.dt or 1.0)
    spacing = found.frequencies[1] - found.frequencies[0]
    rows = [int(np.argmin(np.abs(found.frequencies - each))) for each in at]
    for row, wanted in zip(rows, at, strict=True):
        if not abs(found.frequencies[row] - wanted) <= spacing:
            raise UsageError(
                f"--at {wanted:g} is outside the spectrum, which goes from "
                f"{found.frequencies[0]:g} to {found.frequencies[-1]:g}"
            )
    rows = rows or found.peaks().tolist()
    console.say(
        f"{found.n_segments} segment{'s' * (found.n_segments > 1)} of {segment} snapshots, so "
        f"frequencies {spacing:.3g} apart."
    )
    variance = history.coordinates.var(axis=0).sum()
    if (lost := history.lost.mean()) > 1e-3 * variance:
        console.note(
            f"compression dropped {lost / (lost + variance):.1%} of the variance, which total lacks"
        )
    if output:
        small = {
            "frequency": found.frequencies,
            "energy": found.energies,
            "total": found.total,
            "mode_frequency": found.frequencies[rows],
            "fields": np.frombuffer(json.dumps(fields_to_json(metadata.fields)).encode(), np.uint8),
        }
        attributes = {"format": FORMAT, "segment": segment, "n_segments": found.n_segments}
        attributes |= {
            "dt": metadata.dt or 1.0,
            "dt_known": bool(metadata.dt),
            "time_unit": metadata.unit,
        }
        groups, ranges = (
            {"modes": found.modes[rows] @ history.to_basis},
            run.checkpoint.point_ranges(),
        )
        with claimed_files([output], run, overwrite):
            write_decomposition(
                output, attributes, small, groups, metadata.shapes, ranges, run.expanded
            )
    return found, rows
