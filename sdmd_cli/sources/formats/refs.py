"""What a scan keeps of an archive: a reference to each stored array, field by field."""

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
    """Times as a file stores them, before any change of units."""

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
class ArrayRef:
    """Where one stored array is, and what is known of its times. It keeps no file open.

    The array is one snapshot of a field, or consecutive snapshots along a time axis.
    """

    path: str
    name: str | None  # of the HDF5 dataset; None for raw values at `offset`
    stored_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int = 0
    fortran_order: bool = False
    region: Index | None = None  # the part that is meant, if not all
    is_snapshot: bool = False  # known to be one snapshot, even if it is the only array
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
class StoredField:
    """A field as it is stored: its arrays, in the order of their names."""

    name: str
    refs: list[ArrayRef]
    geometry: Geometry = None
    other_files: list[str] = field(default_factory=list)  # that it is read from or through
    notes: list[Note] = field(default_factory=list)


def numbered(refs: Sequence[ArrayRef], numbers: Sequence[tuple[Decimal, ...]]) -> list[ArrayRef]:
    """Record the step numbers, if just one number in the names varies."""
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(varying) != 1:
        return list(refs)
    return [replace(ref, number=number) for ref, number in zip(refs, varying[0], strict=True)]


def with_times(
    refs: Sequence[ArrayRef], times: Times, options: ReadOptions
) -> list[ArrayRef] | None:
    """Deal out the times, one for each array or along an axis of all; None if they fit neither way.

    A crash, or PDEBench, can leave one time too many.
    """
    first = refs[0]
    ndim = len(first.shape)
    given = options.time_axis if options.time_axis is not None else first.time_axis
    has_axis = given is not None or options.trajectories or options.trajectory_axis is not None
    if any(len(ref.shape) != ndim for ref in refs):
        return None
    axes = [axis for axis in range(ndim) if given is None or given in (axis, axis - ndim)]
    if options.trajectory_axis is not None:
        axes = [axis for axis in axes if options.trajectory_axis not in (axis, axis - ndim)]
    lengths = [sum(ref.shape[axis] for ref in refs) for axis in axes]
    for count in len(times), len(times) - 1:
        if count == len(refs) > 1 and not has_axis:
            return [replace(ref, times=times.part(i, i + 1)) for i, ref in enumerate(refs)]
        if count in lengths:
            axis = axes[lengths.index(count)]
            rivals = sum(len(times) - length in (0, 1) for length in lengths) > 1
            ends = np.cumsum([ref.shape[axis] for ref in refs])
            return [
                replace(
                    ref,
                    time_axis=axis,
                    axis_is_guessed=given is None and (rivals or axis > 0),
                    times=times.part(end - ref.shape[axis], end),
                )
                for ref, end in zip(refs, ends, strict=True)
            ]
    return None
