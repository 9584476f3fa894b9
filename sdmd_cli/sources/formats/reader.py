"""The reader protocol: all that the rest of `sources` knows of a file format."""

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.refs import ArrayRef, StoredField
from sdmd_cli.sources.formats.tree import Group, Node, PlainGroup, Variable

HEAD_BYTES = 4096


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

    root: Group = PlainGroup({})

    def __init__(self, path: str) -> None:
        self.path = path

    @staticmethod
    @abstractmethod
    def recognises(path: str, head: bytes) -> bool:
        """`head` is the file's first HEAD_BYTES, and empty for a directory."""

    @staticmethod
    def looks_finished(path: str) -> bool:
        """Whether the file alone shows that its writer is done; --follow then takes it at once."""
        return False

    @staticmethod
    def files_within(directory: str) -> Iterable[str] | None:
        """The files that stand for a directory in the inputs' stamp, if too many to be listed."""
        return None

    @staticmethod
    def without_parts(paths: list[str]) -> list[str]:
        """Of this format's files in a directory or a glob, those that no other one stands for."""
        return paths

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField] | None:
        """The fields that --dataset names, or None to leave the choice to the rules.

        `alone` says that the file is the whole archive.
        """
        return None

    def later_fields(
        self, wanted: tuple[str, ...], first: list[StoredField]
    ) -> list[StoredField] | None:
        """The declared fields of a file that goes on from the one that declared `first`."""
        return self.declared_fields(wanted, alone=False)

    def variable(self, name: str) -> Variable:
        found = self.root.get(name)
        if not isinstance(found, Variable):
            raise SdmdError(f"{self.path} has no dataset {name}; check that it is the right file")
        return found

    def ref(self, name: str, variable: Variable | None = None) -> ArrayRef:
        """What outlives this reader of a variable. A caller that has it saves a look-up."""
        variable = variable or self.variable(name)
        return ArrayRef(type(self), self.path, name, variable.shape, variable.numeric_type())

    def resolve(self, ref: ArrayRef) -> Variable:
        """The variable that a reference into this file stands for."""
        return self.variable(ref.name)

    def beside(self, variable: Variable, name: str) -> Node | None:
        """What an attribute of the variable means by this name."""
        return self.root.get(posixpath.join(posixpath.dirname(variable.name), name))

    def link_target(self, name: str) -> str:
        """For messages: where a name leads that is listed but cannot be opened."""
        return "an object"

    def close(self) -> None:  # noqa: B027  (not every format holds a file open)
        """Let go of the file now."""
