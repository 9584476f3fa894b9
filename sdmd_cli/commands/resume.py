"""sdmd resume"""

from typing import TYPE_CHECKING, Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.commands.session import carry_out_job
from sdmd_cli.console import Console

if TYPE_CHECKING:
    from sdmd_cli.analysis.result import Result
    from sdmd_cli.job.run import Job
    from sdmd_cli.run.saved.directory import ResultPaths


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

    def find_paths(console: Console) -> "ResultPaths":
        from sdmd_cli.run.saved.locating import find_checkpoint, newest_result, paths_to_resume

        named = options["origin"] or newest_result(console)
        options["origin"] = origin = find_checkpoint(named, console)
        return paths_to_resume(named, origin, options["output"], options["checkpoint"])

    def work(job: "Job") -> "Result | None":
        from sdmd_cli.job.resume import resume
        from sdmd_cli.run.saved.metadata import InputOverrides

        return resume(job, options["origin"], shared.build(InputOverrides, options))

    carry_out_job(options, find_paths, work)
