"""Handing an array's document to the zarr library, once it is known to be safe."""

import warnings
from collections.abc import Iterator
from typing import Any

from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.sources.formats.zarr.documents import Document, damaged

SHARDING = "sharding_indexed"
OBJECT_CODECS = ("pickle", "json", "json2", "msgpack", "msgpack2", "vlen-array")
REWRITE = "write the array again with zarr's default codecs"


def require_library(path: str) -> None:
    try:
        import zarr

        is_usable = int(zarr.__version__.split(".")[0]) >= 3
    except ImportError:
        is_usable = False
    if not is_usable:
        raise SdmdError(
            f"{path} is a Zarr store, which needs the zarr extra: pip install 'sdmd-cli[zarr]'"
        )


def library_array(document: Document) -> Any:
    """Read-only, and made from the very document that was checked."""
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
        if not _is_installed(name, document.version):
            raise SdmdError(
                f"{directory} needs the codec {name}, which is not installed; install the "
                f"package that provides it, or {REWRITE}"
            )
    if feature := _unsupported(content, names):
        raise SdmdError(f"{directory} uses {feature}, which sdmd does not read; {REWRITE}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what other implementations may not read
            place = StorePath(LocalStore(directory, read_only=True))
            array = zarr.Array.from_dict(place, {**content, "attributes": {}})
        if not all(array.chunks) or len(array.chunks) != len(array.shape):
            raise ValueError(f"chunks of shape {array.chunks}")
    except Exception as error:  # the library raises many classes
        raise read_error(
            document.file,
            error,
            f"{document.file} is damaged, or too new for zarr {zarr.__version__} "
            f"({describe(error)}); write or copy it again, or upgrade zarr",
        ) from None
    if any(n % m for n, m in zip(array.shards or (), array.chunks, strict=False)):
        raise damaged(document.file, "its chunks do not divide its shards")
    return array


def describe(error: Exception) -> str:
    text = " ".join(str(error).split())[:200]
    return f"it lacks {text}" if isinstance(error, KeyError) else text or type(error).__name__


def _codec_names(part: Any) -> Iterator[str]:
    """At any depth, as a shard's codecs are in its configuration."""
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


def _is_installed(name: str, version: int) -> bool:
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


def _unsupported(content: dict[str, Any], codec_names: list[str]) -> str:
    """What would hide from the check for absent chunks."""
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
