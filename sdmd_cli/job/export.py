"""sdmd export: the modes as files for ParaView."""

from pathlib import Path

from sdmd_cli.job.mode_sets import ModeSet
from sdmd_cli.storage.xdmf_export import data_file_for, write_xdmf


def export(modes: ModeSet, output: Path, overwrite: bool) -> None:
    fields = [(field.name, field.shape, field.geometry) for field in modes.fields]
    with modes.claiming([output, data_file_for(output)], overwrite):
        pieces = ((points, modes.values(points)) for points in modes.ranges())
        write_xdmf(output, fields, modes.numbers, pieces)
