"""What `run` and `resume` share: the signals, the MPI ranks, the job and its ending."""

import atexit
import contextlib
import gc
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from sdmd_cli.commands.failures import workers
from sdmd_cli.commands.options import Options, build, console_from, overrides_from
from sdmd_cli.console import Console
from sdmd_cli.errors import UsageError
from sdmd_cli.stopping import STOP, ignore_signals, release_signals

if TYPE_CHECKING:  # loaded late, so that --help and the handlers of signals come first
    from sdmd_cli.analysis.result import Result
    from sdmd_cli.job.run import Job
    from sdmd_cli.run.saved.directory import ResultPaths


def carry_out_job(
    options: Options,
    find_paths: Callable[[Console], "ResultPaths"],
    work: Callable[["Job"], "Result | None"],
) -> None:
    """Set up the job that the options describe, let `work` run it, and print its result."""
    STOP.listen(options["max_time"])
    atexit.register(ignore_signals)
    with workers(options["mpi"], "-" in options["inputs"]) as comm:
        with _without_collecting_garbage():
            from sdmd_cli.commands.printing import print_live_line, print_result
            from sdmd_cli.job.run import Job
            from sdmd_cli.run.context import RunContext, Schedule
            from sdmd_cli.run.resources.machine import tune_allocator
            from sdmd_cli.run.resources.plan import Resources
        release_signals()
        comm.collective(lambda: _check_live_options(options))
        tune_allocator()
        console = console_from(options)
        console.quiet |= not comm.is_root
        paths = comm.collective(lambda: find_paths(console))
        resources, schedule = build(Resources, options), build(Schedule, options)
        context = RunContext(paths, resources, schedule, console, comm)
        on_every = partial(print_live_line, options)
        result = work(Job(context, overrides_from(options), options["overwrite"], on_every))
    if result:
        print_result(result, options, console)
        console.say(f"Results are in {paths.directory}.")


def _check_live_options(options: Options) -> None:
    if options["idle_timeout"] is not None and not (options["follow"] or "-" in options["inputs"]):
        raise UsageError("--idle-timeout goes with --follow, or with standard input")
    if options["every"] and options["format"] not in (None, "json"):
        raise UsageError("--every prints JSON lines; drop --format")


@contextlib.contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """Keep the collector off what imports make; to search it, now and at exit, takes 0.1 s."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
