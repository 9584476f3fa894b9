"""sdmd plot"""

from typing import Any

import click

from sdmd_cli.commands import options as shared


@click.command("plot", cls=shared.SectionedCommand)
@shared.result
@shared.output_file("FILE.png")
@shared.general(
    "--top", **shared.count(1), default=4, help="Show the N leading modes. [default: 4]"
)
@shared.modes
@shared.grid_shape
@shared.general(
    "--dpi", type=click.IntRange(20, 1200), metavar="N", default=200, help="Resolution."
)
@shared.messages
def command(**options: Any) -> None:
    """Draw eigenvalues, spectrum, singular values and modes.

    Writes PNG, PDF or SVG, by the file's name, and needs no display. RESULT is by default the
    newest *.sdmd here, and can be a file of sdmd spod. For another rank or method, first run sdmd
    resume RESULT --rank R.

    \b
      sdmd plot -o modes.png
      sdmd plot data.sdmd -o figure.pdf --modes 1,3
    """
    from sdmd_cli.job.mode_sets import open_modes
    from sdmd_cli.job.plot import plot

    console = shared.console_from(options)
    modes = open_modes(options, console)
    plot(modes, options["output"], options["dpi"], options["overwrite"], console)
    console.say(f"Wrote {options['output']}.")
