"""From an exception to one message and an exit status, also among MPI ranks."""

import contextlib
import os
import traceback
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import click

from sdmd_cli.errors import Interrupted, SdmdError, Stopped, UsageError

if TYPE_CHECKING:
    from sdmd_cli.core.communicator import Communicator

# How the launchers of Open MPI, MPICH and its kin, and SLURM tell a process its place.
LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


class _ReportedByRoot(SdmdError):
    """Rank 0 prints the message; this rank only exits with the same status."""


class _Launch(NamedTuple):
    """How many processes a launcher has started, this one's rank, and the variable that says so."""

    size: int = 1
    rank: int = 0
    variable: str = ""


def report_failure(error: BaseException) -> int:
    """Print the error's message and return the exit status. A bug is raised again."""
    if isinstance(error, click.ClickException):
        if _detect_launch().rank == 0:
            error.show()
        return error.exit_code
    if isinstance(error, click.Abort | KeyboardInterrupt):
        error = Interrupted("Interrupted. Files that were complete are as they were.")
    elif isinstance(error, MemoryError):
        error = SdmdError("out of memory; give --memory with what this job may use")
    elif isinstance(error, OSError):
        error = SdmdError(f"{error.filename or 'the system'}: {error.strerror or error}")
    if not isinstance(error, SdmdError):
        raise error
    if not isinstance(error, _ReportedByRoot):
        with contextlib.suppress(OSError):
            click.echo(str(error) if isinstance(error, Stopped) else f"Error: {error}", err=True)
    return error.exit_status


def _detect_launch() -> _Launch:
    """Read from the environment whether an MPI launcher has started this process."""
    for size_name, rank_name in LAUNCHERS.items():
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "")
        if size.isdecimal():
            return _Launch(int(size), int(rank) if rank.isdecimal() else 0, size_name)
    return _Launch()


def _silent_unless_root(error: SdmdError, rank: int) -> SdmdError:
    """Return the error on rank 0, and on other ranks one that prints nothing."""
    silent = _ReportedByRoot()
    silent.exit_status = error.exit_status
    return silent if rank else error


@contextlib.contextmanager
def workers(use_mpi: bool, reads_a_pipe: bool) -> Iterator["Communicator"]:
    """Yield the run's communicator. A failure is reported once, and leaves no rank waiting."""
    launched, rank, variable = _detect_launch()
    if not use_mpi:
        # A solver's rank that pipes into sdmd hands its variables down.
        if launched > 1 and not reads_a_pipe:
            message = (
                f"{launched} copies of sdmd were launched, and each would do the whole job; add "
                f"--mpi to share the points among them (or unset {variable} for separate runs)"
            )
            raise _silent_unless_root(UsageError(message), rank)
        from sdmd_cli.core.communicator import Communicator

        yield Communicator()
        return
    from sdmd_cli.run.resources.mpi import MpiCommunicator

    try:
        comm = MpiCommunicator()
        if comm.size == 1 < launched:
            raise SdmdError(
                f"{launched} ranks were launched, but each is alone in its MPI world; use the "
                "launcher of the MPI library that mpi4py loads"
            )
    except SdmdError as error:
        raise _silent_unless_root(error, rank) from None
    try:
        yield comm
    except BaseException as error:
        if comm.size == 1:
            raise
        if isinstance(error, SdmdError) and error.on_all_workers:
            raise _silent_unless_root(error, comm.rank) from None
        status = 1
        try:
            status = report_failure(error)
        except BaseException:
            traceback.print_exc()
        comm.abort(status)
