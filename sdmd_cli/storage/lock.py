"""One writer a file. The kernel drops the lock with the process, so a kill leaves none."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.atomic import writing


@contextlib.contextmanager
def locked(path: Path, shown_as: Path) -> Iterator[bool]:
    """Hold the lock on writing `path`. Yields False on a file system that has no locks."""
    lock_path = path.with_name(f".{path.name}.sdmd-lock")
    with writing(shown_as):
        descriptor, is_held = _acquire(lock_path, shown_as)
    try:
        yield is_held
    finally:
        with contextlib.suppress(OSError):
            lock_path.unlink()
        os.close(descriptor)


def _acquire(lock_path: Path, shown_as: Path) -> tuple[int, bool]:
    while True:
        descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return descriptor, False
            os.close(descriptor)
            raise SdmdError(
                f"another sdmd is writing to {shown_as}; wait for it to end, or choose another -o"
            ) from None
        # The last holder may have removed the file between our open and our lock.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock_path.stat()):
                return descriptor, True
        os.close(descriptor)
