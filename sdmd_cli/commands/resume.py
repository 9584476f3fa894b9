"""sdmd resume"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.commands.session import carry_out

if TYPE_CHECKING:
    from sdmd_cli.analysis.result import Result
    from sdmd_cli.job.run import Job
    from sdmd_cli.run.saved.directory import ResultPaths
    from sdmd_cli.run.saved.metadata import RunMetadata


@click.command("resume", cls=shared.SectionedCommand)
@click.argument("origin", type=shared.PATH, required=False, metavar="[CHECKPOINT]")
@click.argument("inputs", nargs=-1, type=shared.LOCATION, metavar="[INPUT...]")
@shared.general(
    "-o", "--output", type=shared.PATH, metavar="DIR", help="Result directory. [default: the run's]"
)
@shared.overwrite
@shared.messages
@shared.dataset
@shared.time_axis
@shared.dt
@shared.times
@shared.stop
@shared.skip_gaps
@shared.accept_fill
@shared.raw
@shared.missing
@shared.solving
@shared.printing
@shared.job
def command(**options: Any) -> None:
    """Go on from a checkpoint, or take in snapshots added since.

    CHECKPOINT is a result directory or a checkpoint file, by default the newest *.sdmd here.
    Options left out are the run's. INPUT is the archive's new path, or - for a stream that starts
    with the next snapshot. On a finished run, solving options rewrite the results without
    another pass.

    \b
      sdmd resume data.sdmd
      sdmd resume data.sdmd /new/place/data.h5
      sdmd resume data.sdmd --rank 10 --method tls
    """

    if str(options["origin"]) == "-":
        options.update(origin=None, inputs=("-", *options["inputs"]))

    def work(job: "Job") -> tuple["Result | None", "ResultPaths"]:
        from sdmd_cli.run.saved.locating import find_checkpoint, newest_result, paths_to_resume

        collective = job.comm.collective
        named = options["origin"] or collective(lambda: newest_result(job.console))
        origin = collective(lambda: find_checkpoint(named, job.console))
        paths = collective(
            lambda: paths_to_resume(named, origin, options["output"], options["checkpoint"])
        )
        result = job.resume(
            origin,
            paths,
            shared.overrides_from(options),
            lambda metadata: _apply(options, metadata),
            has_inputs=bool(options["inputs"]),
            overwrite=options["overwrite"],
        )
        return result, paths

    carry_out(options, work)


def _apply(options: shared.Options, metadata: "RunMetadata") -> None:
    from sdmd_cli.run.saved.input_paths import with_inputs

    reading = with_inputs(metadata.settings.reading, options["inputs"])
    names = "datasets", "time_axis", "times", "stop", "skip_gaps", "accept_fill", "raw", "shape"
    reading = replace(reading, **shared.given(options, *names))
    metadata.settings = replace(
        metadata.settings, reading=reading, **shared.given(options, "missing")
    )
