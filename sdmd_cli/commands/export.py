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
    *.sdmd here.

    \b
      sdmd export data.sdmd -o modes.xdmf --top 5
    """
    from sdmd_cli.job.export import export
    from sdmd_cli.job.saved.outputs import chosen_modes, with_shape
    from sdmd_cli.job.solve import open_result
    from sdmd_cli.storage.xdmf_export import data_file_for

    console, output = shared.console_from(options), options["output"]
    result = with_shape(open_result(options["result"], console, options), options["shape"])
    export(
        result, output, chosen_modes(result, options["modes"], options["top"]), options["overwrite"]
    )
    console.say(f"Wrote {output} and {data_file_for(output)}.")
