"""sdmd run"""

from typing import TYPE_CHECKING, Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.commands.session import carry_out_job
from sdmd_cli.console import Console

if TYPE_CHECKING:
    from sdmd_cli.run.saved.directory import ResultPaths


@click.command("run", cls=shared.SectionedCommand)
@click.argument("inputs", nargs=-1, type=shared.LOCATION, required=True, metavar="INPUT...")
@shared.general(
    "-o",
    "--output",
    type=shared.PATH,
    metavar="DIR",
    help="Result directory. [default: the input's stem + .sdmd]",
)
@shared.overwrite
@shared.messages
@shared.reading
@shared.missing
@shared.state
@shared.solving
@shared.printing
@shared.job
def command(**options: Any) -> None:
    """Stream an archive once; write its modes and spectrum.

    INPUT is a file (FILE or FILE:DATASET) in HDF5, NetCDF, NPY, NPZ, MATLAB, Zarr, XDMF or one of
    VTK's formats; a directory; a quoted glob; or - for standard input. Several inputs follow each
    other in time. After a stop or a kill, the same line goes on from its checkpoint.

    \b
      sdmd run data.h5
      sdmd run 'out/step_*.h5' -d u -d v --dt 0.01 --rank 21
      solver | sdmd run - --raw float32 --shape 80,135 --every 100
    """

    def find_paths(_: Console) -> "ResultPaths":
        from sdmd_cli.run.saved.directory import paths_in
        from sdmd_cli.run.saved.input_paths import default_directory, refuse_result_as_input

        refuse_result_as_input(shared.settings_from(options).reading)
        directory = options["output"] or default_directory(options["inputs"][0])
        return paths_in(directory, options["checkpoint"])

    carry_out_job(options, find_paths, lambda job: job.run(shared.settings_from(options)))
