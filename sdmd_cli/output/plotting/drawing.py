"""The figure: a summary on top, and below it the leading modes; or one mode over a period."""

import hashlib
import io
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image  # which matplotlib requires

from sdmd_cli.output.plotting.layout import EDGE, WIDTH, Axes, Block, arrange
from sdmd_cli.output.plotting.panels import Redraw, draw_line, draw_map
from sdmd_cli.output.plotting.summaries import Summary
from sdmd_cli.output.plotting.views import Line, Panel
from sdmd_cli.quoting import for_display
from sdmd_cli.storage.atomic import replacing

FRAMES, FRAME_MILLISECONDS = 32, 60
SUMMARY_HEIGHT, FOOTER_HEIGHT, ROW_HEIGHT, LONE_ROW_HEIGHT = 1.55, 0.2, 2.2, 3.6  # inches
# Height over width, below which a row of the page holds one, two or three panels.
ONE_ABREAST, TWO_ABREAST, THREE_ABREAST = 0.2, 0.7, 1.5
UNSEEN_STRETCH, TOLD_STRETCHES = 0.05, (0.1, 100)  # a factor beyond these tells the eye nothing
PNG_END_BYTES = 12  # the chunk that ends every PNG file
MAX_STAMPED_BYTES = 1 << 28  # no figure is this large
STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.labelpad": 2,
    "pdf.fonttype": 42,
    "svg.hashsalt": "sdmd",
    # Whatever a matplotlibrc says, users' names stay text and the layout stays as it is.
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


def write_figure(
    path: Path,
    summary: Summary,
    titles: list[str],
    panels: Sequence[Panel],
    parts: Sequence[str],
    dpi: int,
) -> None:
    """Write the summary and the modes. Without `parts`, maps show the real part and lines both."""
    with matplotlib.rc_context(STYLE):
        figure, blocks = _new_figure(), []
        if summary:
            row = [_new_axes(figure) for _ in summary]
            for axes, (_, draw) in zip(row, summary, strict=True):
                draw(axes)
            blocks.append(Block(row, [width for width, _ in summary], SUMMARY_HEIGHT))
        blocks.append(_draw_modes(figure, titles, panels, parts, False)[0])
        _arrange_with_footer(figure, blocks, panels, False)
        image, kind = io.BytesIO(), path.suffix[1:].lower()
        figure.savefig(image, format=kind, dpi=dpi)
    with replacing(path) as temporary:
        data = image.getvalue()
        temporary.write_bytes(_with_stamp(data, path.name) if kind == "png" else data)


def write_animation(
    path: Path, title: str, sense: int, panels: Sequence[Panel], parts: Sequence[str], dpi: int
) -> None:
    """Write a GIF of one mode times exp(2πi t/T), without growth. `sense` is the sign of T."""
    with matplotlib.rc_context(STYLE):
        figure = _new_figure()
        block, redraws = _draw_modes(figure, [title], panels, parts or ["real"], True)
        _arrange_with_footer(figure, [block], panels, True)
        clock = figure.text(EDGE, EDGE, "", va="bottom", transform=figure.dpi_scale_trans)
        figure.set_dpi(dpi)

        def frames() -> Iterator[Image.Image]:
            for share in np.arange(FRAMES) / FRAMES:
                for redraw in redraws:
                    redraw(np.exp(2j * np.pi * sense * share))
                clock.set_text(f"t = {share:.2f} periods, without growth or decay")
                figure.canvas.draw()
                yield Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")

        # One palette, so that a colour means the same throughout. The colour bars hold them all.
        images = frames()
        first = next(images)
        palette = first.quantize(256, Image.Quantize.MAXCOVERAGE)
        rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in images)
        first = first.quantize(palette=palette, dither=Image.Dither.NONE)
        with replacing(path) as temporary:
            timing = {"duration": FRAME_MILLISECONDS, "loop": 0, "optimize": False}
            first.save(temporary, "GIF", save_all=True, append_images=rest, **timing)


def is_stamped(path: Path) -> bool:
    """Tell whether a PNG file is just as sdmd wrote it under this name, and no edited copy."""
    try:
        if not path.is_file() or path.stat().st_size > MAX_STAMPED_BYTES:
            return False
        data = path.read_bytes()
    except OSError:
        return False
    body = data[: -len(_with_stamp(b"", "")) - PNG_END_BYTES]
    return _with_stamp(body + data[-PNG_END_BYTES:], path.name) == data


def _with_stamp(png: bytes, name: str) -> bytes:
    """Return the PNG with a text chunk that holds a digest of the image and of the file's name."""
    body, end = png[:-PNG_END_BYTES], png[-PNG_END_BYTES:]
    text = b"sdmd\0" + hashlib.sha256(os.fsencode(name) + body).hexdigest().encode()
    chunk = struct.pack(">I", len(text)) + b"tEXt" + text
    return body + chunk + struct.pack(">I", zlib.crc32(b"tEXt" + text)) + end


def _new_figure() -> Any:
    figure = Figure(figsize=(WIDTH, WIDTH), dpi=100)
    FigureCanvasAgg(figure)
    return figure


def _new_axes(figure: Any) -> Axes:
    return figure.add_axes((0.3, 0.3, 0.3, 0.2))


def _draw_modes(
    figure: Any, titles: list[str], panels: Sequence[Panel], parts: Sequence[str], is_animated: bool
) -> tuple[Block, list[Redraw]]:
    """Draw each panel of each mode. Return the axes, and what redraws each at another phase."""
    cells = [(panel, own) for panel in panels for own in _parts_by_axes(panel, parts)]
    n_columns = _count_columns(len(cells), len(titles), max(panel.view.aspect for panel in panels))
    all_axes, views, redraws = [], [], []
    for row, title in enumerate(titles):
        for panel, own in cells:
            axes, view = _new_axes(figure), panel.view
            axes.set_title(for_display(f"{title}: {panel.title}"), parse_math=False)
            if isinstance(view, Line):
                redraws.append(draw_line(axes, view, panel.values[row], own, is_animated))
            else:
                redraws.append(draw_map(axes, view, panel.values[row], own[0], is_animated))
            all_axes.append(axes)
            views.append(view)
    for at, (axes, view) in enumerate(zip(all_axes, views, strict=True)):
        # A label that the neighbour below or to the left has too is said once.
        below = views[at + n_columns : at + n_columns + 1]
        if not below or below[0].labels[0] != view.labels[0]:
            axes.set_xlabel(for_display(view.labels[0]), parse_math=False)
        if view.labels[1:] and (at % n_columns == 0 or views[at - 1].labels != view.labels):
            axes.set_ylabel(for_display(view.labels[1]), parse_math=False)
    height = LONE_ROW_HEIGHT if len(all_axes) <= n_columns else ROW_HEIGHT
    return Block(all_axes, [1] * n_columns, height, [view.aspect for view in views]), redraws


def _parts_by_axes(panel: Panel, parts: Sequence[str]) -> list[list[str]]:
    """Group the parts to show by their axes: a line's real and imaginary part share theirs."""
    if not isinstance(panel.view, Line):
        return [[part] for part in parts or ["real"]]
    together = [part for part in ("real", "imag") if part in parts or not parts]
    alone = [[part] for part in parts if part not in together]
    return [together, *alone] if together else alone


def _count_columns(per_mode: int, n_modes: int, aspect: float) -> int:
    """Return how many panels go in a row. A mode with several panels fills whole rows."""
    most = 1 if aspect < ONE_ABREAST else 3 if aspect < THREE_ABREAST else 4
    if per_mode > 1:
        return max(n for n in range(1, most + 1) if per_mode % n == 0)
    return min(n_modes, 2 if most == 3 and (aspect < TWO_ABREAST or n_modes == 4) else most)


def _arrange_with_footer(
    figure: Any, blocks: list[Block], panels: Sequence[Panel], has_clock: bool
) -> None:
    """Lay out the axes, and put below them the legend and any remark on their scale."""
    lines = max((axes.get_lines() for axes in blocks[-1].axes), key=len)
    least, most = TOLD_STRETCHES
    remarks = {
        f"Vertical scale ×{stretch:.2g}." if least < stretch < most else "Not to scale."
        for stretch in (panel.view.stretch for panel in panels)
        if abs(stretch - 1) > UNSEEN_STRETCH
    }
    arrange(figure, blocks, FOOTER_HEIGHT if has_clock or remarks or len(lines) > 1 else 0)
    if len(lines) > 1:
        place = "lower right" if has_clock else "lower center"
        figure.legend(handles=lines, loc=place, ncols=2, frameon=False, borderaxespad=0)
    if remarks:
        corner = {"ha": "right", "va": "bottom", "transform": figure.dpi_scale_trans}
        figure.text(WIDTH - EDGE, EDGE, " ".join(sorted(remarks)), fontsize=7, **corner)
