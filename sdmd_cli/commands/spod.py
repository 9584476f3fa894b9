"""sdmd spod"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.commands.values import Parsed, parse_frequencies, parse_overlap
from sdmd_cli.errors import retried_if_stale
from sdmd_cli.solving import TAPERS


@click.command("spod", cls=shared.SectionedCommand)
@shared.result
@shared.general(
    "--segment", **shared.count(4), help="Snapshots per segment. [default: about a sixth of all]"
)
@shared.general("--taper", type=click.Choice(list(TAPERS)), help="Of a segment. [default: hann]")
@shared.general(
    "--overlap", type=Parsed("F", parse_overlap), help="Of two segments. [default: 0.5]"
)
@shared.general("-o", "--output", type=shared.PATH, metavar="FILE.h5", help="Also write the modes.")
@shared.general(
    "--at",
    type=Parsed("F,A:B|all", parse_frequencies),
    multiple=True,
    help="The frequencies of those modes. [default: the peaks]",
)
@shared.general("--leading", **shared.count(1), help="Modes at each frequency. [default: 1]")
@shared.overwrite
@shared.messages
@shared.dt
@shared.choosing
@shared.band
@shared.form
@shared.rereading
@retried_if_stale
def command(**options: Any) -> None:
    """Print the spectral POD, for turbulent data.

    At each frequency: the three leading energies, and their total over all modes, as densities. The
    archive is read only for --reread. RESULT is by default the newest *.sdmd here.

    \b
      sdmd spod --segment 256 > spod.csv
      sdmd spod -o spod.h5 --at 240,515 && sdmd plot spod.h5 -o spod.png
      sdmd spod -o spod.h5 --at 200:300 --leading 2 --reread
    """
    from sdmd_cli.analysis.opening import open_run
    from sdmd_cli.analysis.spod import SpodOptions
    from sdmd_cli.commands.printing import print_spod
    from sdmd_cli.job.spod import run_spod
    from sdmd_cli.sources.names import listing

    console, output = shared.console_from(options), shared.mode_output_from(options)
    run = open_run(options["result"], console, shared.overrides_from(options))
    request = shared.build(SpodOptions, options, at=sum(options["at"], ()))
    found = run_spod(run, request, output, console)
    print_spod(found.spectrum, found.rows, run.metadata.units, options, console)
    if output:
        named = [f"{found.spectrum.frequencies[row]:.4g}" for row in found.rows]
        console.say(f"Wrote {output.output}, with the modes at {listing(named, 8)}.")
