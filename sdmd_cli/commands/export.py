"""sdmd export"""

from typing import Any

import click

from sdmd_cli.commands import options as shared


@click.command("export", cls=shared.SectionedCommand)
@shared.result
@shared.output_file("FILE.xdmf")
@shared.general("--top", **shared.count(1), help="Only the N leading modes. [default: all]")
@shared.modes
@shared.grid_shape
@shared.messages
def command(**options: Any) -> None:
    """Write the modes as XDMF, for ParaView.

    Gives each mode's real part, imaginary part and magnitude, on the input's mesh or grid. The
    values go to FILE.xdmf.h5; keep the two files together. RESULT is by default the newest
    *.sdmd here, and can be a file of sdmd spod.

    \b
      sdmd export data.sdmd -o modes.xdmf --top 5
    """
    from sdmd_cli.job.export import export
    from sdmd_cli.job.mode_sets import open_modes
    from sdmd_cli.storage.xdmf_export import data_file_for

    console, output = shared.console_from(options), options["output"]
    export(open_modes(options, console), output, options["overwrite"])
    console.say(f"Wrote {output} and {data_file_for(output)}.")
