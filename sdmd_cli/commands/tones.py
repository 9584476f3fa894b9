"""sdmd tones"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import retried_if_stale


@click.command("tones", cls=shared.SectionedCommand)
@shared.result
@shared.messages
@shared.dt
@shared.solving
@shared.top
@shared.band
@shared.form
@shared.memory
@retried_if_stale
def command(**options: Any) -> None:
    """List the oscillations that are really in the record.

    Each has an error of one standard deviation. The findings say what is wrong with the record or
    with its spectrum, and give a command that cures it. The archive is not read, and nothing is
    written. RESULT is by default the newest *.sdmd here.

    \b
      sdmd tones
      sdmd tones data.sdmd --window 500: --format json
    """
    from sdmd_cli.analysis.check import precision_limit
    from sdmd_cli.analysis.solve import open_run, require_history, solve_run
    from sdmd_cli.analysis.tones import tones_in
    from sdmd_cli.commands.printing import print_tones
    from sdmd_cli.errors import RankError

    console = shared.console_from(options)
    run = open_run(options["result"], console, shared.overrides_from(options))
    require_history(run, "sdmd tones")
    try:
        solution = solve_run(run)
    except RankError as error:
        solution = None
        console.note(f"there is no spectrum to compare with: {error}")
    tones = tones_in(run, solution)
    print_tones(tones.rows, tones.findings, run.metadata.units, options, console)
    for line in precision_limit(run):
        console.say(line)
    if run.metadata.solving.control:
        console.note("these tones are of the driven record; sdmd spectrum has the system's own")
    if run.metadata.dt is None:
        console.note("dt is unknown and taken as 1, so frequencies are per snapshot; see --dt")
