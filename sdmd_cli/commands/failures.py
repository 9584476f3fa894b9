"""From an exception to one message and an exit status, also among MPI ranks."""

import contextlib
import os
import traceback
from collections.abc import Iterator
from typing import TYPE_CHECKING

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


class _AlreadySaid(SdmdError):
    """Another rank prints the message."""


def report_failure(error: BaseException) -> int:
    """Returns the exit status. What is not the data's or the system's fault is raised again."""
    if isinstance(error, click.ClickException):
        if _launch()[1] == 0:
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
    if not isinstance(error, _AlreadySaid):
        with contextlib.suppress(OSError):
            click.echo(str(error) if isinstance(error, Stopped) else f"Error: {error}", err=True)
    return error.exit_status


def _launch() -> tuple[int, int, str]:
    """The number of processes launched, this one's rank, and the variable that says so."""
    for size_name, rank_name in LAUNCHERS.items():
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "")
        if size.isdecimal():
            return int(size), int(rank) if rank.isdecimal() else 0, size_name
    return 1, 0, ""


def _said_by_rank_0(error: SdmdError, rank: int) -> SdmdError:
    silent = _AlreadySaid()
    silent.exit_status = error.exit_status
    return silent if rank else error


@contextlib.contextmanager
def workers(use_mpi: bool, reads_a_pipe: bool) -> Iterator["Communicator"]:
    """The team of this run. A failure is told once, and leaves no rank waiting."""
    launched, rank, variable = _launch()
    if not use_mpi:
        # A solver's rank that pipes into sdmd hands its variables down.
        if launched > 1 and not reads_a_pipe:
            message = (
                f"{launched} copies of sdmd were launched, and each would do the whole job; add "
                f"--mpi to share the points among them (or unset {variable} for separate runs)"
            )
            raise _said_by_rank_0(UsageError(message), rank)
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
        raise _said_by_rank_0(error, rank) from None
    try:
        yield comm
    except BaseException as error:
        if comm.size == 1:
            raise
        if isinstance(error, SdmdError) and error.on_all_workers:
            raise _said_by_rank_0(error, comm.rank) from None
        status = 1
        try:
            status = report_failure(error)
        except BaseException:
            traceback.print_exc()
        comm.abort(status)
