"""A Zarr store's metadata: its documents, their attributes, and the checks before zarr sees them.

Consolidated copies may be stale, so only the originals count.
"""

import base64
import json
import os
import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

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

DIMENSIONS = "_ARRAY_DIMENSIONS"
SHARDING = "sharding_indexed"
OBJECT_CODECS = ("pickle", "json", "json2", "msgpack", "msgpack2", "vlen-array")
REWRITE = "write the array again with zarr's default codecs"


@dataclass(frozen=True)
class Document:
    """The JSON file in which a group or an array describes itself."""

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
        """Tell whether it is an array with at most one axis that is longer than 1."""
        return self.is_array and prod(self.shape) <= max(self.shape, default=1)

    def attributes(self) -> dict[str, Any] | None:
        """Return the attributes; None if version 2's file of them is absent."""
        if self.version == 2:
            file = self.file.with_name(ATTRIBUTES_FILE)
            return read_json(file) if os.path.lexists(file) else None
        attributes = self.content.get("attributes") or {}
        if not isinstance(attributes, dict):
            raise damaged(self.file, "its attributes have no names")
        return attributes


def damaged(file: Path | str, cause: object) -> SdmdError:
    """Return the error for a truncated or damaged file."""
    return SdmdError(f"{file} is truncated or damaged ({cause}); write or copy it again")


def node_file(directory: Path) -> Path | None:
    """Return the path of the directory's zarr.json, .zarray or .zgroup, or None."""
    return next((directory / n for n in NODE_FILES if os.path.lexists(directory / n)), None)


def read_document(directory: Path) -> Document | None:
    """Read and check the document of a group or array; None if the directory has none."""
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
        otherwise = f"{file} cannot be read: {error.strerror}; restore it"
        raise read_error(file, error, otherwise) from None
    except (ValueError, RecursionError) as error:
        raise damaged(file, f"not JSON: {error}") from None
    if not isinstance(content, dict):
        raise damaged(file, "not a JSON object")
    return content


def member_names(group: Path) -> list[str]:
    """Return the names of a group's arrays and groups, without links that lead back up."""
    above = (real := group.resolve(), *real.parents)
    with os.scandir(group) as entries:
        folders = [Path(entry) for entry in entries if entry.is_dir()]
    folders = [each for each in folders if not (each.is_symlink() and each.resolve() in above)]
    return sorted(each.name for each in folders if node_file(each) or has_lost_document(each))


def has_lost_document(directory: Path) -> bool:
    """Tell whether a directory has an array's attributes or chunks, but nothing describes it."""
    return any(os.path.lexists(directory / name) for name in (ATTRIBUTES_FILE, "c"))


def fingerprint_files(directory: Path, budget: Budget, depth: int = 0) -> Iterator[str]:
    """Yield the files that stand for an array or a group in the inputs' fingerprint.

    Of an array, its documents and chunks. Of a group, all documents and the chunks of its vectors,
    which may be times; its other arrays can have millions, and count only if they are read.
    """
    yield from (str(directory / name) for name in (*NODE_FILES, ATTRIBUTES_FILE))
    try:
        document = read_document(directory)
        if document and not document.is_array:
            names = member_names(directory)
            budget.visit(directory.resolve(), len(names), depth)
            for name in names:
                yield from fingerprint_files(directory / name, budget, depth + 1)
        elif document and (not depth or document.is_vector):
            yield from _chunk_files(str(directory), len(document.shape) + 1, budget)
    except (SdmdError, OSError) as error:  # reported if it is read
        if isinstance(error, LimitError):
            raise


def _chunk_files(directory: str, depth: int, budget: Budget) -> Iterator[str]:
    """Yield the paths of an array's chunks, down to `depth` levels of folders."""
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


def plain_attributes(stored: dict[str, Any]) -> dict[str, Any]:
    """Return JSON's attributes as other formats give them: no nulls, and _FillValue decoded."""
    attributes = {key: _ragged_as_text(value) for key, value in stored.items() if value is not None}
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _decode_fill_value(attributes["_FillValue"])
    return attributes


def with_fill_value(attributes: dict[str, Any], fill: Any) -> dict[str, Any]:
    """Add the array's fill value to _FillValue, as xarray keeps it there in version 2."""
    own = attributes.get("_FillValue", fill)
    if isinstance(own, int | float) and own != fill and fill:
        own = [own, fill]
    return {**attributes, "_FillValue": own}


def _ragged_as_text(value: Any) -> Any:
    """Return a ragged list, which is no array, as JSON text, and any other value unchanged."""
    try:
        np.asarray(value)
    except ValueError:
        return json.dumps(value)
    return value


def _decode_fill_value(fill: Any) -> Any:
    """Decode xarray's _FillValue of version 3: a double in base64, or two if it is complex."""
    parts = fill if isinstance(fill, list) and len(fill) == 2 else [fill]
    if not all(isinstance(p, str) and re.fullmatch(r"[A-Za-z0-9+/]{11}=", p) for p in parts):
        return fill
    numbers = [struct.unpack("<d", base64.b64decode(part))[0] for part in parts]
    return complex(*numbers) if len(numbers) == 2 else numbers[0]


def require_library(path: str) -> None:
    """Raise unless version 3 or later of the zarr library is installed."""
    try:
        import zarr

        is_usable = int(zarr.__version__.split(".")[0]) >= 3
    except ImportError:
        is_usable = False
    if not is_usable:
        raise SdmdError(
            f"{path} is a Zarr store, which needs the zarr extra: pip install 'sdmd-cli[zarr]'"
        )


def open_with_library(document: Document) -> Any:
    """Check an array's codecs and layout, and return zarr's read-only array of that document."""
    import zarr
    from zarr.storage import LocalStore, StorePath

    content, directory = document.content, document.file.parent
    names = list(_codec_names([content.get(key) for key in ("codecs", "filters", "compressor")]))
    for name in names:
        if name.removeprefix("numcodecs.") in OBJECT_CODECS:
            raise SdmdError(
                f"{directory} holds Python objects (the codec {name}), which are never loaded; "
                "write it as an array of numbers"
            )
    for name in names:
        if not _is_codec_installed(name, document.version):
            raise SdmdError(
                f"{directory} needs the codec {name}, which is not installed; install the "
                f"package that provides it, or {REWRITE}"
            )
    if feature := _unsupported_feature(content, names):
        raise SdmdError(f"{directory} uses {feature}, which sdmd does not read; {REWRITE}")
    try:
        with warnings.catch_warnings(action="ignore"):  # of what other implementations may not read
            place = StorePath(LocalStore(directory, read_only=True))
            array = zarr.Array.from_dict(place, {**content, "attributes": {}})
        if not all(array.chunks) or len(array.chunks) != len(array.shape):
            raise ValueError(f"chunks of shape {array.chunks}")
    except Exception as error:  # the library raises many classes
        raise read_error(
            document.file,
            error,
            f"{document.file} is damaged, or too new for zarr {zarr.__version__} "
            f"({describe_error(error)}); write or copy it again, or upgrade zarr",
        ) from None
    if any(n % m for n, m in zip(array.shards or (), array.chunks, strict=False)):
        raise damaged(document.file, "its chunks do not divide its shards")
    return array


def describe_error(error: Exception) -> str:
    """Return a library's error as one short line."""
    text = " ".join(str(error).split())[:200]
    return f"it lacks {text}" if isinstance(error, KeyError) else text or type(error).__name__


def _codec_names(part: Any) -> Iterator[str]:
    """Yield the names of the codecs in part of a document, those within a shard too."""
    if isinstance(part, list):
        for each in part:
            yield from _codec_names(each)
    elif isinstance(part, str):
        yield part
    elif isinstance(part, dict):
        yield from (str(part[key]) for key in ("id", "name") if key in part)
        if isinstance(inner := part.get("configuration"), dict):
            yield from _codec_names([inner.get("codecs"), inner.get("index_codecs")])
            yield from [f"numcodecs.{inner['id']}"] if "id" in inner else []


def _is_codec_installed(name: str, version: int) -> bool:
    from numcodecs import registry  # type: ignore[import-untyped, unused-ignore]
    from zarr.registry import get_codec_class

    if version == 3:
        try:
            get_codec_class(name)
        except (KeyError, ValueError, ImportError):
            return False
        if not name.startswith("numcodecs."):
            return True
    name = name.removeprefix("numcodecs.")
    return name in registry.codec_registry or name in registry.entries


def _unsupported_feature(content: dict[str, Any], codec_names: list[str]) -> str:
    """Name a feature of the array that would hide absent chunks from the check, or return ""."""
    grid = content.get("chunk_grid")
    if isinstance(grid, dict) and grid.get("name") != "regular":
        return f"a chunk grid of the kind {grid.get('name')}"
    if content.get("storage_transformers"):
        return "a storage transformer"
    if codec_names.count(SHARDING) > 1:
        return "shards within shards"
    if SHARDING in codec_names and len(content.get("codecs", ())) != 1:
        return "codecs around its shards"
    return ""
