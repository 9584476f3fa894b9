"""sdmd reconstruct"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import UsageError, retried_if_stale


@click.command("reconstruct", cls=shared.SectionedCommand)
@shared.result
@shared.output_file("FILE.h5|FILE.nc")
@shared.general("--start", **shared.count(0), help="First snapshot; the run's first is 0.")
@shared.general("--stop", **shared.count(0), help="Snapshot before which to end.")
@shared.general(
    "--forecast", **shared.count(1), help="Instead, the N steps after the last snapshot."
)
@shared.general(
    "--from",
    "origin",
    multiple=True,
    metavar="FILE[:DATASET]",
    help="Start from this state; with --delays D, from D + 1 snapshots.",
)
@shared.general("--forcing", metavar="FILE[:DATASET]", help="The inputs during a forecast.")
@shared.general("--substeps", **shared.count(1), help="States for each step. [default: 1]")
@shared.modes
@shared.messages
@shared.dt
@shared.solving
@shared.memory
@retried_if_stale
def command(**options: Any) -> None:
    """Rebuild snapshots from the modes, or forecast.

    Writes each field, and /time, and says how far that is from the record. With --modes, a mode's
    conjugate partner comes along. Solving options apply to this output only.

    \b
      sdmd reconstruct data.sdmd -o filtered.h5 --modes 0,1,3
      sdmd reconstruct data.sdmd -o smooth.h5 --amplitudes optimal --substeps 4
      sdmd reconstruct data.sdmd -o future.h5 --forecast 100 --from state.npy
    """
    from sdmd_cli.analysis.opening import open_result
    from sdmd_cli.job.reconstruct import Request, reconstruct

    if options["forecast"] and shared.given(options, "start", "stop"):
        raise UsageError("--forecast starts after the last snapshot; drop --start and --stop")
    console, request = shared.console_from(options), shared.build(Request, options)
    result = open_result(options["result"], console, shared.overrides_from(options))
    reconstruct(result, request, options["output"], options["overwrite"], console)
    console.say(f"Wrote {options['output']}.")
