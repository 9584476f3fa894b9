"""sdmd tones"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import retried_if_stale


@click.command("tones", cls=shared.SectionedCommand)
@shared.result
@shared.general(
    "-o", "--output", type=shared.PATH, metavar="FILE.h5", help="Also write the tones' shapes."
)
@shared.overwrite
@shared.messages
@shared.dt
@shared.solving
@shared.top
@shared.band
@shared.form
@shared.rereading
@retried_if_stale
def command(**options: Any) -> None:
    """List the oscillations that are really in the record.

    Each has an error of one standard deviation. The findings say what is wrong with the record or
    with its spectrum, and give a command that cures it. The archive is read only for --reread.
    RESULT is by default the newest *.sdmd here.

    \b
      sdmd tones
      sdmd tones data.sdmd --window 500: --format json
      sdmd tones -o tones.h5 && sdmd plot tones.h5
    """
    from sdmd_cli.analysis.check import precision_limit
    from sdmd_cli.analysis.opening import open_run
    from sdmd_cli.commands.printing import print_tones
    from sdmd_cli.job.tones import ToneOptions, run_tones

    console, output = shared.console_from(options), shared.mode_output_from(options)
    run = open_run(options["result"], console, shared.overrides_from(options))
    request = shared.build(ToneOptions, options)
    tones = run_tones(run, request, output, console)
    print_tones(tones.rows, tones.findings, run.metadata.units, options, console)
    for line in precision_limit(run):
        console.say(line)
    if run.metadata.solving.control:
        console.note("these tones are of the driven record; sdmd spectrum has the system's own")
    if run.metadata.dt is None:
        console.note("dt is unknown and taken as 1, so frequencies are per snapshot; see --dt")
    if output:
        console.say(f"Wrote {output.output}.")
