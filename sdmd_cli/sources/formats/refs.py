"""The stored arrays that every layout comes down to, and how a vector of times fits them."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.geometry import Geometry
from sdmd_cli.notes import Note
from sdmd_cli.sources.names import listing
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.selection import Index, shape_of


class NoFieldError(SdmdError):
    """A file holds no field, or not the one asked for. In a directory it is passed over."""


def choice_needed(label: str, fields: Sequence[str]) -> SdmdError:
    return SdmdError(
        f"{label} holds several fields: {listing(fields, 30)}. Choose one with "
        f"--dataset {shlex.quote(fields[0])}, or repeat --dataset to stack several"
    )


@dataclass(frozen=True, slots=True)
class Times:
    values: Array  # float64
    origin: str  # where they are stored, for messages
    resolution: float = float(np.finfo(float).eps)  # relative, of the stored type
    units: str = ""
    calendar: str = ""

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "Times":
        return replace(self, values=self.values[start:stop])


def stored_times(values: Any, origin: str, stored: Any = None, **calendar: str) -> Times:
    dtype: Any = np.asarray(values).dtype if stored is None else stored
    resolution = float(np.finfo(dtype if dtype.kind == "f" else float).eps)
    return Times(np.asarray(values, float).ravel(), origin, resolution, **calendar)


@dataclass(frozen=True, slots=True)
class Piece:
    """One stored array: a snapshot of a field, or a stretch of snapshots."""

    path: str
    name: str | None  # of the HDF5 dataset; None for raw values at `offset`
    stored_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int = 0
    fortran_order: bool = False
    region: Index | None = None  # the part that is meant, if not all
    is_snapshot: bool = False  # known to be one snapshot, even if it is the only piece
    time_axis: int | None = None  # where metadata put it
    axis_is_guessed: bool = False  # from its length, and not plainly the first
    trajectory_axis: int | None = None
    times: Times | None = None  # along the time axis, or one for the whole array
    dt: float | None = None  # an attribute, which stored times outrank
    number: Decimal | None = None  # the step number in its name

    @property
    def index(self) -> Index:
        return self.region or tuple(map(range, self.stored_shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.region) if self.region else self.stored_shape

    @property
    def label(self) -> str:
        return self.path if self.name is None else f"{self.path}:{self.name}"


@dataclass
class Series:
    """A field's pieces, in the order of their names."""

    name: str
    pieces: list[Piece]
    geometry: Geometry = None
    other_files: list[str] = field(default_factory=list)  # that it is read from or through
    notes: list[Note] = field(default_factory=list)


def numbered(pieces: Sequence[Piece], numbers: Sequence[tuple[Decimal, ...]]) -> list[Piece]:
    """Record the step numbers, if just one number in the names varies."""
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(varying) != 1:
        return list(pieces)
    return [replace(piece, number=number) for piece, number in zip(pieces, varying[0], strict=True)]


def with_times(pieces: Sequence[Piece], times: Times, options: ReadOptions) -> list[Piece] | None:
    """Deal out the times, one a piece or along an axis of all; None if they fit neither way.

    A crash, or PDEBench, can leave one time too many.
    """
    first = pieces[0]
    ndim = len(first.shape)
    given = options.time_axis if options.time_axis is not None else first.time_axis
    stretches = given is not None or options.trajectories or options.trajectory_axis is not None
    if any(len(piece.shape) != ndim for piece in pieces):
        return None
    axes = [axis for axis in range(ndim) if given is None or given in (axis, axis - ndim)]
    if options.trajectory_axis is not None:
        axes = [axis for axis in axes if options.trajectory_axis not in (axis, axis - ndim)]
    lengths = [sum(piece.shape[axis] for piece in pieces) for axis in axes]
    for count in len(times), len(times) - 1:
        if count == len(pieces) > 1 and not stretches:
            return [replace(piece, times=times.part(i, i + 1)) for i, piece in enumerate(pieces)]
        if count in lengths:
            axis = axes[lengths.index(count)]
            rivals = sum(len(times) - length in (0, 1) for length in lengths) > 1
            ends = np.cumsum([piece.shape[axis] for piece in pieces])
            return [
                replace(
                    piece,
                    time_axis=axis,
                    axis_is_guessed=given is None and (rivals or axis > 0),
                    times=times.part(end - piece.shape[axis], end),
                )
                for piece, end in zip(pieces, ends, strict=True)
            ]
    return None
