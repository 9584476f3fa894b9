"""sdmd plot: a result as a figure, or a mode as an animation."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sdmd_cli.analysis.mode_sets import ModeSet
from sdmd_cli.analysis.result import StoredResult
from sdmd_cli.analysis.tones import tones_in
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.spod import line_amplitudes
from sdmd_cli.errors import HistoryError, ReadError, SdmdError, UsageError
from sdmd_cli.output.memory import require_plot_memory
from sdmd_cli.output.plotting.fields import panels_of
from sdmd_cli.output.plotting.stamp import is_stamped
from sdmd_cli.output.plotting.summaries import DmdSummary, SpodSummary
from sdmd_cli.units import TimeUnit

FIGURE_FORMATS = (".png", ".pdf", ".svg", ".gif")
DEFAULT_TOP, DEFAULT_DPI, ANIMATION_DPI = 4, 200, 120
MAP_INCHES, MAX_PIXELS = 3.5, 1_500_000  # the side of a typical panel; and the most for any


@dataclass(frozen=True)
class Request:
    """The command's options."""

    result: Path | None
    output: Path | None
    overwrite: bool
    modes: tuple[int, ...] | None
    top: int | None
    show: tuple[str, ...]
    no_summary: bool
    dpi: int | None


def plot(modes: ModeSet, request: Request, console: Console) -> Path:
    """Returns the file that it wrote."""
    output = request.output or _default_name(modes, request.result)
    if output.suffix.lower() not in FIGURE_FORMATS:
        raise UsageError(f"{output}: the figure's name must end in {', '.join(FIGURE_FORMATS)}")
    is_animated = output.suffix.lower() == ".gif"
    dpi = request.dpi or (ANIMATION_DPI if is_animated else DEFAULT_DPI)
    if is_animated:
        modes = replace(modes, numbers=[_mode_to_animate(modes, request)])
    elif not (request.modes or request.top):
        modes = replace(modes, numbers=modes.numbers[:DEFAULT_TOP])
    n_pixels = min(int((MAP_INCHES * max(dpi, 50)) ** 2), MAX_PIXELS)
    require_plot_memory(modes, len(request.show) or 1, n_pixels, dpi, is_animated, console)
    with _libraries_silenced(console):
        try:
            from sdmd_cli.output.plotting.drawing import write_animation, write_figure
        except ImportError:
            raise SdmdError(
                "plot needs matplotlib; install the plot extra: pip install 'sdmd-cli[plot]'"
            ) from None
        is_own = request.output is None and is_stamped(output)
        with modes.claiming([output], request.overwrite or is_own):
            with_summary = not (request.no_summary or is_animated)
            summary, numbers = _summary(modes, with_summary, console), modes.numbers
            panels = panels_of(modes, n_pixels, console)
            if is_animated:
                sense = 1 if modes.frequencies[numbers[0]] > 0 else -1
                write_animation(output, summary.title(numbers[0]), sense, panels, request.show, dpi)
            else:
                write_figure(output, summary, numbers, panels, request.show, with_summary, dpi)
    return output


def _default_name(modes: ModeSet, result: Path | None) -> Path:
    if result is None:
        holder = modes.holder
        assert isinstance(holder, StoredResult)
        result = holder.name if holder.name.is_dir() else Path(holder.metadata.output)
    elif result.name in ("modes.h5", "checkpoint.h5") and isinstance(modes.holder, StoredResult):
        result = result.parent
    if result.name in ("", ".."):
        result = result.resolve()
    return Path(f"{result.stem if result.is_file() else result.name.removesuffix('.sdmd')}.png")


def _mode_to_animate(modes: ModeSet, request: Request) -> int:
    if request.modes and len(modes.numbers) > 1:
        raise UsageError(f"a GIF shows one mode; give --modes {modes.numbers[0]}, or another")
    frequencies = np.abs(modes.frequencies[modes.numbers])
    if isinstance(holder := modes.holder, StoredResult):
        cycles = frequencies * (holder.metadata.dt or 1.0) * holder.solution.n_pairs
    else:
        cycles = np.sign(frequencies)  # a segment holds a whole number
    # A drift, or the mean of complex data, has a frequency that is not quite 0.
    for least in 1, 1e-6:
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


def _summary(modes: ModeSet, is_drawn: bool, console: Console) -> DmdSummary | SpodSummary:
    holder = modes.holder
    if not isinstance(holder, StoredResult):
        return SpodSummary(holder, TimeUnit(holder.time_unit))
    spectrum = holder.spectrum
    unit = holder.metadata.units.for_periods(1 / each for each in spectrum.frequency if each)
    behind = _record_behind(holder, console) if is_drawn else (None, np.zeros((0, 2)))
    return DmdSummary(holder.solution, spectrum, unit, *behind)


def _record_behind(
    result: StoredResult, console: Console
) -> tuple[tuple[Array, Array] | None, Array]:
    """The record's power spectrum, and its tones' frequencies and amplitudes, if it has them."""
    power, tones = None, np.zeros((0, 2))
    try:
        found = tones_in(result, result.solution)
        tones = np.array([(row["frequency"], row["amplitude"]) for row in found.rows]).reshape(
            -1, 2
        )
        if not result.metadata.has_uneven_times:
            power = line_amplitudes(found.history, result.metadata.dt or 1.0)
    except ReadError:
        raise
    except SdmdError as error:
        if isinstance(error, HistoryError) and result.log:
            console.note(f"the figure leaves out the record's spectrum and tones: {error}")
    result.surveys.clear()  # the panels need the memory
    return power, tones


@contextlib.contextmanager
def _libraries_silenced(console: Console) -> Iterator[None]:
    """Of matplotlib's warnings only a missing letter concerns the user; -v shows the others."""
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
    if any(text.startswith("Glyph") for text in texts):
        console.warn("the font lacks some letters of the names; set font.family in a matplotlibrc")
    for text in texts:
        console.detail(f"While drawing: {text}")
