"""sdmd spectrum"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import retried_if_stale


@click.command("spectrum", cls=shared.SectionedCommand)
@shared.result
@shared.messages
@shared.dt
@shared.solving
@shared.printing
@shared.memory
@retried_if_stale
def command(**options: Any) -> None:
    """Print the spectrum, from the checkpoint alone.

    RESULT is a result directory or a checkpoint file, also of a job that is still running; by
    default the newest *.sdmd here. Options left out are the run's. Nothing is written.

    \b
      sdmd spectrum --rank 15 --method tls
      sdmd spectrum data.sdmd --fmin 0.1 --sort frequency --format json
    """
    from sdmd_cli.analysis.opening import open_result
    from sdmd_cli.commands.printing import print_result

    console = shared.console_from(options)
    result = open_result(options["result"], console, shared.overrides_from(options))
    print_result(result, options, console, checked=False)
