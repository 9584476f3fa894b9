"""sdmd reconstruct: snapshots rebuilt from the modes, or forecast."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from sdmd_cli.analysis.history import load_history
from sdmd_cli.analysis.numbering import counted_times
from sdmd_cli.analysis.outputs import checked_modes, claimed_files, is_netcdf, names_another_format
from sdmd_cli.analysis.result import StoredResult
from sdmd_cli.analysis.solve import control_of, samples_of
from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.arrays import Array, adjoint, energy
from sdmd_cli.core.solve import evolution as core
from sdmd_cli.core.solve.evolution import Evolution
from sdmd_cli.errors import HistoryError, SdmdError, UsageError
from sdmd_cli.output import netcdf
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.solving import Method
from sdmd_cli.sources.array_files import StateReader, read_table
from sdmd_cli.sources.discovery.inputs import Input
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import (
    for_hdf5,
    new_hdf5,
    reserve,
    split_by_field,
    write_columns,
)

VALUES_AT_ONCE = 1 << 20  # so that memory does not grow with the output
# A relative error below the first is not worth advice; one above the second is worth a warning.
NEGLIGIBLE_ERROR, LARGE_ERROR = 1e-6, 0.5
# A record's variation, over its norm: below the first it is rounding, and below the second the
# mean would hide a large error.
STEADY, MOSTLY_MEAN = 1e-12, 0.5
WORTHWHILE = 0.5  # other amplitudes are suggested if they leave less than this of the error


@dataclass(frozen=True)
class Request:
    """Which states to write, as the options say."""

    start: int | None = None
    stop: int | None = None
    forecast: int | None = None
    modes: tuple[int, ...] = ()
    origin: tuple[str, ...] = ()  # --from
    forcing: str | None = None
    substeps: int = 1


@dataclass(frozen=True)
class _Course:
    """Row i of the output is the state `ticks[i] / substeps` steps after the evolution's start."""

    evolution: Evolution
    ticks: range
    time_at_start: float


def reconstruct(
    result: StoredResult, request: Request, output: Path, overwrite: bool, console: Console
) -> None:
    """Write x_t = offset + Σ c_j(t) · mode_j, from the first snapshot, the last or --from."""
    metadata, solution = result.metadata, result.solution
    if names_another_format(output, [".h5", ".nc"]):
        console.warn(f"{output} is written as HDF5, whatever its name; .nc would give NetCDF")
    if "time" in metadata.shapes:
        raise SdmdError("the field is named time, which is the name of the output's times")
    chosen = np.arange(solution.rank)
    if request.modes:
        modes = checked_modes(solution.rank, request.modes)
        chosen = np.union1d(modes, solution.partner[modes])
    is_free = bool(request.forecast or request.origin)
    course = (_forecast if is_free else _replay)(result, request, console)
    vectors = solution.mode_coordinates[chosen]
    if solution.offset_coordinates is not None:
        vectors = np.vstack([vectors, solution.offset_coordinates])

    def weights(ticks: range) -> Array:
        """Return for each tick the coefficients of `vectors`, and raise if one overflows."""
        values = course.evolution.at(np.array(ticks) / request.substeps)[:, chosen]
        if not np.isfinite(values).all():
            raise SdmdError(
                "a mode overflows within these steps; ask for fewer steps, or leave it out with "
                "--modes"
            )
        return np.hstack([values, np.ones((len(values), len(vectors) - len(chosen)))])

    stored = _stored_times(result) if is_netcdf(output) and not is_free else None

    def times(ticks: range) -> Array:
        steps, dt = np.array(ticks) / request.substeps, metadata.dt or 1.0
        if stored is None:
            return np.asarray(course.time_at_start + dt * np.array(ticks) / request.substeps)
        inside = np.clip(solution.first + steps, 0, len(stored) - 1)
        beyond = dt * (solution.first + steps - inside)
        return np.asarray(np.interp(inside, np.arange(len(stored)), stored) + beyond)

    weights(course.ticks[:: max(len(course.ticks) - 1, 1)])
    inputs = [Input.parse(text).location for text in [*request.origin, request.forcing] if text]
    with claimed_files([output], result, overwrite, inputs):
        has_dates = not request.origin and metadata.start_time is not None
        _write(output, result, vectors, course.ticks, weights, times, has_dates, console)
    if not (is_free or console.quiet):
        _report_error(result, course, request, chosen, console)


def _replay(result: StoredResult, request: Request, console: Console) -> _Course:
    """Return the course that rebuilds the record between --start and --stop."""
    solution, factor = result.solution, result.factor
    start = solution.first if request.start is None else request.start
    stop = solution.last + 1
    if result.metadata.has_uneven_times:
        console.note("the output is on an even grid of times, which /time gives")
        duration = _time_of(result, solution.last) - _time_of(result, solution.first)
        stop = solution.first + round(duration / (result.metadata.dt or 1.0)) + 1
    stop = stop if request.stop is None else request.stop
    if start >= stop:
        raise UsageError(
            "--start and --stop leave no snapshot; the modes are fitted to the run's snapshots "
            f"{solution.first} to {solution.last}"
        )
    if request.forcing:
        raise UsageError("--forcing drives --forecast or --from; within the record --control does")
    if solution.gains is not None and not solution.first <= start < stop <= factor.n_snapshots:
        raise UsageError(
            f"--control drives the snapshots {solution.first} to {factor.n_snapshots - 1} only; "
            "for later ones give --forecast and --forcing"
        )
    if factor.half_life:
        console.warn("with --half-life the modes fit the end of the record; see --forecast")
    elif factor.n_pairs < factor.n_snapshots - factor.delays - 1:
        console.warn("the run has several trajectories, and this carries on the first")
    inputs = core.inputs_from(solution, control_of(result))
    ticks = range(*((end - solution.first) * request.substeps for end in (start, stop)))
    evolution = Evolution.of(solution, solution.initial, inputs)
    return _Course(evolution, ticks, _time_of(result, solution.first))


def _forecast(result: StoredResult, request: Request, console: Console) -> _Course:
    """Return the course that goes on from the last snapshot, or from the state of --from."""
    solution, per_step = result.solution, request.substeps
    if request.forecast:
        ticks = range(1, request.forecast * per_step + 1)
    else:
        stop = solution.last - solution.first + 1 if request.stop is None else request.stop
        ticks = range((request.start or 0) * per_step, stop * per_step)
        if not ticks:
            raise UsageError("--start and --stop leave no snapshot; the state of --from is 0")
    start, time = solution.final, _time_of(result, solution.last)
    if request.origin:
        start, time = _coefficients_of(result, request.origin, console), 0.0
        start = start * solution.eigenvalues**solution.delays
    inputs = _read_forcing(result, request.forcing, -(-ticks[-1] // per_step), console)
    return _Course(Evolution.of(solution, start, inputs), ticks, time)


def _read_forcing(
    result: StoredResult, text: str | None, steps: int, console: Console
) -> Array | None:
    """Read a row of inputs for each step from --forcing; None if the forecast has none."""
    gains = result.solution.gains
    if gains is None:
        if text:
            raise UsageError("--forcing needs the gains of a solution with --control")
        return None
    if not text:
        console.note("the inputs are taken as zero; --forcing FILE gives them")
        return None
    rows = read_table("--forcing", text)
    if len(rows) < steps or rows.shape[1] != gains.shape[1]:
        raise SdmdError(
            f"--forcing {text} has the shape {rows.shape}; give a row of {gains.shape[1]} inputs "
            f"for each of the {steps} steps"
        )
    return rows[:steps]


def _stored_times(result: StoredResult) -> Array | None:
    """Return an unbroken record's own times, so that months line up with the input's; or None."""
    metadata, factor = result.metadata, result.factor
    is_unbroken = factor.n_pairs == factor.n_snapshots - factor.delays - 1
    is_as_stored = metadata.dt == metadata.stored_dt and not metadata.has_uneven_times
    if not (result.log and is_unbroken and is_as_stored):
        return None
    times = result.log.column("times")
    return times if np.isfinite(times).all() else None


def _time_of(result: StoredResult, position: int) -> float:
    """Return a snapshot's time: as stored if that applies, since gaps may lie before it."""
    metadata = result.metadata
    counted = float(counted_times(metadata, position + 1)[-1])
    if metadata.dt != metadata.stored_dt or metadata.start_time is None:
        return counted
    if position == result.factor.n_snapshots - 1 and metadata.end_time is not None:
        return metadata.end_time
    if position and result.log:
        stored = result.log.time_at(position)
        return stored if np.isfinite(stored) else metadata.start_time + counted
    return metadata.start_time + counted


def _coefficients_of(result: StoredResult, texts: tuple[str, ...], console: Console) -> Array:
    """Read the state of --from, and return the modes' coefficients at its first snapshot."""
    metadata, solution, checkpoint = result.metadata, result.solution, result.checkpoint
    if solution.gains is not None and solution.delays:
        raise UsageError("with --control and --delays a state is not enough to start --from")
    if solution.is_degenerate:
        raise UsageError(
            "modes of this --method opt solution have one shape, as those of a standing wave do, "
            "so one state does not fix their coefficients; for --from use --method ls with --delays"
        )
    reader = StateReader(texts, metadata.fields, metadata.settings.reading, solution.delays + 1)
    if reader.dtype.kind == "c" and result.factor.is_real:
        raise SdmdError(f"--from {texts[0]} is complex, but the run was on real data")
    if reader.n_snapshots > solution.delays + 1:
        console.note(f"{texts[0]} has {reader.n_snapshots} snapshots, and the state is at its end")
    window = np.zeros((solution.delays + 1, result.factor.size), result.factor.rows.dtype)
    total = 0.0
    for points in checkpoint.point_ranges():
        state = PointState.load(checkpoint, points)
        values = np.where(state.masked(), 0, reader.read(points))
        if not np.isfinite(values).all():
            raise SdmdError(
                f"--from {texts[0]} has NaN, fill values or infinity at points that the run does "
                "not mask; fill them in"
            )
        values = values if state.multiplier is None else values * state.multiplier
        window += values @ adjoint(checkpoint.read("basis", points))
        total += energy(values[0])
    start = solution.projector @ (window.ravel() - solution.offset_window)
    rebuilt = start @ solution.mode_coordinates + solution.offset_window[: result.factor.size]
    left_out = energy(window[0] - rebuilt) + max(total - energy(window[0]), 0)
    if total and (fraction := np.sqrt(left_out / total)) > NEGLIGIBLE_ERROR:
        console.say(f"The modes leave out {_percent(fraction)} of the norm of that state.")
    return np.asarray(start)


def _write(
    output: Path,
    result: StoredResult,
    vectors: Array,
    ticks: range,
    weights: Callable[[range], Array],
    times: Callable[[range], Array],
    has_dates: bool,
    console: Console,
) -> None:
    """Write `weights(ticks) @ vectors` at `times(ticks)`, a few points and ticks at a time."""
    metadata, dtype, count = result.metadata, result.factor.rows.dtype, len(ticks)
    sizes = [field.size for field in metadata.fields]
    needed = count * metadata.n_points * dtype.itemsize
    if needed > shutil.disk_usage(output.parent).free:
        raise SdmdError(
            f"{output} would take {bytes_text(needed)}, more than is free there; ask for fewer "
            "steps, or choose another place"
        )
    with replacing(output) as temporary:
        with new_hdf5(temporary) as (file, _):
            file.attrs.update(format="sdmd reconstruction", format_version=1)
            if is_netcdf(output):
                places = netcdf.lay_out_snapshots(metadata, count, dtype, has_dates, console, file)
            else:
                places = [reserve(file, "time", (count,), float)]
                places += [reserve(file, f.name, (count, *f.shape), dtype) for f in metadata.fields]
                if metadata.unit:
                    file["time"].attrs["units"] = for_hdf5(metadata.unit)
        time_place, *places = places
        with temporary.open("r+b", buffering=0) as raw:
            write = partial(write_columns, raw.fileno())
            for at in range(0, count, VALUES_AT_ONCE):
                part = times(ticks[at : at + VALUES_AT_ONCE])
                write(time_place, count, at, part[None])
            for points, shapes in result.range_by_range(vectors):
                rows = max(VALUES_AT_ONCE // max(*shapes.shape, result.solution.rank), 1)
                for at in range(0, count, rows):
                    values = weights(ticks[at : at + rows]) @ shapes
                    parts = [values if dtype.kind == "c" else values.real]
                    if len(places) > len(sizes):  # NetCDF has no complex type
                        parts = [values.real, values.imag]
                    for field, first, columns in split_by_field(sizes, points):
                        for number, part in enumerate(parts, field * len(parts)):
                            place = places[number] + at * sizes[field] * part.itemsize
                            write(place, sizes[field], first, part[:, columns])


def _report_error(
    result: StoredResult, course: _Course, request: Request, chosen: Array, console: Console
) -> None:
    """Say how far the output is from the record, and if optimal amplitudes do much better."""
    options = result.metadata.solving
    try:
        history = load_history(result, "a comparison of the output with the record")
    except HistoryError as lack:
        console.note(str(lack))
        return
    solution = core.in_history_basis(history, result.solution)
    first, last = (course.ticks[end] // request.substeps + solution.first for end in (0, -1))
    if options.method == Method.OPTIMIZED:  # it goes by the times
        steps = samples_of(result, history).steps
        history = replace(history, positions=solution.first + steps - steps[0])
    compared = core.first_trajectory(solution, history)
    start = np.searchsorted(compared.positions, first)
    compared = compared[start : np.searchsorted(compared.positions, last, side="right")]
    norm = np.sqrt(energy(compared.coordinates) + compared.lost.sum())
    if not norm:
        return
    shown = np.isin(np.arange(solution.rank), chosen)[:, None]
    written = replace(solution, mode_coordinates=solution.mode_coordinates * shown)
    error = core.rebuilding_error(written, compared, course.evolution) / norm
    text = f"the output differs from the record by {_percent(error)} of its norm"
    variance = compared.coordinates.var(axis=0).sum()
    variation = np.sqrt(len(compared) * variance + compared.lost.sum())
    if len(compared) > 1 and STEADY * norm < variation < MOSTLY_MEAN * norm:
        text += f", or {_percent(error * norm / variation)} of its variation"
        error, norm = error * norm / variation, variation
    may_improve = options.amplitudes != "optimal" and not result.metadata.settings.reading.pairs
    if error > NEGLIGIBLE_ERROR and may_improve:
        optimal = core.optimal_amplitudes(solution, history, control_of(result))
        best = core.rebuilding_error(written, compared, replace(course.evolution, start=optimal))
        if best / norm < WORTHWHILE * error:
            text += f"; with --amplitudes optimal it would be {_percent(best / norm)}"
    if not error < LARGE_ERROR and not request.modes:
        console.warn(text)
    else:
        console.say(f"{text[0].upper()}{text[1:]}.")


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.2g}%" if fraction < 0.1 else f"{100 * fraction:,.0f}%"
