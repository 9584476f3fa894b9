"""One writer to a file, on any file system.

`flock` is local to a node on GPFS, BeeGFS and some Lustre mounts, and on NFS it can outlast a node
that crashed. So a writer leaves a lock file with its own name in it, and touches that while it
lives. Whether the owner of a lock lives is asked of the kernel if it ran on this machine, and is
otherwise seen from the touches.
"""

import contextlib
import functools
import hashlib
import os
import random
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from sdmd_cli.errors import SdmdError

HEARTBEAT_SECONDS = 1.0
# A lock from another machine that misses this many touches in a row is a dead job's.
MISSED_BEATS = 10
# Two writers that arrive together each step back for a random part of this time.
BACK_OFF_SECONDS = 0.2

_held: set[Path] = set()


class LockedError(SdmdError):
    """Another process writes to the same place."""


def own_name() -> str:
    """Return a name for this process that no other has, on any machine or at any time."""
    return _process_name(os.getpid())


def hidden_beside(path: Path, kind: str) -> Path:
    """Return the name of this process's lock, or temporary file, of some `kind` for `path`."""
    return path.with_name(f".{path.name}.sdmd-{kind}-{own_name()}")


def hidden_files(path: Path, kind: str) -> list[Path]:
    """List the files that `hidden_beside` names for any process."""
    prefix = f".{path.name}.sdmd-{kind}"
    with os.scandir(path.parent) as entries:
        return [path.with_name(each.name) for each in entries if each.name.startswith(prefix)]


@contextlib.contextmanager
def locked(paths: Sequence[Path], shown_as: Path) -> Iterator[None]:
    """Be the one writer of `paths`, or raise `LockedError`."""
    own = [hidden_beside(path, "lock") for path in paths]
    while True:
        _clear_dead_locks(_locks_on(paths), shown_as)
        try:
            for lock in own:
                lock.write_text(os.uname().nodename)
            # Of two that arrive together, at least the second sees the other's lock here.
            if _locks_on(paths) <= set(own):
                with _holding(own):
                    yield
                return
        finally:
            for lock in own:
                with contextlib.suppress(OSError):
                    lock.unlink()
        time.sleep(random.SystemRandom().uniform(0, BACK_OFF_SECONDS))


def require_lock(path: Path) -> None:
    """Raise if this process held the lock on `path`, and was taken for dead while suspended."""
    lock = hidden_beside(path, "lock")
    if lock in _held and not lock.exists():
        raise LockedError(
            f"another sdmd has taken over {path}, or its folder was removed; this run leaves it"
        )


@contextlib.contextmanager
def _holding(locks: list[Path]) -> Iterator[None]:
    """Keep touching the locks on a thread, so that other machines see that their owner lives."""
    done = threading.Event()

    def heartbeat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            for lock in locks:
                with contextlib.suppress(OSError):
                    os.utime(lock)

    threading.Thread(target=heartbeat, daemon=True).start()
    _held.update(locks)
    try:
        yield
    finally:
        _held.difference_update(locks)
        done.set()


def _locks_on(paths: Sequence[Path]) -> set[Path]:
    return {lock for path in paths for lock in hidden_files(path, "lock")}


def _clear_dead_locks(locks: set[Path], shown_as: Path) -> None:
    """Delete the locks, or raise `LockedError` if the owner of any lives."""
    if live := _find_live_lock(locks):
        host = ""
        with contextlib.suppress(OSError, ValueError):
            host = live.read_text()
        raise LockedError(
            f"another sdmd is writing to {shown_as}, on {host or 'some host'}; wait for it to "
            "end, or choose another -o"
        )
    for lock in locks:
        lock.unlink(missing_ok=True)


def _find_live_lock(locks: set[Path]) -> Path | None:
    """Return a lock whose owner lives, or None. Those from other machines are watched a while."""
    remote = {}
    for lock in locks:
        owner = lock.name.rpartition(".sdmd-lock-")[2]
        machine, _, process = owner.partition("-")
        if machine != _machine_name():
            remote[lock] = _last_touched(lock)
        elif owner == _process_name(int(process.partition("-")[0])):
            return lock
    deadline = time.monotonic() + MISSED_BEATS * HEARTBEAT_SECONDS
    while remote and time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        for lock, before in list(remote.items()):
            if (now := _last_touched(lock)) is None:
                del remote[lock]
            elif now != before:
                return lock
    return None


def _last_touched(lock: Path) -> int | None:
    try:
        with lock.open("rb") as file:  # only opening makes an NFS client ask the server
            return os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return None


def _process_name(pid: int) -> str:
    """Name a process of this machine by its number and its start, as numbers are used again."""
    started = ""
    with contextlib.suppress(OSError):
        state, *others = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        started = "" if state == b"Z" else others[18].decode()  # a zombie has ended
    return f"{_machine_name()}-{pid}-{started}"


@functools.cache
def _machine_name() -> str:
    """Name the processes that this one can see. Without /proc, those are only itself."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        view = f"{boot} {Path('/proc/self/ns/pid').readlink()} {os.getuid()}".encode()
    except OSError:
        view = os.urandom(16)
    return hashlib.sha256(view).hexdigest()[:10]
