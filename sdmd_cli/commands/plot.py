"""sdmd plot"""

from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.errors import retried_if_stale

PARTS = ("real", "imag", "magnitude", "phase")

points = shared.general(
    "--points",
    type=shared.LOCATION,
    metavar="FILE[:DATASET]",
    help="Where the values lie: a row of x, y or of x, y, z for each point.",
)


def _parse_parts(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    """Return the distinct parts of a mode that the --show options name."""
    words = [word.strip().lower() for text in texts for word in text.split(",")]
    for word in words:
        if word not in PARTS:
            raise click.BadParameter(f"{word!r}: give one or more of {', '.join(PARTS)}")
    return tuple(dict.fromkeys(words))


@click.command("plot", cls=shared.SectionedCommand)
@shared.result
@shared.general(
    "-o",
    "--output",
    type=shared.PATH,
    metavar="FILE.png|pdf|svg|gif",
    help="File to write. [default: RESULT's stem plus .png]",
)
@shared.overwrite
@shared.general("--top", **shared.count(1), help="Show the N leading modes. [default: 4]")
@shared.modes
@shared.general(
    "--show",
    multiple=True,
    callback=_parse_parts,
    metavar="|".join(PARTS),
    shell_complete=lambda context, option, start: [p for p in PARTS if p.startswith(start)],
    help="What to draw of a mode. Repeat it, or join several with commas. [default: real]",
)
@shared.general("--no-summary", is_flag=True, help="Only the modes, without the top panels.")
@points
@shared.grid_shape
@shared.general(
    "--dpi",
    type=click.IntRange(20, 1200),
    metavar="N",
    help="Resolution. [default: 200, and 120 for a GIF]",
)
@shared.messages
@shared.memory
@retried_if_stale
def command(**options: Any) -> None:
    """Draw eigenvalues, spectrum, singular values and modes.

    Writes PNG, PDF or SVG, by the file's name, and needs no display. A GIF shows one mode over a
    period, by default the leading one that oscillates. RESULT is by default the newest *.sdmd
    here, and can be a file of sdmd pod, spod or tones. For another rank or method, first run sdmd
    resume RESULT --rank R.

    \b
      sdmd plot
      sdmd plot data.sdmd -o figure.pdf --modes 1,3 --no-summary
      sdmd plot U.sdmd --points points.npy --show magnitude,phase
      sdmd plot --modes 1 -o shedding.gif
      sdmd plot pod.h5
    """
    from sdmd_cli.job.plot import PlotOptions, plot
    from sdmd_cli.output.selection import ModeOptions, select_modes

    console = shared.console_from(options)
    modes = select_modes(shared.build(ModeOptions, options), console)
    console.say(f"Wrote {plot(modes, shared.build(PlotOptions, options), console)}.")
