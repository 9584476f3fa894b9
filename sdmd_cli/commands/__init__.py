"""The `sdmd` command. Modules here load the numerics late, so that `--help` starts fast."""

import io
import os
import sys

from sdmd_cli.stopping import hold_signals

BLAS_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",  # the only one that OpenMP builds of OpenBLAS read
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main() -> None:
    """Run the command line, and exit with its status."""
    hold_signals()
    # sdmd brings its own threads. Left alone, BLAS would start a pool that only spins.
    os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, "1"))
    if isinstance(sys.stdout, io.TextIOWrapper):  # for names that are not UTF-8
        sys.stdout.reconfigure(errors="backslashreplace")
    from sdmd_cli.commands.failures import report_failure
    from sdmd_cli.commands.group import cli

    try:
        status = cli.main(prog_name="sdmd", standalone_mode=False)
    except Exception as error:
        status = report_failure(error)
    sys.exit(status)
