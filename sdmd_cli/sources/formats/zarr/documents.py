"""A store's metadata documents. Consolidated copies may be stale, so only the originals count."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

from sdmd_cli.errors import SdmdError, read_error, retried_if_stale
from sdmd_cli.sources.formats.limits import (
    Budget,
    LimitError,
    read_text_file,
    require_shape,
)

# In the library's order of preference.
NODE_FILES = ("zarr.json", ".zarray", ".zgroup")
ATTRIBUTES_FILE = ".zattrs"


@dataclass(frozen=True)
class Document:
    """What a group or an array says of itself."""

    file: Path
    content: dict[str, Any]

    @property
    def version(self) -> int:
        return 3 if self.file.name == "zarr.json" else 2

    @property
    def is_array(self) -> bool:
        if self.version == 2:
            return self.file.name == ".zarray"
        return bool(self.content["node_type"] == "array")

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.content.get("shape")
        if not isinstance(shape, list) or not all(type(n) is int and n >= 0 for n in shape):
            raise damaged(self.file, "it gives no shape")
        require_shape(str(self.file.parent), shape)
        return tuple(shape)

    @property
    def is_vector(self) -> bool:
        return self.is_array and prod(self.shape) <= max(self.shape, default=1)

    def attributes(self) -> dict[str, Any] | None:
        """None if version 2's file of them is absent."""
        if self.version == 2:
            file = self.file.with_name(ATTRIBUTES_FILE)
            return read_json(file) if os.path.lexists(file) else None
        attributes = self.content.get("attributes") or {}
        if not isinstance(attributes, dict):
            raise damaged(self.file, "its attributes have no names")
        return attributes


def damaged(file: Path | str, cause: object) -> SdmdError:
    return SdmdError(f"{file} is truncated or damaged ({cause}); write or copy it again")


def node_file(directory: Path) -> Path | None:
    return next((directory / n for n in NODE_FILES if os.path.lexists(directory / n)), None)


def document_in(directory: Path) -> Document | None:
    if (file := node_file(directory)) is None:
        return None
    document = Document(file, read_json(file))
    if (version := document.content.get("zarr_format")) != document.version:
        raise damaged(file, f"its zarr_format is {version}, not {document.version}")
    if version == 3 and document.content.get("node_type") not in ("array", "group"):
        raise damaged(file, "it is of neither an array nor a group")
    return document


@retried_if_stale
def read_json(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text_file(file))
    except LimitError:
        raise
    except OSError as error:
        raise read_error(
            file, error, f"{file} cannot be read: {error.strerror}; restore it"
        ) from None
    except (ValueError, RecursionError) as error:
        raise damaged(file, f"not JSON: {error}") from None
    if not isinstance(content, dict):
        raise damaged(file, "not a JSON object")
    return content


def member_names(group: Path) -> list[str]:
    """Without links that lead back up."""
    above = (real := group.resolve(), *real.parents)
    with os.scandir(group) as entries:
        folders = [Path(entry) for entry in entries if entry.is_dir()]
    folders = [each for each in folders if not (each.is_symlink() and each.resolve() in above)]
    return sorted(each.name for each in folders if node_file(each) or has_lost_document(each))


def has_lost_document(directory: Path) -> bool:
    """Whether it has an array's attributes or chunks, though nothing says what it is."""
    return any(os.path.lexists(directory / name) for name in (ATTRIBUTES_FILE, "c"))


def stamped_files(directory: Path, budget: Budget, depth: int = 0) -> Iterator[str]:
    """An array's documents and chunks. Of a group, all documents and the chunks of its vectors,
    which may be times; its other arrays can have millions, and count only if they are read."""
    yield from (str(directory / name) for name in (*NODE_FILES, ATTRIBUTES_FILE))
    try:
        document = document_in(directory)
        if document and not document.is_array:
            names = member_names(directory)
            budget.visit(directory.resolve(), len(names), depth)
            for name in names:
                yield from stamped_files(directory / name, budget, depth + 1)
        elif document and (not depth or document.is_vector):
            yield from _chunk_files(str(directory), len(document.shape) + 1, budget)
    except (SdmdError, OSError) as error:  # reported if it is read
        if isinstance(error, LimitError):
            raise


def _chunk_files(directory: str, depth: int, budget: Budget) -> Iterator[str]:
    with os.scandir(directory) as entries:
        for entry in entries:
            if entry.name != "c" and not entry.name.removeprefix("c.").replace(".", "").isdigit():
                continue
            if not entry.is_dir():
                yield entry.path
            elif depth:
                if entry.is_symlink():
                    budget.visit(os.path.realpath(entry), 1)
                yield from _chunk_files(entry.path, depth - 1, budget)
