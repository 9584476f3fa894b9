"""A result as a figure, or as files for ParaView."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from sdmd_cli.console import Report
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.geometry import XdmfMesh
from sdmd_cli.job.saved.outputs import checked_modes, claimed_files
from sdmd_cli.job.saved.result import StoredResult
from sdmd_cli.storage.xdmf_export import data_file_for, write_xdmf

FIGURE_FORMATS = (".png", ".pdf", ".svg")


def chosen_modes(result: StoredResult, modes: Sequence[int] | None, top: int | None) -> list[int]:
    return checked_modes(result, modes) if modes else result.spectrum.mode[:top].tolist()


def with_shape(result: StoredResult, shape: tuple[int, ...] | None) -> StoredResult:
    """The same result, with its fields read as grids of `shape`."""
    fields = result.record.fields
    if shape is None:
        return result
    if any(field.size != prod(shape) for field in fields):
        sizes = " and ".join(f"{field.size:,}" for field in fields)
        raise UsageError(f"--shape has {prod(shape):,} points, but the fields have {sizes}")
    fields = tuple(replace(field, shape=shape, geometry=None) for field in fields)
    return replace(result, record=replace(result.record, fields=fields))


def export(result: StoredResult, output: Path, modes: list[int], overwrite: bool) -> None:
    fields = [(field.name, field.shape, field.geometry) for field in result.record.fields]
    with claimed_files([output, data_file_for(output)], result, overwrite):
        pieces = result.piece_by_piece(result.solution.mode_coordinates[modes])
        write_xdmf(output, fields, modes, pieces)


def plot(
    result: StoredResult, output: Path, modes: list[int], dpi: int, overwrite: bool, report: Report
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
        report.note(
            f"the figure shows the first {MAX_PANELS} of {len(panels)} fields and components"
        )
    if any(isinstance(field.geometry, XdmfMesh) for field in record.fields):
        report.note("the figure does not use the XDMF's mesh; sdmd export does")
    unit = "cycles a snapshot" if record.dt is None else _per(record.unit)
    with claimed_files([output], result, overwrite):
        drawn = [(panel, _values_at(result, modes, panel.points)) for panel in panels[:MAX_PANELS]]
        write_figure(output, result.solution, result.spectrum, unit, modes, drawn, dpi)


def _per(unit: str) -> str:
    if unit.lower() in ("s", "sec", "second", "seconds"):
        return "Hz"
    return f"cycles per {unit.removesuffix('s') if len(unit) > 3 else unit}" if unit else ""


def _values_at(result: StoredResult, modes: list[int], points: Array) -> Array:
    """Reads only the pieces of the basis in which these points lie."""
    order = np.argsort(points, axis=None)
    wanted = points.ravel()[order]
    values = np.empty((len(modes), points.size), complex)
    for piece in result.checkpoint.pieces():
        inside = slice(*np.searchsorted(wanted, [piece.start, piece.stop]))
        if inside.start < inside.stop:
            expanded = result.expanded(result.solution.mode_coordinates[modes], piece)
            values[:, order[inside]] = expanded[:, wanted[inside] - piece.start]
    return values.reshape(len(modes), *points.shape)
