"""What a scan keeps of an archive: a reference to each stored array, field by field."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.limits import require_shape
from sdmd_cli.sources.selection import Index, shape_of
from sdmd_cli.sources.times import Times
from sdmd_cli.space.comparison import GridSignature
from sdmd_cli.space.geometry import Geometry
from sdmd_cli.space.labels import Labels

if TYPE_CHECKING:
    from sdmd_cli.sources.formats.reader import Reader


class Part(NamedTuple):
    """An array's place in space: its corner on the last axes of a whole, or only its rank."""

    start: tuple[int, ...]
    whole: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class ArrayRef:
    """Where one stored array is, and what is known of its times. It keeps no file open.

    The array is one snapshot of a field, or consecutive snapshots along a time axis.
    """

    reader: "type[Reader]"  # that opens `path`
    path: str
    name: str  # of the variable; empty in a format without names
    stored_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int = 0  # of its first byte, for a reader that goes by that
    fortran_order: bool = False
    region: Index | None = None  # the part that is meant, if not all
    is_snapshot: bool = False  # known to be one snapshot, even if it is the only array
    time_axis: int | None = None  # where metadata put it
    axis_is_guessed: bool = False  # from its length, and not plainly the first
    trajectory_axis: int | None = None
    times: Times | None = None  # along the time axis, or one for the whole array
    dt: float | None = None  # an attribute, which stored times outrank
    number: Decimal | None = None  # the step number in its name
    part: Part | None = None
    signature: GridSignature | None = field(default=None, compare=False)
    pieces: "tuple[ArrayRef, ...]" = ()  # that it is put together from; the rest is the first's

    def __post_init__(self) -> None:
        require_shape(self.label, self.stored_shape)

    @property
    def index(self) -> Index:
        return self.region or tuple(map(range, self.stored_shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.region) if self.region else self.stored_shape

    @property
    def label(self) -> str:
        return f"{self.path}:{self.name}" if self.name else self.path


@dataclass
class StoredField:
    """A field as it is stored: its arrays, in the order of their names."""

    name: str
    refs: list[ArrayRef]
    geometry: Geometry = None
    other_files: list[str] = field(default_factory=list)  # that it is read from or through
    notes: list[Note] = field(default_factory=list)
    labels: Labels = field(default_factory=Labels)  # of the first array
