"""The errors that reach a user as one message, without a traceback."""

import contextlib
import errno
import functools
import os
import re
from collections.abc import Callable, Iterator
from typing import ParamSpec, Self, TypeVar

MAX_TRANSFER_BYTES = 1 << 30  # in one read or write, as macOS refuses 2 GiB

_P = ParamSpec("_P")
_T = TypeVar("_T")
_WAYS_OUT = {
    errno.EMFILE: "raise the limit on open files with ulimit -n",
    errno.ENFILE: "try again when the machine has fewer files open",
    errno.ENOMEM: "allow the job more memory, or give a smaller --memory",
    errno.EACCES: "check the permissions of the file and its folders",
    errno.EPERM: "check the permissions of the file and its folders",
}
# These come of a wrong path or of a wrong offset in a file, and not of the system's state.
_OF_THE_INPUT = (
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG),
    *(errno.EINVAL, errno.EOVERFLOW, errno.EFBIG),
)


class SdmdError(ValueError):
    """The data, a file or the system is at fault. The message gives the cause and the way out."""

    exit_status = 1
    on_all_workers = False  # if not, the other MPI ranks have to be aborted

    def on_all_ranks(self) -> Self:
        """Mark this error as one that every MPI rank raises, and return it."""
        self.on_all_workers = True
        return self


class SdmdWarning(UserWarning):
    """In Python: a call goes on, but is probably not what was meant."""


class UsageError(SdmdError):
    """The options contradict each other, or have no meaning for this input."""

    exit_status = 2


class ReadError(SdmdError):
    """The system failed to read a file, which says nothing about its contents."""

    errno: int | None = None

    @classmethod
    def of(cls, path: object, number: int | None) -> "ReadError":
        """Return the error for the system's error `number` on `path`, with its way out."""
        way_out = _WAYS_OUT.get(number or 0, "check its path, disk or mount, and try again")
        error = cls(f"{path} cannot be read: {os.strerror(number or errno.EIO)}; {way_out}")
        error.errno = number
        return error


class NotFiniteError(SdmdError):
    """A block holds NaN, infinity or values whose squares overflow. The state is untouched."""


class RankError(SdmdError):
    """The state cannot be solved as asked, though it can with other solving options."""


class SegmentError(UsageError):
    """SPOD's segment is too short, or longer than any trajectory."""


class HistoryError(SdmdError):
    """The run has no history, or it does not fit in memory."""

    remedy = ""  # options with which a resume gets further


class BasisFullError(SdmdError):
    """The basis would outgrow the rows reserved for it. The state is untouched."""


class Stopped(SdmdError):
    """A signal or the time limit ended the run early. The message says how to go on."""

    exit_status = 75


class Interrupted(Stopped):
    exit_status = 130


class Cancelled(Exception):
    """A wait for data was broken off by a request to stop."""


def system_errno(error: BaseException | None) -> int | None:
    """Return the number of the system's error behind an exception, however a library wraps it."""
    while error is not None:
        number = error.errno if isinstance(error, OSError) else None
        text = "" if isinstance(error, SdmdError) else str(error)
        # HDF5 gives the number only in its text.
        if stated := re.search(r"errno = (\d+), error message", text):
            number = int(stated[1])
        if isinstance(error, MemoryError) or "memory allocation failed" in text:
            number = errno.ENOMEM
        if number and number not in _OF_THE_INPUT:
            return number
        error = error.__cause__ or error.__context__
    return None


def read_error(path: object, error: BaseException, otherwise: str = "") -> SdmdError:
    """Return the error for a failed read, which blames either the system or the file.

    A file at fault is called damaged, unless `otherwise` gives another message.
    """
    if number := system_errno(error):
        return ReadError.of(path, number)
    if isinstance(error, FileNotFoundError):
        return SdmdError(f"{path} cannot be read: {error.filename or 'it'} is gone; restore it")
    if isinstance(error, UnicodeError):
        return SdmdError(f"{path} has or is given a name that is not UTF-8; rename that")
    return SdmdError(otherwise or f"{path} is damaged ({error}); write or copy it again")


@contextlib.contextmanager
def ignoring_file_faults(*kinds: type[Exception]) -> Iterator[None]:
    """Suppress these errors where a file's contents cause them, but not where the system does."""
    try:
        yield
    except kinds as error:
        if system_errno(error):
            raise


def retried_if_stale(read: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make a function that opens its own files run once more after a stale NFS handle."""

    @functools.wraps(read)
    def retried(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return read(*args, **kwargs)
        except Exception as error:
            if system_errno(error) != errno.ESTALE:
                raise
        # Here the traceback is gone, which held the stale file open.
        return read(*args, **kwargs)

    return retried
