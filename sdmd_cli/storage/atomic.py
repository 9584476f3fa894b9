"""Replacing a file so that a kill, a crash or a full disk leaves the old one or the new one."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from sdmd_cli.errors import SdmdError


def temporary_for(path: Path) -> Path:
    """One name a file: whoever holds the lock on it overwrites what a killed writer left."""
    return path.with_name(f".{path.name}.sdmd-tmp")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write into a message."""
    try:
        yield
    except OSError as error:
        kept = "; the earlier file is intact" if path.is_file() else ""
        raise SdmdError(
            f"{path} cannot be written: {error.strerror or error}{kept}. "
            "Check the space, quota and permissions there, or choose another place"
        ) from None


def discard_temporary(path: Path) -> None:
    with contextlib.suppress(OSError):
        temporary_for(path).unlink()


def commit(path: Path) -> None:
    """Put the temporary file in its place, durably."""
    temporary = temporary_for(path)
    _sync(temporary)
    temporary.replace(path)
    with contextlib.suppress(OSError):  # some file systems refuse to sync a directory
        _sync(path.parent)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write; it becomes `path` if the block ends without an error."""
    try:
        with writing(path):
            discard_temporary(path)
            yield temporary_for(path)
            commit(path)
    finally:
        discard_temporary(path)


def check_writable(path: Path) -> None:
    with writing(path):
        if path.is_dir():
            raise IsADirectoryError(21, "it is a directory")
        discard_temporary(path)
        try:
            temporary_for(path).write_bytes(b"\0")
        finally:
            discard_temporary(path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
