"""Snapshots rebuilt from the modes, or forecast."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.job.saved.outputs import checked_modes, claimed_files
from sdmd_cli.job.saved.result import StoredResult
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import new_hdf5, reserve, split_by_field, write_columns

VALUES_AT_ONCE = 1 << 20


def reconstruct(
    result: StoredResult,
    output: Path,
    start: int | None,
    stop: int | None,
    forecast: int | None,
    modes: Sequence[int] | None,
    overwrite: bool,
    console: Console,
) -> None:
    """x_t = offset + Σ c_j · mode_j · λ_j^(t − t₀), from the first snapshot or from the last."""
    record, solution, count = result.record, result.solution, result.factor.n_snapshots
    if forecast:
        steps, origin, coefficients = range(count, count + forecast), count - 1, solution.final
    else:
        steps, origin, coefficients = (
            range(start or 0, count if stop is None else stop),
            0,
            solution.initial,
        )
        _warn_if_not_one_trajectory(result, console)
    if not steps:
        raise UsageError(f"--start and --stop leave no snapshot; the run has {count}")
    if "time" in record.shapes:
        raise SdmdError("the field is named time, which is the name of the output's times")
    chosen = np.arange(solution.rank)
    if modes:
        chosen = np.union1d(checked_modes(result, modes), solution.partner[list(modes)])
    vectors = solution.mode_coordinates[chosen]
    eigenvalues, coefficients = solution.eigenvalues[chosen], coefficients[chosen]
    if solution.offset_coordinates is not None:
        vectors = np.vstack([vectors, solution.offset_coordinates])
        eigenvalues, coefficients = np.append(eigenvalues, 1), np.append(coefficients, 1)

    def weights(part: range) -> Array:
        with np.errstate(all="ignore"):
            values = coefficients * eigenvalues ** (np.array(part)[:, None] - origin)
        if not np.isfinite(values).all():
            raise SdmdError(
                f"a growing mode overflows by snapshot {part[-1]}; ask for fewer steps, or "
                "leave it out with --modes"
            )
        return np.asarray(values)

    weights(steps[-1:])
    first_time = 0.0
    if record.dt == record.stored_dt:
        first_time = record.start_time or 0.0
        if forecast and record.end_time is not None:  # gaps may lie between the two
            first_time = record.end_time - origin * (record.dt or 1.0)
    dtype, sizes = result.factor.rows.dtype, [field.size for field in record.fields]
    with claimed_files([output], result, overwrite), replacing(output) as temporary:
        needed = len(steps) * record.n_points * dtype.itemsize
        if needed > shutil.disk_usage(output.parent).free:
            raise SdmdError(
                f"{output} would take {bytes_text(needed)}, more than is free there; ask for "
                "fewer steps, or choose another place"
            )
        with new_hdf5(temporary) as (file, _):
            file.attrs.update(format="sdmd reconstruction", format_version=1)
            places = [reserve(file, f.name, (len(steps), *f.shape), dtype) for f in record.fields]
            time_place = reserve(file, "time", (len(steps),), float)
            if record.unit:
                file["time"].attrs["units"] = record.unit
        with temporary.open("r+b", buffering=0) as raw:
            for at in range(0, len(steps), VALUES_AT_ONCE):
                times = first_time + (record.dt or 1.0) * np.array(steps[at : at + VALUES_AT_ONCE])
                write_columns(raw.fileno(), time_place, len(steps), at, times[None])
            for points, shapes in result.range_by_range(vectors):
                rows = max(VALUES_AT_ONCE // max(shapes.shape), 1)
                for at in range(0, len(steps), rows):
                    values = weights(steps[at : at + rows]) @ shapes
                    values = values.real if dtype.kind == "f" else values
                    for field, first, columns in split_by_field(sizes, points):
                        place = places[field] + at * sizes[field] * dtype.itemsize
                        write_columns(raw.fileno(), place, sizes[field], first, values[:, columns])


def _warn_if_not_one_trajectory(result: StoredResult, console: Console) -> None:
    factor = result.factor
    if factor.half_life:
        console.warn("with --half-life the modes fit the end of the record; see --forecast")
    elif factor.n_pairs < factor.n_snapshots - factor.delays - 1:
        console.warn("the run has several trajectories, and this carries on the first")
