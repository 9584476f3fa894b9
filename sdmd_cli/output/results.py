"""Writing a solved run's modes.h5 and spectrum.csv."""

import json
from typing import Any

from sdmd_cli.analysis.result import Result
from sdmd_cli.core.arrays import Array
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.schema import settings_to_json
from sdmd_cli.run.state import RunState
from sdmd_cli.stopping import STOP
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.modes import write_modes
from sdmd_cli.storage.tables import as_csv


def write_results(state: RunState, paths: ResultPaths, result: Result | None) -> None:
    """Write the modes and the spectrum. All ranks call this; only rank 0 passes `result`."""
    store, metadata = state.store, state.metadata

    def expand(coordinates: Array, points: range) -> Array:
        if not store.keeps_block:  # from the disk this takes long
            STOP.raise_if_overdue()
        rows, point_state = store.part(points)
        return point_state.in_input_units(coordinates, rows)

    def write_spectrum() -> None:
        assert result
        with replacing(paths.spectrum) as temporary:
            temporary.write_text(as_csv(result.spectrum))

    solution = result.solution if result else None
    attributes = _attributes_of_modes(metadata, paths)
    write_modes(
        paths.modes, solution, metadata.shapes, attributes, expand, state.comm, store.threads
    )
    state.comm.on_root(write_spectrum)


def _attributes_of_modes(metadata: RunMetadata, paths: ResultPaths) -> dict[str, Any]:
    settings, solving = metadata.settings, metadata.solving
    return {
        "dt": metadata.dt or 1.0,
        "dt_known": metadata.dt is not None,
        "time_unit": metadata.unit,
        "method": solving.method,
        "center": solving.center,
        "max_rank": settings.max_rank or 0,
        "delays": solving.delays,
        "exact": solving.exact,
        "amplitudes": solving.amplitudes,
        "inputs": json.dumps(settings.reading.inputs),
        "settings": json.dumps(settings_to_json(settings, solving)),
        "run_id": metadata.run_id,
    } | ({} if paths.beside_results else {"checkpoint": str(paths.checkpoint.resolve())})
