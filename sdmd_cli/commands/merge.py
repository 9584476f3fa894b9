"""sdmd merge"""

from typing import Any

import click

from sdmd_cli.commands import options as shared


@click.command("merge", cls=shared.SectionedCommand)
@click.argument("results", nargs=-1, required=True, type=shared.PATH, metavar="RESULT...")
@shared.general(
    "-o", "--output", type=shared.PATH, required=True, metavar="DIR", help="Directory to write."
)
@shared.overwrite
@shared.general("--max-rank", type=shared.MAX_RANK, help="[default: the largest among the runs]")
@shared.messages
@shared.dt
@shared.solving
@shared.printing
def command(**options: Any) -> None:
    """Combine runs over different stretches of time.

    The runs may come in any order. Adjacent stretches of one archive get the pairs across their
    joins; runs over different archives count as separate trajectories.

    \b
      sdmd run data.h5 --stop 5000 -o part0.sdmd
      sdmd run data.h5 --start 5000 -o part1.sdmd
      sdmd merge part*.sdmd -o whole.sdmd
    """
    from sdmd_cli.commands.printing import print_result
    from sdmd_cli.job.merge import merge
    from sdmd_cli.job.saved.directory import place_in

    report, place = shared.report_from(options), place_in(options["output"])
    solving = shared.solving_changes(options)
    result = merge(
        options["results"], place, options["max_rank"], solving, options["overwrite"], report
    )
    print_result(result, options, report)
    report.say(f"Results are in {place.directory}.")
