"""The reader of Zarr stores, and their groups, whose members are looked up on demand."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.conventions import AXIS_NAMES, TIME_NAMES
from sdmd_cli.sources.formats.limits import OPENING_WORK, Budget
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Group, Node, Variable
from sdmd_cli.sources.formats.zarr.metadata import (
    ATTRIBUTES_FILE,
    Document,
    fingerprint_files,
    has_lost_document,
    member_names,
    node_file,
    plain_attributes,
    read_document,
    read_json,
    require_library,
)
from sdmd_cli.sources.formats.zarr.variable import ZarrVariable

# A store that is one array has no name for it, and all the stores of a series need the same.
UNNAMED = "field"

REMEMBERED_MEMBERS = 32  # of a group: its fields and coordinates, but not a long series of steps


class ZarrReader(Reader):
    """A directory that is a group or an array, alone or within a store. No file stays open."""

    # A writer sets the shape first, then writes chunks in any order and leaves some out.
    can_be_followed = False

    def __init__(self, path: str) -> None:
        super().__init__(path)
        directory = Path(path)
        if (document := read_document(directory)) is None:
            raise no_metadata_error(directory)
        require_library(path)
        group = ZarrGroup.parent_of(path, directory)
        if not document.is_array:
            self.root = ZarrGroup(path, "", document, group)
        elif group:
            self.root = OneArray(group, directory.resolve().name)
        else:
            attributes = plain_attributes(document.attributes() or {})
            array = ZarrVariable(path, f"/{UNNAMED}", document, attributes, lambda _: None)
            self.root = Group({UNNAMED: array})
        if document.is_array:
            self.variable(next(self.root.variable_names())).require_codecs()

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        """Recognise a store, by its name too, lest one without its metadata be passed over."""
        if head or not (directory := Path(path)).is_dir():
            return False
        return directory.suffix == ".zarr" or node_file(directory) is not None

    @staticmethod
    def files_within(directory: str) -> Iterator[str]:
        return fingerprint_files(Path(directory), Budget(directory, OPENING_WORK))

    def beside(self, variable: Variable, name: str) -> Node | None:
        if isinstance(variable, ZarrVariable) and not name.startswith("/"):
            return variable.nearest(name)
        return super().beside(variable, name)


class ZarrGroup(Group):
    """A group. `name` is the way from the input at `path`; empty for it and the groups above."""

    def __init__(
        self, path: str, name: str, document: Document, parent: "ZarrGroup | None"
    ) -> None:
        super().__init__({}, plain_attributes(document.attributes() or {}))
        self._path, self._name, self._parent = path, name, parent
        self._directory = document.file.parent
        self._remembered_member = functools.lru_cache(REMEMBERED_MEMBERS)(self._read_member)

    @classmethod
    def parent_of(cls, path: str, directory: Path) -> "ZarrGroup | None":
        """Return the group that a directory is a member of, or None."""
        above = directory.resolve().parent
        document = read_document(above) if above != directory.resolve() else None
        if document is None or document.is_array:
            return None
        return cls(path, "", document, cls.parent_of(path, above))

    def members(self) -> list[str]:
        return member_names(self._directory)

    def variable_names(self) -> Iterator[str]:
        return self._names_below(Budget(self._path, OPENING_WORK), 0)

    def _names_below(self, budget: Budget, depth: int) -> Iterator[str]:
        """Yield the paths of the arrays below the group, within the budget for listing."""
        keys = self.members()
        budget.visit(self._directory.resolve(), len(keys), depth)
        for key in keys:
            if isinstance(member := self.member(key), ZarrGroup):
                yield from (f"/{key}{name}" for name in member._names_below(budget, depth + 1))
            else:
                yield f"/{key}"

    def member(self, key: str) -> Node | None:
        if key == "..":
            return self._parent
        return self if key == "." else self._remembered_member(key)

    def nearest(self, name: str) -> Node | None:
        """Look up a name in the group, and then in those above, as CF does for coordinates."""
        return self.get(name) or (self._parent.nearest(name) if self._parent else None)

    def _read_member(self, key: str) -> Node | None:
        directory, name = self._directory / key, f"{self._name}/{key}"
        if (document := read_document(directory)) is None:
            if has_lost_document(directory):
                raise no_metadata_error(directory)
            return None
        if not document.is_array:
            return ZarrGroup(self._path, name, document, self)
        attributes = document.attributes()
        if attributes is None and self._consolidated_has(f"{key}/{ATTRIBUTES_FILE}"):
            raise SdmdError(
                f"{directory / ATTRIBUTES_FILE} is missing, though .zmetadata has it; restore it, "
                "or delete .zmetadata if that is out of date"
            )
        attributes = plain_attributes(attributes or {})
        return ZarrVariable(self._path, name, document, attributes, self.nearest)

    def _consolidated_has(self, key: str) -> bool:
        """Tell whether a .zmetadata here or above lists a file, which shows that it was lost."""
        above = self._parent and self._parent._consolidated_has(f"{self._directory.name}/{key}")
        return bool(above or self._consolidated.get(key))

    @functools.cached_property
    def _consolidated(self) -> dict[str, Any]:
        """Return the documents that the group's .zmetadata lists, by their paths."""
        file = self._directory / ".zmetadata"
        listed = read_json(file).get("metadata") if os.path.lexists(file) else None
        return listed if isinstance(listed, dict) else {}


class OneArray(Group):
    """An input such as store.zarr/u: that array, with its group's times and coordinates."""

    def __init__(self, group: ZarrGroup, key: str) -> None:
        super().__init__({}, group.attributes)
        self._group, self._key = group, key

    def members(self) -> list[str]:
        return [key for key in self._group.members() if key in self]

    def variable_names(self) -> Iterator[str]:
        yield f"/{self._key}"

    def get(self, name: str) -> Node | None:
        key = name.strip("/")
        if key in ("", self._key):
            return self._group.member(key) if key else self
        # Another input's field must not be found here.
        if key.lower() not in (*TIME_NAMES, "dt") and not AXIS_NAMES.fullmatch(key.lower()):
            return None
        found = self._group.member(key)
        return found if isinstance(found, Variable) and found.is_vector else None


def no_metadata_error(directory: Path) -> SdmdError:
    return SdmdError(
        f"{directory} has no zarr.json, .zarray or .zgroup; write or copy it again, with its "
        "hidden files. If it is a folder of stores, give a quoted glob of them"
    )
