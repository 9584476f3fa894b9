"""The reader of Zarr stores."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.conventions import AXIS_NAMES, TIME_NAMES
from sdmd_cli.sources.formats.limits import OPENING_WORK, Budget
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Group, Node, PlainGroup, Variable
from sdmd_cli.sources.formats.zarr.metadata import (
    ATTRIBUTES_FILE,
    Document,
    document_in,
    has_lost_document,
    member_names,
    node_file,
    plain_attributes,
    read_json,
    require_library,
    stamped_files,
)
from sdmd_cli.sources.formats.zarr.variable import ZarrVariable

# A store that is one array has no name for it, and all the stores of a series need the same.
UNNAMED = "field"

REMEMBERED_MEMBERS = 32


class ZarrReader(Reader):
    """A directory that is a group or an array, alone or within a store. No file stays open."""

    # A writer sets the shape first, then writes chunks in any order and leaves some out.
    can_be_followed = False

    def __init__(self, path: str) -> None:
        super().__init__(path)
        directory = Path(path)
        if (document := document_in(directory)) is None:
            raise without_document(directory)
        require_library(path)
        group = ZarrGroup.around(path, directory)
        if not document.is_array:
            self.root = ZarrGroup(path, "", document, group)
        elif group:
            self.root = OneArray(group, directory.resolve().name)
        else:
            attributes = plain_attributes(document.attributes() or {})
            array = ZarrVariable(path, f"/{UNNAMED}", document, attributes, lambda _: None)
            self.root = PlainGroup({UNNAMED: array})
        if document.is_array:
            self.variable(next(self.root.variable_names())).require_codecs()

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        """By its name too, or one of a series that has lost its metadata would be passed over."""
        if head or not (directory := Path(path)).is_dir():
            return False
        return directory.suffix == ".zarr" or node_file(directory) is not None

    @staticmethod
    def files_within(directory: str) -> Iterator[str]:
        return stamped_files(Path(directory), Budget(directory, OPENING_WORK))

    def beside(self, variable: Variable, name: str) -> Node | None:
        if isinstance(variable, ZarrVariable) and not name.startswith("/"):
            return variable.nearest(name)
        return super().beside(variable, name)


class ZarrGroup(Group):
    """`path` is the input, and `name` the way from there; empty for it and the groups above it."""

    def __init__(
        self, path: str, name: str, document: Document, parent: "ZarrGroup | None"
    ) -> None:
        super().__init__(plain_attributes(document.attributes() or {}))
        self._path, self._name, self._parent = path, name, parent
        self._directory = document.file.parent
        self.member = functools.lru_cache(REMEMBERED_MEMBERS)(self._member)

    @classmethod
    def around(cls, path: str, directory: Path) -> "ZarrGroup | None":
        """The group that a directory is a member of."""
        above = directory.resolve().parent
        document = document_in(above) if above != directory.resolve() else None
        if document is None or document.is_array:
            return None
        return cls(path, "", document, cls.around(path, above))

    def members(self) -> list[str]:
        return member_names(self._directory)

    def variable_names(self) -> Iterator[str]:
        return self._names_below(Budget(self._path, OPENING_WORK), 0)

    def _names_below(self, budget: Budget, depth: int) -> Iterator[str]:
        keys = self.members()
        budget.visit(self._directory.resolve(), len(keys), depth)
        for key in keys:
            if isinstance(member := self.member(key), ZarrGroup):
                yield from (f"/{key}{name}" for name in member._names_below(budget, depth + 1))
            else:
                yield f"/{key}"

    def get(self, name: str) -> Node | None:
        key, _, rest = name.strip("/").partition("/")
        member = self._parent if key == ".." else self if key in ("", ".") else self.member(key)
        if rest:
            return member.get(rest) if isinstance(member, Group) else None
        return member

    def nearest(self, name: str) -> Node | None:
        """CF and xarray's trees look for a coordinate in the groups above, too."""
        return self.get(name) or (self._parent.nearest(name) if self._parent else None)

    def _member(self, key: str) -> Node | None:
        directory, name = self._directory / key, f"{self._name}/{key}"
        if (document := document_in(directory)) is None:
            if has_lost_document(directory):
                raise without_document(directory)
            return None
        if not document.is_array:
            return ZarrGroup(self._path, name, document, self)
        attributes = document.attributes()
        if attributes is None and self._once_had(f"{key}/{ATTRIBUTES_FILE}"):
            raise SdmdError(
                f"{directory / ATTRIBUTES_FILE} is missing, though .zmetadata has it; restore it, "
                "or delete .zmetadata if that is out of date"
            )
        attributes = plain_attributes(attributes or {})
        return ZarrVariable(self._path, name, document, attributes, self.nearest)

    def _once_had(self, key: str) -> bool:
        """Attributes are optional, so only the consolidated copy shows that they were lost."""
        above = self._parent and self._parent._once_had(f"{self._directory.name}/{key}")
        return bool(above or self._consolidated.get(key))

    @functools.cached_property
    def _consolidated(self) -> dict[str, Any]:
        file = self._directory / ".zmetadata"
        listed = read_json(file).get("metadata") if os.path.lexists(file) else None
        return listed if isinstance(listed, dict) else {}


class OneArray(Group):
    """An input such as store.zarr/u: that array, with its group's times and coordinates."""

    def __init__(self, group: ZarrGroup, key: str) -> None:
        super().__init__(group.attributes)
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
        is_vector = isinstance(found, Variable) and found.size == max(found.shape, default=1)
        return found if is_vector else None


def without_document(directory: Path) -> SdmdError:
    return SdmdError(
        f"{directory} has no zarr.json, .zarray or .zgroup; write or copy it again, with its "
        "hidden files. If it is a folder of stores, give a quoted glob of them"
    )
