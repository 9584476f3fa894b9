"""sdmd pod"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import retried_if_stale


@click.command("pod", cls=shared.SectionedCommand)
@shared.result
@shared.output_file("FILE.h5")
@shared.general("--rank", type=shared.RANK, help="Number of modes. [default: all]")
@shared.general(
    "--energy", type=shared.FRACTION, help="Instead, the fewest that hold this fraction."
)
@shared.messages
@shared.center
@shared.choosing
@shared.dt
@shared.rereading
@retried_if_stale
def command(**options: Any) -> None:
    """Write the POD modes and their coefficients.

    The product of /coefficients and /modes is the record, as far as --max-rank kept it. The
    archive is read only for --reread. RESULT is by default the newest *.sdmd here.

    \b
      sdmd pod data.sdmd -o pod.h5
      sdmd pod data.sdmd -o pod.h5 --center --rank 10 --window 200:
    """
    from sdmd_cli.analysis.opening import open_run
    from sdmd_cli.job.pod import write_pod

    console, output = shared.console_from(options), shared.mode_output_from(options)
    assert output
    if not shared.given(options, "rank", "energy"):
        options["rank"] = "all"
    run = open_run(options["result"], console, shared.overrides_from(options))
    write_pod(run, output, console)
    console.say(f"Wrote {options['output']}.")
