"""Polygons as pixels, each a weighted sum of a few of a field's values.

A mesh is scanned once, a batch at a time; after that a picture costs the same whatever its size.
Values are interpolated and not colours, so a phase is right too. Polygons may be concave.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdmd_cli.core.arrays import Array

MAX_CROSSINGS = 1 << 17  # of edges with rows of pixels, at once


@dataclass(frozen=True)
class Edges:
    """All edges of some polygons, in any order."""

    polygon: Array  # (m,)
    ends: Array  # (m, 2, 3): across, up, and towards the viewer
    sources: Array  # (m, 2, k): the values that make up the one at each end
    weights: Array  # (m, 2, k)

    @classmethod
    def around(cls, corners: Array, sources: Array) -> Self:
        """Return the edges of polygons with c corners: (n, c, 3) positions and (n, c) sources."""
        n, c = sources.shape
        ring = np.stack([np.arange(c), np.roll(np.arange(c), -1)], axis=1)
        ends, at_ends = corners[:, ring].reshape(-1, 2, 3), sources[:, ring].reshape(-1, 2, 1)
        return cls(np.arange(n).repeat(c), ends, at_ends, np.ones(at_ends.shape))

    def upwards(self) -> Self:
        """Turn each edge upwards, so that neighbours round alike and leave no pixel between."""
        order = np.argsort(self.ends[..., 1], axis=1)[..., None]
        at_ends = self.ends, self.sources, self.weights
        return type(self)(self.polygon, *(np.take_along_axis(a, order, axis=1) for a in at_ends))

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(*(each[chosen] for each in vars(self).values()))


class Raster:
    """An image to paint polygons on. Row 0 is the lowest; of overlaps, the nearest shows."""

    def __init__(self, low: Array, high: Array, shape: tuple[int, int]) -> None:
        self.low, self.high, self.shape = low, high, shape
        self._depth = np.full(shape[0] * shape[1], -np.inf)
        self._sources = np.zeros((len(self._depth), 0), np.int64)
        self._weights = np.zeros((len(self._depth), 0))

    def pixel_after(self, positions: Array, axis: int) -> Array:
        """Return the first column (axis 0) or row (1) whose centre is not before each position."""
        count = self.shape[1 - axis]
        scaled = (positions - self.low[axis]) * (count / (self.high[axis] - self.low[axis]))
        return np.asarray(np.clip(np.ceil(scaled - 0.5), 0, count).astype(np.int32))

    def paint(self, edges: Edges) -> None:
        """Paint the polygons that have these edges."""
        rows = np.sort(self.pixel_after(edges.ends[..., 1], 1), axis=1)
        counts = rows[:, 1] - rows[:, 0]
        if not counts.any():
            return
        if counts.sum() > MAX_CROSSINGS and np.ptp(edges.polygon):
            is_early = edges.polygon <= (edges.polygon.min() + edges.polygon.max()) // 2
            self.paint(edges[is_early])
            self.paint(edges[~is_early])
            return
        edge, row = _expand_runs(rows[:, 0], counts)
        self._fill(edges.upwards()[edge], row)

    def finished(self) -> tuple[Array, "Pixels"]:
        """Return the field's points that the picture needs, and how it is made from those."""
        inside = np.isfinite(self._depth)
        sources, weights = self._sources[inside], self._weights[inside]
        is_needed = np.zeros(sources.max(initial=0) + 1, bool)
        is_needed[sources] = True
        numbers = (np.cumsum(is_needed) - 1).astype(np.int32)
        return np.flatnonzero(is_needed), Pixels(
            inside.reshape(self.shape), numbers[sources], weights
        )

    def _centres(self, pixels: Array, axis: int) -> Array:
        """Return the positions of the centres of these columns (axis 0) or rows (1)."""
        size = (self.high[axis] - self.low[axis]) / self.shape[1 - axis]
        return np.asarray(self.low[axis] + (pixels + 0.5) * size)

    def _fill(self, crossing: Edges, row: Array) -> None:
        """Paint along rows from a polygon's first crossing to its second, its third to fourth, …"""
        start, end = crossing.ends[:, 0], crossing.ends[:, 1]
        along = _end_weights(self._centres(row, 1), start[:, 1], end[:, 1])
        x, _, depth = (start + along[:, 1] * (end - start)).T
        group = crossing.polygon * np.int64(self.shape[0]) + row
        order = np.lexsort((x, group))
        group = group[order]
        is_even = (np.arange(len(group)) - np.searchsorted(group, group)) % 2 == 0
        opening = np.flatnonzero(is_even[:-1] & (group[:-1] == group[1:]))
        spans = np.stack([order[opening], order[opening + 1]], axis=1)
        columns = self.pixel_after(x[spans], 0)
        weights = (crossing.weights * along).reshape(len(row), -1)
        sources = crossing.sources.reshape(len(row), -1)
        if not self._sources.size:
            self._sources = np.zeros((len(self._depth), 2 * sources.shape[1]), np.int64)
            self._weights = np.zeros(self._sources.shape)
        counts = columns[:, 1] - columns[:, 0]
        for batch in np.array_split(np.arange(len(spans)), counts.sum() // MAX_CROSSINGS + 1):
            span, column = _expand_runs(columns[batch, 0], counts[batch])
            sides = spans[batch[span]]
            across = _end_weights(self._centres(column, 0), *x[sides].T)
            pixel = row[sides[:, 0]] * self.shape[1] + column
            near = (depth[sides] * across[..., 0]).sum(axis=1)
            np.maximum.at(self._depth, pixel, near)
            shown = np.flatnonzero(near == self._depth[pixel])
            shown = shown[np.unique(pixel[shown], return_index=True)[1]]
            width = self._sources.shape[1]
            self._sources[pixel[shown]] = sources[sides[shown]].reshape(-1, width)
            self._weights[pixel[shown]] = (weights[sides[shown]] * across[shown]).reshape(-1, width)


@dataclass(frozen=True)
class Pixels:
    """A finished raster."""

    inside: Array  # (rows, columns): whether a polygon covers the pixel
    sources: Array  # a row for each pixel inside
    weights: Array

    def image(self, values: Array) -> Array:
        """Return the picture of values: NaN outside, and where masked ones have most weight."""
        is_known = np.isfinite(values)
        values = np.where(is_known, values, 0)
        total, known = np.zeros(len(self.sources), values.dtype), np.zeros(len(self.sources))
        for sources, weights in zip(self.sources.T, self.weights.T, strict=True):
            total += weights * values[sources]
            known += weights * is_known[sources]
        nothing = complex(np.nan, np.nan) if values.dtype.kind == "c" else np.nan
        image = np.full(self.inside.shape, nothing)
        image[self.inside] = np.where(known > 0.5, total / np.maximum(known, 0.5), nothing)
        return image


def _expand_runs(firsts: Array, counts: Array) -> tuple[Array, Array]:
    """List runs of consecutive numbers end to end; return each entry's run and its number."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) + (firsts - (np.cumsum(counts) - counts))[run]


def _end_weights(position: Array, start: Array, end: Array) -> Array:
    """Return the weights of two ends that interpolate at each position, in the shape (n, 2, 1)."""
    share = np.clip((position - start) / (end - start), 0, 1)
    return np.stack([1 - share, share], axis=1)[..., None]
