"""Placing axes in rows, each in its true shape, and making the figure as high as they need.

Matplotlib's layouts fit axes into a given height; with fixed shapes they clip or give up.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array

Axes = Any

# All in inches.
WIDTH = 7.2  # two journal columns
EDGE, GAP, LEAST_WIDTH = 0.05, 0.12, 0.3
USUAL_MARGINS, MAX_ATTEMPTS = (0.4, 0.45, 0.3), 5
TALL_BAR, BAR_LABEL_AT = 1.1, 3.8  # the latter in widths of the bar
Boxes = dict[Axes, tuple[float, float, float, float]]  # left, top, width and height


@dataclass(frozen=True)
class Block:
    """Axes in rows, whose columns line up."""

    axes: Sequence[Axes]
    shares: Sequence[float]  # of the columns in the width
    height: float  # the most that axes may have
    aspects: Sequence[float] | None = None  # height over width; without them, all are that high


def arrange(figure: Any, blocks: Sequence[Block], footer: float) -> None:
    """Place the axes and set the figure's height, leaving `footer` inches free below.

    Tick labels change with the axes' size, so the margins are guessed, then measured, and then
    widened until the labels fit.
    """
    titles = {axes: axes.get_title("left") for block in blocks for axes in block.axes}
    margins = dict.fromkeys(titles, np.array(USUAL_MARGINS))
    for attempt in range(MAX_ATTEMPTS):
        if attempt:
            needed = {axes: _measure_margins(axes) for axes in titles}
            if attempt > 1 and all((needed[a] <= margins[a] + EDGE / 2).all() for a in titles):
                return
            margins = {a: np.maximum(needed[a], margins[a] * (attempt > 1)) for a in titles}
        boxes: Boxes = {}
        top = EDGE
        for block in blocks:
            placed, top = _place_block(
                block, titles, np.array([margins[a] for a in block.axes]), top
            )
            boxes |= placed
        height = top - GAP + EDGE + footer
        figure.set_size_inches(WIDTH, height)
        for axes, (x, y, w, h) in boxes.items():
            axes.set_position([x / WIDTH, 1 - (y + h) / height, w / WIDTH, h / height])
            for bar in axes.child_axes if h >= TALL_BAR else ():
                bar.yaxis.set_label_coords(BAR_LABEL_AT, 0.5)  # between the ticks at its ends


def _place_block(
    block: Block, titles: dict[Axes, str], margins: Array, top: float
) -> tuple[Boxes, float]:
    """Return the boxes of a block's axes from `top` down, and where the next block begins."""
    n_columns, count = len(block.shares), len(block.axes)
    columns, rows = np.arange(count) % n_columns, np.arange(count) // n_columns
    left, right = (
        np.array([margins[columns == c, i].max() for c in range(n_columns)]) for i in (0, 1)
    )
    free = WIDTH - 2 * EDGE - GAP * (n_columns - 1) - left.sum() - right.sum()
    room = np.maximum(free * np.array(block.shares) / sum(block.shares), LEAST_WIDTH)
    starts = EDGE + left + np.cumsum([0, *(left + room + right + GAP)[:-1]])
    widths, heights = room[columns], np.full(count, block.height)
    if block.aspects is not None:
        widths = np.minimum(widths, block.height / np.array(block.aspects))
        heights = widths * block.aspects
    spare = (room[columns] - widths) / 2
    above = np.zeros(count)
    for at, axes in enumerate(block.axes):
        reach = room[columns[at]] - spare[at] + right[columns[at]]
        above[at] = _set_title(axes, titles[axes], reach)
    boxes = {}
    for row in range(rows[-1] + 1):
        own = np.flatnonzero(rows == row).tolist()
        top += above[own].max()
        for at in own:
            boxes[block.axes[at]] = starts[columns[at]] + spare[at], top, widths[at], heights[at]
        top += (heights + margins[:, 2])[own].max() + GAP
    return boxes, top


def _measure_margins(axes: Axes) -> Array:
    """Return the inches that labels and the colour bar take to the left, right and below."""
    # Of the title, this counts only the height.
    box, tight = axes.get_window_extent(), axes.get_tightbbox(for_layout_only=True)
    sides = [box.x0 - tight.x0, tight.x1 - box.x1, box.y0 - tight.y0]
    return np.asarray(np.array(sides) / axes.figure.dpi)


def _set_title(axes: Axes, title: str, width: float) -> float:
    """Set a title, broken to fit `width` after commas or colons if it can; return its height."""
    dpi, lift = axes.figure.dpi, 14 if axes.yaxis.get_offset_text().get_text() else 7
    text = axes.set_title(title, loc="left", parse_math=False, y=1, pad=lift)

    def fits(line: str) -> bool:
        text.set_text(line)
        return bool(text.get_window_extent().width <= width * dpi)

    lines: list[str] = []
    for clause in re.split(r"(?<=[:,]) ", title):
        for piece in [clause] if fits(clause) else clause.split(" "):
            if lines and fits(f"{lines[-1]} {piece}"):
                lines[-1] += f" {piece}"
            else:
                lines.append(piece)
    text.set_text("\n".join(lines))
    return float(text.get_window_extent().height / dpi + lift / 72)
