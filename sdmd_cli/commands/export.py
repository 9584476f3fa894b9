"""sdmd export"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.commands.plot import points
from sdmd_cli.errors import retried_if_stale


@click.command("export", cls=shared.SectionedCommand)
@shared.result
@shared.output_file("FILE.xdmf|vtu|nc")
@shared.general("--top", **shared.count(1), help="Only the N leading modes. [default: all]")
@shared.modes
@points
@shared.grid_shape
@shared.messages
@shared.memory
@retried_if_stale
def command(**options: Any) -> None:
    """Write the modes for ParaView (XDMF, VTU) or xarray (NetCDF).

    Gives each mode's real part, imaginary part and magnitude, on the input's mesh or grid. For
    the meshes of OpenFOAM, EnSight, Exodus, Nek5000 and VTK files, name a .vtu file. XDMF's values
    go to FILE.xdmf.h5; keep the two files together. RESULT is by default the newest *.sdmd here,
    and can be a file of sdmd pod, spod or tones.

    \b
      sdmd export data.sdmd -o modes.xdmf --top 5
      sdmd export case.sdmd -o modes.vtu
      sdmd export U.sdmd -o modes.nc --points points.npy
    """
    from sdmd_cli.job.export import export
    from sdmd_cli.output.selection import ModeOptions, select_modes

    console = shared.console_from(options)
    modes = select_modes(shared.build(ModeOptions, options), console)
    written = export(modes, options["output"], options["overwrite"], console)
    console.say(f"Wrote {' and '.join(map(str, written))}.")
