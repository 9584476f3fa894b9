"""sdmd project"""

from typing import Any

import click

from sdmd_cli.commands import options as shared


@click.command("project", cls=shared.SectionedCommand)
@shared.result
@click.argument("inputs", nargs=-1, type=shared.LOCATION, metavar="[INPUT...]")
@shared.output_file("FILE.h5")
@shared.messages
@shared.dataset
@shared.time_axis
@shared.start
@shared.stop
@shared.accept_fill
@shared.raw
@shared.missing
@shared.resources
def command(**options: Any) -> None:
    """Write each mode's coefficient at every snapshot.

    Reads the run's own snapshots again, or INPUT at the run's --step. Writes /coefficients, and
    /error, the relative norm of what the modes leave out. RESULT may also be a file of sdmd pod;
    by default it is the newest *.sdmd.

    \b
      sdmd project data.sdmd -o coefficients.h5
      sdmd project data.sdmd other_case.h5 -o other.h5
      sdmd project pod.h5 other_case.h5 -o other.h5
    """
    from sdmd_cli.job.project import Projection
    from sdmd_cli.run.resources.plan import Resources
    from sdmd_cli.run.saved.metadata import InputOverrides

    console = shared.console_from(options)
    given, resources = shared.build(InputOverrides, options), shared.build(Resources, options)
    projection = Projection(given, options["output"], options["overwrite"], resources, console)
    projection.onto(options["result"])
    console.say(f"Wrote {options['output']}.")
