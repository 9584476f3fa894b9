"""What a checkpoint says of its run, beside the numbers: settings, inputs and progress."""

import hashlib
import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from sdmd_cli.core.arrays import working_dtype
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.sketch import DEFAULT_SKETCH_SIZE, CountSketch
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.protocol import ArchivePosition, Contents, ReadOptions
from sdmd_cli.space.fields import Field
from sdmd_cli.units import TimeUnit

DEFAULT_HISTORY_BOUND = 1 << 30


@dataclass(frozen=True)
class StreamOptions:
    """All that shapes the state while it streams, and so cannot be changed afterwards."""

    reading: ReadOptions
    max_rank: int | None
    delays: int = 0
    half_life: float | None = None
    mask: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    scale: dict[str, float] = field(default_factory=dict)
    missing: str = "error"
    max_rank_is_default: bool = field(default=False, compare=False)

    @property
    def is_weighted(self) -> bool:
        return bool(self.mask or self.weights or self.scale)

    def by_flag(self) -> dict[str, Any]:
        """Return every setting that tells two runs apart, under the name by which users give it."""
        flags = {"inputs": "inputs", "datasets": "--dataset"}
        return {
            flags.get(each.name, "--" + each.name.replace("_", "-")): getattr(holder, each.name)
            for holder in (self.reading, self)
            for each in fields(holder)
            if each.compare and each.name != "reading"
        }

    def differences(self, other: "StreamOptions") -> list[str]:
        """Return the flags in which two runs' settings differ."""
        if self.max_rank_is_default and other.max_rank_is_default:
            other = replace(other, max_rank=self.max_rank)  # it follows --rank, a solving option
        theirs = other.by_flag()
        return [flag for flag, ours in self.by_flag().items() if ours != theirs[flag]]


@dataclass(frozen=True)
class InputOverrides:
    """The options for reading that `resume` or `project` gives anew. Unset ones are the run's."""

    inputs: tuple[str, ...] = ()
    datasets: tuple[str, ...] | None = None
    time_axis: int | None = None
    times: str | None = None
    start: int | None = None
    stop: int | None = None
    skip_gaps: bool | None = None
    accept_fill: bool | None = None
    raw: str | None = None
    shape: tuple[int, ...] | None = None
    missing: str | None = None

    def applied_to(self, settings: StreamOptions) -> StreamOptions:
        """Return the settings with these options, all but `inputs`, in place of their own."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        del given["inputs"]
        missing = given.pop("missing", settings.missing)
        return replace(settings, reading=replace(settings.reading, **given), missing=missing)


@dataclass(frozen=True, order=True)
class Coverage:
    """A stretch of an archive that a merged result holds."""

    archive: tuple[str, ...]
    start: int
    stop: int
    inputs: tuple[str, ...]  # as given, each with the datasets


@dataclass
class RunMetadata:
    """A run's settings, inputs and progress: the part of a checkpoint that is not numerics."""

    run_id: str  # the same from the first checkpoint on; modes.h5 carries it too
    settings: StreamOptions
    solving: SolveOptions
    fields: tuple[Field, ...]
    block_size: int
    output: str  # the result directory
    beside_results: bool  # whether the checkpoint is in it
    given_dt: float | None = None
    stored_dt: float | None = None
    time_unit: str = ""
    start_time: float | None = None
    is_uneven: bool = False  # the stored times
    end_time: float | None = None  # of the latest snapshot
    position: ArchivePosition = field(default_factory=ArchivePosition)
    n_expected: int | None = None
    complete: bool = False
    inputs_signature: str = ""  # of the input files' names, sizes and modification times
    points_signature: str = ""  # the same of the mask and the weights, as they were at the start
    fingerprint: dict[str, Any] = field(default_factory=dict)
    merged: tuple[Coverage, ...] = ()
    history_bound: int = DEFAULT_HISTORY_BOUND  # in bytes
    has_ended_trajectory: bool = False  # so the next snapshot from Python pairs with none
    time_origin: str = ""  # as in "since 1970-01-01", if the times are dates
    calendar: str = ""
    why_no_history: str = ""  # a key of WITHOUT_HISTORY in analysis; empty if there is one
    sketch_size: int = 0  # 0 also where compression drops nothing, so that none is needed
    why_no_sketch: str = ""  # a key of WITHOUT_SKETCH in analysis, if one is needed and lacks

    @classmethod
    def new(
        cls,
        run_id: str,
        settings: StreamOptions,
        solving: SolveOptions,
        fields: tuple[Field, ...],
        block_size: int,
        history_bound: int | None,
        sketch_size: int | None,
    ) -> Self:
        """Describe a run that has yet to take in a snapshot."""
        metadata = cls(run_id, settings, solving, fields, block_size, "", True)
        metadata.history_bound = DEFAULT_HISTORY_BOUND if history_bound is None else history_bound
        if settings.half_life or not metadata.history_bound:
            metadata.why_no_history = "half-life" if settings.half_life else "none"
        metadata.sketch_size = metadata.useful_sketch_size(sketch_size)
        metadata.why_no_sketch = "none" if sketch_size == 0 else ""
        return metadata

    def useful_sketch_size(self, asked: int | None) -> int:
        """Return the sums that --sketch `asked` gives this run: none if nothing can be dropped."""
        if (self.settings.max_rank or self.n_points) >= self.n_points:
            return 0
        return min(DEFAULT_SKETCH_SIZE if asked is None else asked, self.n_points)

    @property
    def sketch(self) -> CountSketch | None:
        """Return the sketch that the history keeps of each snapshot, if it keeps one."""
        if self.why_no_history or self.why_no_sketch or not self.sketch_size:
            return None
        return CountSketch(self.sketch_size, self.n_points)

    @property
    def options_needing_history(self) -> list[str]:
        return self.solving.needing_history(self.settings.delays)

    @property
    def dt(self) -> float | None:
        return self.settings.reading.dt_taken(self.given_dt) or self.stored_dt

    @property
    def unit(self) -> str:
        """Return the unit of dt. The stored one does not apply to a dt given in its place."""
        return self.time_unit if self.dt == self.stored_dt else ""

    @property
    def units(self) -> TimeUnit:
        calendar = self.calendar if self.unit and self.time_origin else None
        return TimeUnit(self.unit if self.dt else None, calendar)

    @property
    def snapshot_shape(self) -> tuple[int, ...]:
        return self.fields[0].shape if len(self.fields) == 1 else (self.n_points,)

    @property
    def has_uneven_times(self) -> bool:
        """Tell whether the steps are uneven, and no --dt takes them as even."""
        return self.is_uneven and not self.given_dt

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {each.name: each.shape for each in self.fields}

    @property
    def n_points(self) -> int:
        return sum(each.size for each in self.fields)

    def total(self, factor: Factor) -> int | None:
        """Return the number of snapshots at the end, if that is known."""
        return factor.n_snapshots if self.complete else self.n_expected

    def take_times_from(self, contents: Contents, count: int) -> None:
        """Note what a source says of the times, once `count` snapshots have been taken in."""
        self.stored_dt = contents.dt or self.stored_dt
        self.is_uneven |= contents.is_uneven
        self.time_unit = contents.time_unit or self.time_unit
        if contents.clock and contents.time_unit:
            self.time_origin = contents.clock.units.removeprefix(contents.time_unit).strip()
            self.calendar = contents.clock.calendar
        if contents.times is not None:
            self.start_time = contents.time_of(0)
        self.end_time = contents.time_of(count - 1)

    def follow_archive(self, contents: Contents, history_bound: int | None) -> None:
        """Note, for a run that goes on, the archive's present length and any new --history."""
        self.history_bound = self.history_bound if history_bound is None else history_bound
        self.is_uneven |= contents.is_uneven
        if length := contents.position.archive_length:
            self.position = replace(self.position, archive_length=length)

    def take_places_from(self, contents: Contents, saved: "RunMetadata") -> None:
        """Point to the meshes and 2-D coordinates in the archive's new place, if it has moved."""
        reading = self.settings.reading
        if reading.inputs != saved.settings.reading.inputs and not reading.is_stream:
            self.fields = tuple(
                replace(old, geometry=new.geometry or old.geometry, labels=new.labels)
                if new.geometry or new.labels.dimensions
                else old
                for old, new in zip(self.fields, contents.fields, strict=True)
            )

    def empty_factor(self, contents: Contents) -> Factor:
        return Factor.empty(
            working_dtype(contents.dtype),
            delays=self.settings.delays,
            half_life=self.settings.half_life,
            precision=contents.precision,
            n_points=self.n_points,
        )

    def basis_dtype(self, factor: Factor) -> np.dtype[Any]:
        return working_dtype(factor.rows.dtype, self.settings.reading.precision)

    def contents_held(self, factor: Factor, label: str) -> Contents:
        """Describe what the checkpoint itself holds, for when no source is read."""
        return Contents(
            label, self.fields, self.basis_dtype(factor), factor.precision, factor.n_snapshots
        )

    def number_in_archive(self, snapshot: int) -> int:
        """Return the number by which --start, --stop and messages know the run's n-th snapshot."""
        reading = self.settings.reading
        return self.position.start + snapshot // (1 + reading.is_split) * reading.step


def digest_of(value: Any) -> str:
    """Return a short hash of a value that JSON can hold."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]
