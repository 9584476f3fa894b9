"""The tree of grids, sorted into time and space: for each field, a series for each block."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.formats.xdmf.document import Document
from sdmd_cli.sources.formats.xdmf.items import Items
from sdmd_cli.sources.formats.xdmf.vocabulary import keyword, require_understood


@dataclass(frozen=True, slots=True)
class Piece:
    """One field on one block at one step."""

    grid: Element
    attribute: Element
    time: Any = None  # a number, in the type in which it is stored


Series = list[Piece]
Blocks = list[Series]
_TIME_TOLERANCE = 1e-4  # relative; a time that is written twice may be rounded once
_PARTS = "they are parts of space, and are not joined in time"


def _is_temporal(grid: Element) -> bool:
    return keyword(grid, "CollectionType") == "temporal"


class Grids:
    """A document's tree of grids, read once. A field's faults show only if it is chosen."""

    def __init__(self, document: Document, items: Items, alone: bool) -> None:
        self._document, self._items, self._alone = document, items, alone
        self._inner: dict[Element, list[Element]] = {}
        self._attributes: dict[Element, list[Element]] = {}
        self._has_collection = False
        self._names: dict[bool, dict[str, None]] = {False: {}, True: {}}
        self.notes: list[Note] = []
        self._index_grids(document.root, False, 0)

    def names(self) -> list[str]:
        """Return the fields' names. Beside a temporal collection, other grids hold no fields."""
        return list(self._names[self._has_collection])

    def has_steps(self) -> bool:
        """Return whether the file holds a time series, and not only one step."""
        root = self._document.root
        return self._has_collection or any(
            len(series) > 1
            for name in self.names()
            for series in self._collect_blocks(root, name, False)
        )

    def blocks(self, name: str) -> Blocks:
        """Return a field's series of steps on each block. Raise unless all have the same times."""
        blocks = self._collect_blocks(self._document.root, name, False)
        times = [[piece.time for piece in series] for series in blocks]
        known = [{time for time in step if time is not None} for step in zip(*times, strict=False)]
        if len(set(map(len, times))) > 1 or any(len(step) > 1 for step in known):
            raise self._refusal(
                f"{name!r} on several grids that are not stored at the same times; {_PARTS}. "
                "Give each block an XDMF file of its own, or remove the steps that some lack"
            )
        shared = [next(iter(step), None) for step in known]
        return [[replace(p, time=t) for p, t in zip(s, shared, strict=True)] for s in blocks]

    def _index_grids(self, grid: Element, in_collection: bool, depth: int) -> None:
        """Note the inner grids and the attributes of this grid, and of all below it."""
        document = self._document
        document.budget.spend(1 + len(grid), depth)
        in_collection |= _is_temporal(grid)
        self._has_collection |= in_collection
        inner = document.find(grid, "Domain") + document.find(grid, "Grid")
        is_subset = keyword(grid, "GridType", "Type") == "subset"
        self._inner[grid] = inner = [] if is_subset else inner
        if inner or grid.tag != "Grid" or _is_temporal(grid):
            require_understood(document, grid)
        holds_fields = grid.tag == "Grid" and not inner
        self._attributes[grid] = document.find(grid, "Attribute") if holds_fields else []
        self._names[in_collection].update(dict.fromkeys(map(field_name, self._attributes[grid])))
        for each in inner:
            self._index_grids(each, in_collection, depth + 1)

    def _collect_blocks(self, grid: Element, name: str, in_collection: bool) -> Blocks:
        """Return the field's series on each block within this grid."""
        in_collection |= _is_temporal(grid)
        parts = [self._collect_blocks(each, name, in_collection) for each in self._inner[grid]]
        own = [each for each in self._attributes[grid] if field_name(each) == name]
        if own and in_collection == self._has_collection:
            require_understood(self._document, grid)
            parts = [[[Piece(grid, each)] for each in own]]
        if not any(parts):
            return []
        if times := self._member_times(grid, len(parts)):
            parts = [self._with_time(time, part) for time, part in zip(times, parts, strict=False)]
        parts = [part for part in parts if part]
        if _is_temporal(grid):
            return self._join_in_time(name, self._group_by_time(name, parts))
        if keyword(grid, "CollectionType") != "spatial" and (stretches := _if_consecutive(parts)):
            return self._join_in_time(name, stretches)
        return _sorted_by_name([series for part in parts for series in part])

    def _member_times(self, grid: Element, count: int) -> list[Any]:
        """Return the time that the grid's own <Time> gives each of its `count` members, if any."""
        elements = self._document.find(grid, "Time")
        if not elements:
            return []
        if len(elements) > 1:
            raise self._refusal("a grid with several <Time> elements; keep one")
        (time,) = elements
        require_understood(self._document, time)
        kind = keyword(time, "TimeType", "Type")
        if kind == "range" and self._inner[grid]:
            return []  # only the bounds of its members' times
        items = self._document.find(time, "DataItem")
        values = [value for each in items for value in self._items.values(each, is_short=True)]
        values = values or list(map(float, time.get("Value", "").split()))
        if kind == "hyperslab" and len(values) == 3:
            values = [values[0] + values[1] * step for step in range(count)]
        elif kind in ("hyperslab", "range"):
            raise self._refusal(
                f'a <Time> of the type {kind} that gives no step its time; write Value="…" in each'
            )
        if not values or (_is_temporal(grid) and len(values) >= count):
            return values
        if _is_temporal(grid) and len(values) == 1 and kind != "list":
            return []
        if not _is_temporal(grid) and len(values) == 1:
            return values * count
        if _is_temporal(grid):
            raise self._refusal(f"{len(values)} times for {count} grids; list one for each")
        raise self._refusal(
            f"{len(values)} times on a grid that is no temporal collection; give it one time, or "
            'CollectionType="Temporal" if its grids are steps'
        )

    def _with_time(self, time: Any, blocks: Blocks) -> Blocks:
        """Return the blocks with their collection's time, unless they hold a whole series."""
        for (piece,) in (series for series in blocks if len(series) == 1):
            if piece.time is not None and not np.isclose(piece.time, time, _TIME_TOLERANCE, 0):
                self.notes = self.notes or [
                    WarningNote(
                        f"{self._document.path} gives a grid the time {piece.time:g}, but its "
                        f"collection gives it {time:g}; the collection's times are used"
                    )
                ]
        return [[replace(s[0], time=time)] if len(s) == 1 else s for s in blocks]

    def _group_by_time(self, name: str, parts: list[Blocks]) -> list[Blocks]:
        """Return a collection's members as steps, joining blocks that are listed side by side."""
        by_time: dict[Any, list[Blocks]] = defaultdict(list)
        for part in parts:
            by_time[part[0][0].time].append(part)
        groups, starts = list(by_time.values()), [part[0][0].time for part in parts]
        are_series = any(len(part[0]) > 1 for part in parts)
        if None in by_time or (len(groups) == 1 and self._alone and not are_series):
            return parts
        # A restart repeats only some of the times.
        repeats = sum(before == after for before, after in pairwise(starts))
        if 2 * repeats <= len(groups) and any(len(group) == 1 for group in groups[:-1] or groups):
            return parts
        steps = [_sorted_by_name([series for part in group for series in part]) for group in groups]
        if (names := block_names(steps[0])) and all(block_names(step) == names for step in steps):
            return steps
        raise self._refusal(
            f"{name!r} on several grids at each time; if they are blocks, {_PARTS}. Put those of "
            'a step in a grid with CollectionType="Spatial"; if they are steps, correct the times'
        )

    def _join_in_time(self, name: str, steps: list[Blocks]) -> Blocks:
        """Return each block's series through the steps. Raise if their blocks differ."""
        places: dict[str, int] = {}
        for step in steps:
            names = block_names(step) or []
            moved = any(places.setdefault(each, at) != at for at, each in enumerate(names))
            if moved or len(step) != len(steps[0]):
                raise self._refusal(
                    f"{name!r} on several grids a step, and not on the same ones in every step; "
                    f"{_PARTS}. Resample the steps onto one mesh, or remove an incomplete one"
                )
        return [[p for series in block for p in series] for block in zip(*steps, strict=True)]

    def _refusal(self, text: str) -> SdmdError:
        """Return an error that says that the file has `text`."""
        return SdmdError(f"{self._document.path} has {text}")


def block_names(blocks: Blocks) -> list[str] | None:
    """Return the names of the blocks' grids, if these tell them apart."""
    names = [series[0].grid.get("Name", "") for series in blocks]
    return names if all(names) and len(set(names)) == len(names) else None


def field_name(attribute: Element) -> str:
    return attribute.get("Name", "field")


def _sorted_by_name(blocks: Blocks) -> Blocks:
    """Sort the blocks by their grids' names, as ranks may write them in any order."""

    def natural_order(series: Series) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), series[0].grid.get("Name", ""))

    return sorted(blocks, key=natural_order) if block_names(blocks) else blocks


def _if_consecutive(parts: list[Blocks]) -> list[Blocks]:
    """Return the parts in order if each ends before the next begins, as restarts do; else none."""
    if len(parts) < 2 or any(p.time is None for part in parts for s in part for p in s):
        return []
    spans = [[piece.time for series in part for piece in series] for part in parts]
    order = sorted(range(len(parts)), key=lambda at: min(spans[at]))
    for before, after in pairwise(spans[at] for at in order):
        advances = min(before) < min(after) and max(before) < max(after)
        if not advances or not max(before) <= min(after):
            return []
    return [parts[at] for at in order]
