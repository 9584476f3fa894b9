"""sdmd plot: a result as a figure."""

from pathlib import Path

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.geometry import XdmfMesh
from sdmd_cli.job.saved.outputs import claimed_files
from sdmd_cli.job.saved.result import StoredResult

FIGURE_FORMATS = (".png", ".pdf", ".svg")


def plot(
    result: StoredResult,
    output: Path,
    modes: list[int],
    dpi: int,
    overwrite: bool,
    console: Console,
) -> None:
    if output.suffix.lower() not in FIGURE_FORMATS:
        raise UsageError(f"{output}: the figure's name must end in {', '.join(FIGURE_FORMATS)}")
    try:
        from sdmd_cli.storage.figure import MAX_PANELS, panels_of, write_figure
    except ImportError:
        raise SdmdError(
            "plot needs matplotlib; install the plot extra: pip install 'sdmd-cli[plot]'"
        ) from None
    record, panels, first = result.record, [], 0
    for field in record.fields:
        panels += panels_of(field.name, field.shape, field.geometry, first)
        first += field.size
    if len(panels) > MAX_PANELS:
        console.note(
            f"the figure shows the first {MAX_PANELS} of {len(panels)} fields and components"
        )
    if any(isinstance(field.geometry, XdmfMesh) for field in record.fields):
        console.note("the figure does not use the XDMF's mesh; sdmd export does")
    unit = "cycles a snapshot" if record.dt is None else _per(record.unit)
    with claimed_files([output], result, overwrite):
        drawn = [(panel, _values_at(result, modes, panel.points)) for panel in panels[:MAX_PANELS]]
        write_figure(output, result.solution, result.spectrum, unit, modes, drawn, dpi)


def _per(unit: str) -> str:
    if unit.lower() in ("s", "sec", "second", "seconds"):
        return "Hz"
    return f"cycles per {unit.removesuffix('s') if len(unit) > 3 else unit}" if unit else ""


def _values_at(result: StoredResult, modes: list[int], points: Array) -> Array:
    """Reads only the ranges of the basis in which these points lie."""
    order = np.argsort(points, axis=None)
    wanted = points.ravel()[order]
    values = np.empty((len(modes), points.size), complex)
    for span in result.checkpoint.point_ranges():
        inside = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        if inside.start < inside.stop:
            expanded = result.expanded(result.solution.mode_coordinates[modes], span)
            values[:, order[inside]] = expanded[:, wanted[inside] - span.start]
    return values.reshape(len(modes), *points.shape)
