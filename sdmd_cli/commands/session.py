"""What `run` and `resume` share: the signals, the team, the job and its ending."""

import atexit
import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from sdmd_cli.commands.failures import workers
from sdmd_cli.commands.options import Options, build, console_from
from sdmd_cli.errors import UsageError
from sdmd_cli.stopping import STOP, ignore_signals, release_signals

if TYPE_CHECKING:
    from sdmd_cli.analysis.result import Result
    from sdmd_cli.job.run import Job
    from sdmd_cli.run.saved.directory import ResultPaths


def carry_out(
    options: Options, work: Callable[["Job"], tuple["Result | None", "ResultPaths"]]
) -> None:
    STOP.listen(options["max_time"])
    atexit.register(ignore_signals)
    reads_a_pipe = "-" in options["inputs"]
    with workers(options["mpi"], reads_a_pipe) as comm:
        with _without_collecting():
            from sdmd_cli.commands.printing import print_live_line, print_result
            from sdmd_cli.job.run import Job
            from sdmd_cli.run.loop import Schedule
            from sdmd_cli.run.resources.machine import tune_allocator
            from sdmd_cli.run.resources.plan import Resources
        release_signals()

        def check_usage() -> None:
            if options["idle_timeout"] is not None and not (options["follow"] or reads_a_pipe):
                raise UsageError("--idle-timeout goes with --follow, or with standard input")
            if options["every"] and options["format"] not in (None, "json"):
                raise UsageError("--every prints JSON lines; drop --format")

        comm.collective(check_usage)
        tune_allocator()
        console = console_from(options)
        console.quiet |= not comm.is_root
        job = Job(
            build(Resources, options),
            build(Schedule, options),
            console,
            comm,
            on_every=lambda metadata, factor: print_live_line(metadata, factor, options),
        )
        result, paths = work(job)
    if result:
        print_result(result, options, console)
        console.say(f"Results are in {paths.directory}.")


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """What imports make is never garbage. To search it, now and at exit, would take 0.1 s."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
