"""The errors that reach a user as one message, without a traceback."""


class SdmdError(ValueError):
    """The data, a file or the system is at fault. The message gives the cause and the way out."""

    exit_status = 1
    on_all_workers = False  # if not, the other MPI ranks have to be aborted


class SdmdWarning(UserWarning):
    """In Python: a call goes on, but is probably not what was meant."""


class UsageError(SdmdError):
    """The options contradict each other, or have no meaning for this input."""

    exit_status = 2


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
