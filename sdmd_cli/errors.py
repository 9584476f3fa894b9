"""The errors that reach a user as one message, without a traceback."""

import errno
import functools
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class SdmdError(ValueError):
    """The data, a file or the system is at fault. The message gives the cause and the way out."""

    exit_status = 1
    on_all_workers = False  # if not, the other MPI ranks have to be aborted


class SdmdWarning(UserWarning):
    """In Python: a call goes on, but is probably not what was meant."""


class UsageError(SdmdError):
    """The options contradict each other, or have no meaning for this input."""

    exit_status = 2


class ReadError(SdmdError):
    """The system failed to read one of sdmd's files, which says nothing about its contents."""

    errno: int | None = None

    @classmethod
    def of(cls, path: Path, cause: OSError) -> "ReadError":
        error = cls(
            f"{path} cannot be read: {cause.strerror}; check the path, its permissions, its disk "
            "and the limit on open files, and try again"
        )
        error.errno = cause.errno
        return error


def retrying_if_stale(read: Callable[P, T]) -> Callable[P, T]:
    """Make `read` start again, once, after a stale NFS handle.

    A handle goes stale when another node replaces the file, so nothing read before may be kept.
    """

    @functools.wraps(read)
    def retrying(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return read(*arguments, **options)
        except (ReadError, OSError) as error:
            if error.errno != errno.ESTALE:
                raise
        return read(*arguments, **options)

    return retrying


class NotFiniteError(SdmdError):
    """A block holds NaN, infinity or values whose squares overflow. The state is untouched."""


class RankError(SdmdError):
    """The state cannot be solved as asked, though it can with other solving options."""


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
