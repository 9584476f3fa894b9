"""sdmd reconstruct"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import UsageError


@click.command("reconstruct", cls=shared.SectionedCommand)
@click.argument("result", type=shared.PATH)
@shared.output_file("FILE.h5")
@shared.general("--start", **shared.count(0), help="First snapshot; the run's first is 0.")
@shared.general("--stop", **shared.count(0), help="Snapshot before which to end.")
@shared.general(
    "--forecast", **shared.count(1), help="Instead, the N steps after the last snapshot."
)
@shared.modes
@shared.messages
def command(**options: Any) -> None:
    """Rebuild snapshots from the modes, or forecast.

    Writes each field, and /time. With --modes, a mode's conjugate partner comes along.

    \b
      sdmd reconstruct data.sdmd -o filtered.h5 --modes 0,1,3
      sdmd reconstruct data.sdmd -o future.h5 --forecast 100
    """
    from sdmd_cli.job.reconstruct import reconstruct
    from sdmd_cli.job.saved.result import open_result

    if options["forecast"] and shared.given(options, "start", "stop"):
        raise UsageError("--forecast starts after the last snapshot; drop --start and --stop")
    console = shared.console_from(options)
    arguments = {
        n: options[n] for n in ("output", "start", "stop", "forecast", "modes", "overwrite")
    }
    reconstruct(open_result(options["result"], console), console=console, **arguments)
    console.say(f"Wrote {options['output']}.")
