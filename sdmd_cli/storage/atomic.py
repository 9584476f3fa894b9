"""Replacing a file so that a kill, a crash or a full disk leaves the old one or the new one."""

import contextlib
import errno
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.lock import hidden_beside, hidden_files, locked, own_name, require_lock


def temporary_for(path: Path) -> Path:
    """Return the name under which this process writes `path` before it is complete."""
    return hidden_beside(path, "tmp")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write into a message."""
    try:
        yield
    except OSError as error:
        require_lock(path)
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
    with open_descriptor(temporary, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)
    require_lock(path)
    temporary.replace(path)
    # Some file systems refuse to sync a directory.
    with contextlib.suppress(OSError), open_descriptor(path.parent, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write; it becomes `path` if the block ends without an error."""
    try:
        with writing(path):
            discard_temporary(path)
            yield temporary_for(path)
            commit(path)
    finally:
        discard_temporary(path)


@contextlib.contextmanager
def sole_writer(paths: Sequence[Path], shown_as: Path) -> Iterator[None]:
    """Lock `paths`, clear what dead writers left, and prove that the files can be written."""
    with contextlib.ExitStack() as stack:
        with writing(shown_as):
            stack.enter_context(locked(paths, shown_as))
        for path in paths:
            stack.callback(_remove_own_files, path)
            with writing(path):
                if path.is_dir():
                    raise IsADirectoryError(errno.EISDIR, "it is a directory")
                for leftover in hidden_files(path, "tmp") + hidden_files(path, "basis"):
                    leftover.unlink(missing_ok=True)
        yield


def _remove_own_files(path: Path) -> None:
    """Delete the hidden files that this process made beside `path`."""
    with contextlib.suppress(OSError):
        for each in hidden_files(path, ""):
            if each.name.endswith(own_name()):
                each.unlink()


@contextlib.contextmanager
def open_descriptor(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
