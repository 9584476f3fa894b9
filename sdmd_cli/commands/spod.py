"""sdmd spod"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.commands.values import Parsed, parse_numbers
from sdmd_cli.errors import retried_if_stale


@click.command("spod", cls=shared.SectionedCommand)
@shared.result
@shared.general(
    "--segment", **shared.count(4), help="Snapshots per segment. [default: about a sixth of all]"
)
@shared.general("-o", "--output", type=shared.PATH, metavar="FILE.h5", help="Also write the modes.")
@shared.general(
    "--at",
    type=Parsed("F,…", parse_numbers),
    multiple=True,
    help="The frequencies of those modes. [default: the peaks]",
)
@shared.overwrite
@shared.messages
@shared.dt
@shared.choosing
@shared.band
@shared.form
@shared.memory
@retried_if_stale
def command(**options: Any) -> None:
    """Print the spectral POD, for turbulent data.

    At each frequency: the three leading energies, and their total over all modes, as densities. The
    archive is not read. RESULT is by default the newest *.sdmd here.

    \b
      sdmd spod --segment 256 > spod.csv
      sdmd spod -o spod.h5 --at 240,515 && sdmd plot spod.h5 -o spod.png
    """
    from sdmd_cli.analysis.opening import open_run
    from sdmd_cli.commands.printing import print_spod
    from sdmd_cli.job.spod import SpodOptions, run_spod

    console = shared.console_from(options)
    run = open_run(options["result"], console, shared.overrides_from(options))
    request = shared.build(SpodOptions, options, at=sum(options["at"], ()))
    found, marked = run_spod(run, request, console)
    print_spod(found, marked, run.metadata.units, options, console)
    if output := request.output:
        named = ", ".join(f"{found.frequencies[row]:.4g}" for row in marked)
        console.say(f"Wrote {output}, with the modes at {named}.")
