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
@shared.history
@shared.memory
@shared.basis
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
    from sdmd_cli.run.resources.plan import Resources
    from sdmd_cli.run.saved.directory import paths_in

    console, paths = shared.console_from(options), paths_in(options["output"])
    result = merge(
        options["results"],
        paths,
        options["max_rank"],
        shared.overrides_from(options),
        shared.build(Resources, options),
        options["overwrite"],
        console,
    )
    print_result(result, options, console)
    console.say(f"Results are in {paths.directory}.")
