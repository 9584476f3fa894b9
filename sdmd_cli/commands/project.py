"""sdmd project"""

from dataclasses import replace
from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import UsageError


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
    /error, the relative norm of what the modes leave out. RESULT is by default the newest *.sdmd.

    \b
      sdmd project data.sdmd -o coefficients.h5
      sdmd project data.sdmd other_case.h5 -o other.h5
    """
    from sdmd_cli.analysis.solve import open_result
    from sdmd_cli.job.project import project
    from sdmd_cli.run.resources.plan import Resources
    from sdmd_cli.run.saved.input_paths import with_inputs

    console = shared.console_from(options)
    result = open_result(options["result"], console, shared.overrides_from(options))
    metadata = result.metadata
    reading = with_inputs(metadata.settings.reading, options["inputs"])
    if options["inputs"]:
        reading = replace(reading, start=None, stop=None, times=None, accept_fill=False)
    elif reading.is_stream or len(metadata.merged) > 1:
        raise UsageError("this result is not of one stored stretch; name the INPUT to project")
    else:
        stop = metadata.number_in_archive(result.factor.n_snapshots)
        reading = replace(reading, start=metadata.position.start, stop=stop)
    overrides = shared.given(options, "datasets", "time_axis", "start", "stop", "raw", "shape")
    metadata.settings = replace(metadata.settings, **shared.given(options, "missing"))
    resources = shared.build(Resources, options)
    reading = replace(reading, **overrides, **shared.given(options, "accept_fill"))
    is_own_record = not (options["inputs"] or overrides)
    project(
        result, reading, is_own_record, options["output"], resources, options["overwrite"], console
    )
    console.say(f"Wrote {options['output']}.")
