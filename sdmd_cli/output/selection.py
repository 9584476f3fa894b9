"""The modes of a set that `plot` or `export` is asked for, and where they lie."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path

import numpy as np

from sdmd_cli.analysis.mode_sets import ModeSet, open_mode_set
from sdmd_cli.analysis.outputs import checked_modes
from sdmd_cli.analysis.result import Pieces
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import UsageError
from sdmd_cli.sources.placing import Locator
from sdmd_cli.space.fields import Field, Labels

# The values of one piece; and with them the products they come from, and the piece before.
PIECE_BYTES, PIECE_COPIES = 8 << 20, 4
VALUE_BYTES = 16  # a complex number


@dataclass(frozen=True)
class ModeOptions:
    """The options that `plot` and `export` share."""

    result: Path | None = None
    modes: tuple[int, ...] = ()
    top: int | None = None
    shape: tuple[int, ...] = ()
    points: str | None = None
    memory: int | None = None


@dataclass(frozen=True)
class Selection:
    """Some modes of a set, by their numbers, on its fields as --shape has them."""

    mode_set: ModeSet
    numbers: list[int]
    fields: tuple[Field, ...]
    options: ModeOptions

    @cached_property
    def locator(self) -> Locator:
        """Return what locates the fields. The first call reads --points."""
        if not self.options.points:
            return Locator()
        select = None if self.options.shape else self.mode_set.select
        return Locator.with_points(self.options.points, self.fields, select)

    @property
    def piece_bytes(self) -> int:
        """Return the memory that `pieces` takes."""
        width = max(map(len, self.mode_set.ranges()))
        values = min(VALUE_BYTES * len(self.numbers) * width, PIECE_BYTES)
        return PIECE_COPIES * values + width * self.mode_set.bytes_per_point

    def pieces(self, ranges: Iterable[range] | None = None) -> Pieces:
        """Yield the modes' values a few points at a time, in some or all of the set's ranges."""
        width = max(PIECE_BYTES // (VALUE_BYTES * len(self.numbers)), 1)
        for stored in self.mode_set.ranges() if ranges is None else ranges:
            yield from self.mode_set.read(self.numbers, stored, width)

    def values_at(self, points: Array) -> Array:
        """Return the modes' values at these points, reading only the ranges in which they lie."""
        order = np.argsort(points)
        wanted = points[order]

        def wanted_within(span: range) -> slice:
            return slice(*np.searchsorted(wanted, [span.start, span.stop]))

        values = np.empty((len(self.numbers), len(points)), complex)
        needed = (span for span in self.mode_set.ranges() if wanted[wanted_within(span)].size)
        for span, piece in self.pieces(needed):
            taken = wanted_within(span)
            values[:, order[taken]] = piece[:, wanted[taken] - span.start]
        return values

    def claiming(self, outputs: list[Path], overwrite: bool) -> AbstractContextManager[None]:
        """Lock the outputs, none of which may be an input or the file of --points."""
        return self.mode_set.claiming(outputs, overwrite, self.locator.files)


def select_modes(options: ModeOptions, console: Console) -> Selection:
    """Open the mode set, and pick the modes that the options ask for."""
    mode_set = open_mode_set(options.result, options.memory, console)
    numbers = checked_modes(len(mode_set.weights), options.modes or mode_set.leading[: options.top])
    fields = mode_set.fields
    if shape := options.shape:
        if any(field.size != prod(shape) for field in fields):
            sizes = " and ".join(f"{field.size:,}" for field in fields)
            raise UsageError(f"--shape has {prod(shape):,} points, but the fields have {sizes}")
        fields = tuple(
            replace(field, shape=shape, geometry=None, labels=Labels(field.labels.units))
            for field in fields
        )
    return Selection(mode_set, numbers, fields, options)
