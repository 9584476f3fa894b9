"""sdmd export: the modes as files for ParaView."""

from pathlib import Path

from sdmd_cli.job.saved.outputs import claimed_files
from sdmd_cli.job.saved.result import StoredResult
from sdmd_cli.storage.xdmf_export import data_file_for, write_xdmf


def export(result: StoredResult, output: Path, modes: list[int], overwrite: bool) -> None:
    fields = [(field.name, field.shape, field.geometry) for field in result.record.fields]
    with claimed_files([output, data_file_for(output)], result, overwrite):
        pieces = result.range_by_range(result.solution.mode_coordinates[modes])
        write_xdmf(output, fields, modes, pieces)
