"""sdmd plot: a mode set as a figure, or one mode as an animation."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.output.memory import require_plot_memory
from sdmd_cli.output.plotting.fields import panels_of
from sdmd_cli.output.selection import Selection

FIGURE_FORMATS = (".png", ".pdf", ".svg", ".gif")
DEFAULT_TOP, DEFAULT_DPI, ANIMATION_DPI = 4, 200, 120
MAP_INCHES = 3.5  # the side of a typical panel
MIN_MAP_DPI, MAX_PIXELS = 50, 1_500_000  # fewer pixels would lose cells, and more cost memory
FEWEST_CYCLES = 1e-6  # a drift, or the mean of complex data, has a frequency that is not quite 0


@dataclass(frozen=True)
class PlotOptions:
    output: Path | None = None
    overwrite: bool = False
    show: tuple[str, ...] = ()
    no_summary: bool = False
    dpi: int | None = None


def plot(modes: Selection, options: PlotOptions, console: Console) -> Path:
    """Draw the figure or the animation, and return the file that it is in."""
    mode_set = modes.mode_set
    output = options.output or _default_output(mode_set.path)
    if output.suffix.lower() not in FIGURE_FORMATS:
        raise UsageError(f"{output}: the figure's name must end in {', '.join(FIGURE_FORMATS)}")
    is_animated = output.suffix.lower() == ".gif"
    dpi = options.dpi or (ANIMATION_DPI if is_animated else DEFAULT_DPI)
    if not modes.options.modes:
        mode_set = mode_set.believed(console)
        modes = replace(modes, mode_set=mode_set, numbers=mode_set.leading[: modes.options.top])
    if is_animated:
        modes = replace(modes, numbers=[_mode_to_animate(modes)])
    elif not (modes.options.modes or modes.options.top):
        modes = replace(modes, numbers=modes.numbers[:DEFAULT_TOP])
    n_pixels = min(int((MAP_INCHES * max(dpi, MIN_MAP_DPI)) ** 2), MAX_PIXELS)
    require_plot_memory(modes, len(options.show) or 1, n_pixels, dpi, is_animated, console)
    with _matplotlib_silenced(console):
        try:
            from sdmd_cli.output.plotting.drawing import is_stamped, write_animation, write_figure
            from sdmd_cli.output.plotting.summaries import summary_of
        except ImportError:
            raise SdmdError(
                "plot needs matplotlib; install the plot extra: pip install 'sdmd-cli[plot]'"
            ) from None
        is_own = options.output is None and is_stamped(output)
        with modes.claiming([output], options.overwrite or is_own):
            has_summary = not (options.no_summary or is_animated)
            summary = summary_of(mode_set, modes.numbers, console) if has_summary else []
            caveats = list(map(mode_set.caveat, modes.numbers))
            labels = map(mode_set.label, modes.numbers)
            titles = [f"{a} ({b})" if b else a for a, b in zip(labels, caveats, strict=True)]
            if any(caveats):
                console.warn("some shapes are only what the basis holds; write them with --reread")
            panels = panels_of(modes, n_pixels, console)
            if is_animated:
                sense = int(np.sign(mode_set.cycles()[modes.numbers[0]]))
                write_animation(output, titles[0], sense, panels, options.show, dpi)
            else:
                write_figure(output, summary, titles, panels, options.show, dpi)
    return output


def _default_output(result: Path) -> Path:
    """Return the result's stem plus .png, in the current directory."""
    if result.name in ("", ".."):
        result = result.resolve()
    return Path(f"{result.stem if result.is_file() else result.name.removesuffix('.sdmd')}.png")


def _mode_to_animate(modes: Selection) -> int:
    """Return the first mode with a whole period in the record, or else the first to oscillate."""
    if modes.mode_set.frequencies is None:
        raise UsageError(f"{modes.mode_set.title} have no period to animate; draw a .png")
    if modes.options.modes and len(modes.numbers) > 1:
        raise UsageError(f"a GIF shows one mode; give --modes {modes.numbers[0]}, or another")
    cycles = np.abs(modes.mode_set.cycles()[modes.numbers])
    for least in 1, FEWEST_CYCLES:
        if (cycles >= least).any():
            return modes.numbers[int(np.argmax(cycles >= least))]
    if len(modes.numbers) == 1:
        what = f"mode {modes.numbers[0]} does not oscillate"
    else:
        what = f"none of the {len(modes.numbers)} leading modes oscillates"
    raise SdmdError(
        f"{what}, so there is no period to animate; choose one that does with --modes, or draw "
        "a .png"
    )


@contextlib.contextmanager
def _matplotlib_silenced(console: Console) -> Iterator[None]:
    """Catch matplotlib's warnings. Only a missing letter concerns the user; -v shows the others."""
    log = logging.getLogger("matplotlib")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            yield
    finally:
        log.setLevel(level)
    texts = dict.fromkeys(str(each.message) for each in caught)
    if any(text.startswith("Glyph") for text in texts):  # matplotlib has no class for this one
        console.warn("the font lacks some letters of the names; set font.family in a matplotlibrc")
    for text in texts:
        console.detail(f"While drawing: {text}")
