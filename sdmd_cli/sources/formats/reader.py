"""The `Reader` of a file, and the references to its arrays that a scan of the archive keeps."""

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.limits import require_shape
from sdmd_cli.sources.formats.tree import Group, Node, Variable
from sdmd_cli.sources.selection import Index, shape_of
from sdmd_cli.sources.times import Times
from sdmd_cli.space.comparison import GridSignature
from sdmd_cli.space.fields import Labels
from sdmd_cli.space.geometry import Geometry

HEAD_BYTES = 4096  # that a format is recognised by: one block of most file systems


class Part(NamedTuple):
    """An array's place in space: its corner on the last axes of a whole, or its writer's rank."""

    start: tuple[int, ...]
    whole: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class ArrayRef:
    """Where one stored array is, and what is known of its times. It keeps no file open.

    The array is one snapshot of a field, or consecutive snapshots along a time axis.
    """

    reader: type["Reader"]  # that opens `path`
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
        """Return the positions that are meant along each stored axis."""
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


class Reader(ABC):
    """One open file. A format subclasses this, and has a line in `table.FORMATS`.

    Most readers only recognise a path and set `root`: the rules of discovery and timing then find
    the fields and times among its variables. If the format itself says what the fields are, the
    reader overrides `declared_fields` instead.

    A reader may be dropped without `close`, and must then let go of its file. Its module is
    imported to recognise other formats' files too, so an optional library is imported on opening.
    """

    has_names: ClassVar[bool] = True  # for --dataset to choose by; if not, the files' names serve
    is_index: ClassVar[bool] = False  # it points into other files, and is read in their place
    can_be_followed: ClassVar[bool] = True  # what its writer has finished can be told

    root: Group = Group({})

    def __init__(self, path: str) -> None:
        self.path = path

    @staticmethod
    @abstractmethod
    def recognises(path: str, head: bytes) -> bool:
        """Tell whether the path is in this format, by its first HEAD_BYTES (none if a folder)."""

    @staticmethod
    def looks_finished(path: str) -> bool:
        """Tell whether the file alone shows that its writer is done, so --follow need not wait."""
        return False

    @staticmethod
    def files_within(directory: str) -> Iterable[str] | None:
        """Return the files that stand for a directory in the fingerprint; None for all in it."""
        return None

    @staticmethod
    def without_parts(paths: list[str]) -> list[str]:
        """Drop the files of a directory or glob that another one, such as an index, stands for."""
        return paths

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField] | None:
        """Return the fields that --dataset names, or None to leave the choice to the rules.

        `alone` says that the file is the whole archive.
        """
        return None

    def later_fields(
        self, wanted: tuple[str, ...], first: list[StoredField]
    ) -> list[StoredField] | None:
        """Return the declared fields of a file that goes on from the one that declared `first`."""
        return self.declared_fields(wanted, alone=False)

    def variable(self, name: str) -> Variable:
        found = self.root.get(name)
        if not isinstance(found, Variable):
            raise SdmdError(f"{self.path} has no dataset {name}; check that it is the right file")
        return found

    def ref(self, name: str, variable: Variable | None = None) -> ArrayRef:
        """Return a reference that outlives this reader. Passing the `variable` saves a look-up."""
        variable = variable or self.variable(name)
        return ArrayRef(type(self), self.path, name, variable.shape, variable.numeric_type())

    def resolve(self, ref: ArrayRef) -> Variable:
        """Return the variable that a reference into this file stands for."""
        return self.variable(ref.name)

    def beside(self, variable: Variable, name: str) -> Node | None:
        """Look up a name that one of the variable's attributes gives, starting in its group."""
        return self.root.get(posixpath.join(posixpath.dirname(variable.name), name))

    def link_target(self, name: str) -> str:
        """Say, for a message, where a name leads that is listed but cannot be opened."""
        return "an object"

    def close(self) -> None:  # noqa: B027  (not every format holds a file open)
        """Let go of the file now."""
