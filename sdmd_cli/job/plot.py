"""sdmd plot: a result as a figure."""

import contextlib
from pathlib import Path

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.spod import line_amplitudes
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.geometry import XdmfMesh
from sdmd_cli.job.mode_sets import ModeSet
from sdmd_cli.job.saved.result import StoredResult
from sdmd_cli.job.tones import tones_in

FIGURE_FORMATS = (".png", ".pdf", ".svg")


def plot(modes: ModeSet, output: Path, dpi: int, overwrite: bool, console: Console) -> None:
    if output.suffix.lower() not in FIGURE_FORMATS:
        raise UsageError(f"{output}: the figure's name must end in {', '.join(FIGURE_FORMATS)}")
    try:
        from sdmd_cli.storage.figure import MAX_PANELS, panels_of, write_figure
        from sdmd_cli.storage.figure_summaries import DmdSummary, SpodSummary
    except ImportError:
        raise SdmdError(
            "plot needs matplotlib; install the plot extra: pip install 'sdmd-cli[plot]'"
        ) from None
    panels, first, holder = [], 0, modes.holder
    for field in modes.fields:
        panels += panels_of(field.name, field.shape, field.geometry, first)
        first += field.size
    if len(panels) > MAX_PANELS:
        console.note(
            f"the figure shows the first {MAX_PANELS} of {len(panels)} fields and components"
        )
    if any(isinstance(field.geometry, XdmfMesh) for field in modes.fields):
        console.note("the figure does not use the XDMF's mesh; sdmd export does")
    with modes.claiming([output], overwrite):
        summary: DmdSummary | SpodSummary
        if isinstance(holder, StoredResult):
            unit = _frequency_unit(holder.record.unit if holder.record.dt else None)
            summary = DmdSummary(holder.solution, holder.spectrum, unit, *_record_behind(holder))
        else:
            summary = SpodSummary(holder, _frequency_unit(holder.time_unit))
        drawn = [(panel, _values_at(modes, panel.points)) for panel in panels[:MAX_PANELS]]
        write_figure(output, summary, modes.numbers, drawn, dpi)


def _record_behind(result: StoredResult) -> tuple[tuple[Array, Array] | None, Array]:
    """The record's power spectrum, and its tones' frequencies and amplitudes, if it has them."""
    power, tones = None, np.zeros((0, 2))
    with contextlib.suppress(SdmdError):
        found = tones_in(result, result.solution)
        tones = np.array([(row["frequency"], row["amplitude"]) for row in found.rows]).reshape(
            -1, 2
        )
        if not result.record.has_uneven_times:
            power = line_amplitudes(found.history, result.record.dt or 1.0)
    return power, tones


def _frequency_unit(time_unit: str | None) -> str:
    if time_unit is None:
        return "cycles a snapshot"
    if time_unit.lower() in ("s", "sec", "second", "seconds"):
        return "Hz"
    singular = time_unit.removesuffix("s") if len(time_unit) > 3 else time_unit
    return f"cycles per {singular}" if time_unit else ""


def _values_at(modes: ModeSet, points: Array) -> Array:
    """Reads only the ranges in which these points lie."""
    order = np.argsort(points, axis=None)
    wanted = points.ravel()[order]
    values = np.empty((len(modes.numbers), points.size), complex)
    for span in modes.ranges():
        inside = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        if inside.start < inside.stop:
            values[:, order[inside]] = modes.values(span)[:, wanted[inside] - span.start]
    return values.reshape(len(modes.numbers), *points.shape)
