"""The reader of Zarr stores."""

from collections.abc import Iterator
from pathlib import Path

from sdmd_cli.sources.formats.limits import OPENING_WORK, Budget
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Node, PlainGroup, Variable
from sdmd_cli.sources.formats.zarr.attributes import plain_attributes
from sdmd_cli.sources.formats.zarr.documents import document_in, node_file, stamped_files
from sdmd_cli.sources.formats.zarr.groups import OneArray, ZarrGroup, without_document
from sdmd_cli.sources.formats.zarr.library import require_library
from sdmd_cli.sources.formats.zarr.variable import ZarrVariable

# A store that is one array has no name for it, and all the stores of a series need the same.
UNNAMED = "field"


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
