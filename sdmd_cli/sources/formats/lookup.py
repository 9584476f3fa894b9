"""`FILE:DATASET`, as typed on the command line, and the one array that it names."""

import glob
import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from sdmd_cli.errors import SdmdError, read_error, retried_if_stale
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.table import require_readable
from sdmd_cli.sources.formats.tree import DAMAGE, Node, Variable
from sdmd_cli.sources.names import leaf, listing


def split_location(text: str) -> tuple[str, str | None]:
    """Split PATH:DATASET into its two parts. A path that exists is taken colons and all."""
    splits = [(text[:at], text[at + 1 :]) for at in range(len(text)) if text[at] == ":"]
    for test in os.path.lexists, lambda pattern: any(glob.iglob(pattern)):  # noqa: PTH207
        for location, dataset in [(text, ""), *reversed(splits)]:
            if test(location):
                return location, dataset or None
    return splits[-1] if splits and splits[-1][0] else (text, None)


@retried_if_stale
def find_array(text: str, usual_names: Sequence[str], is_field: bool = False) -> ArrayRef:
    """Return the array that FILE:DATASET names; for FILE, its only one or one of a usual name.

    If what is wanted `is_field`, coordinates do not count.
    """
    path, name = split_location(text)
    if not Path(path).exists():
        raise SdmdError(f"{path}: no such file; give a file, or a dataset as FILE.h5:DATASET")
    kind = require_readable(path).reader
    if kind.is_index or (name and not kind.has_names):
        raise SdmdError(f"{text} names no array; give an NPY file, or FILE.h5:DATASET")
    try:
        with closing(kind(path)) as reader:
            if declared := reader.declared_fields((name,) if name else (), alone=True):
                return declared[0].refs[0]
            return reader.ref(name or _default_array_name(reader, usual_names, is_field))
    except DAMAGE as error:
        raise read_error(path, error) from None


def _default_array_name(reader: Reader, usual_names: Sequence[str], is_field: bool) -> str:
    path, held = reader.path, list(reader.root.variable_names())
    usual = [each for each in held if leaf(each) in usual_names]
    if is_field and not usual and len(held) > 1:
        usual = [each for each in held if not _is_scale(reader.root.get(each))]
    if len(usual or held) != 1:
        raise SdmdError(f"{path} holds {listing(held)}; name one, as {quoted(f'{path}:DATASET')}")
    return (usual or held)[0]


def _is_scale(node: Node | None) -> bool:
    return isinstance(node, Variable) and (node.is_scale() or node.is_placeholder())
