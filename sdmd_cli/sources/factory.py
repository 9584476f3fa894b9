"""The source for a set of reading options."""

import os
from collections.abc import Callable
from dataclasses import replace

from sdmd_cli.errors import UsageError
from sdmd_cli.sources.archive import Archive
from sdmd_cli.sources.discovery.catalog import Catalog
from sdmd_cli.sources.follow import Follower
from sdmd_cli.sources.pairs import PairedArchives
from sdmd_cli.sources.protocol import ReadOptions, Source
from sdmd_cli.sources.selection import parse_selection
from sdmd_cli.sources.stdin import Pipe, StandardInput
from sdmd_cli.sources.timing.segments import arrange


def open_source(
    options: ReadOptions,
    *,
    cancelled: Callable[[], bool] = lambda: False,
    follow: bool = False,
    idle_timeout: float | None = None,
    consumed: int = 0,
) -> Source:
    """Return the source that the options describe: an archive, two, a growing one, or a pipe.

    `cancelled` ends a wait for data. An earlier run has read `consumed` snapshots.
    """
    _refuse_conflicting_options(options, follow)
    if options.is_stream:
        if os.isatty(0):
            raise UsageError("standard input is a terminal; pipe snapshots into `sdmd run -`")
        return StandardInput(Pipe(0, cancelled, idle_timeout), options, consumed)
    if follow:
        return Follower(options, cancelled, idle_timeout, consumed)
    if options.is_split:
        x, y = (_open_archive(options, side) for side in options.inputs)
        return PairedArchives(x, y, options.dt_is_given)
    return _open_archive(options, *options.inputs)


def _open_archive(options: ReadOptions, *inputs: str) -> Archive:
    found = Catalog(replace(options, inputs=inputs)).scan()
    return Archive(arrange(found, options), found, options)


def _refuse_conflicting_options(options: ReadOptions, follow: bool) -> None:
    if options.select is not None:
        parse_selection(options.select)
    for conflict, message in [
        (
            (options.raw is None) != (options.shape is None),
            "--raw and --shape go together, as in --raw float32 --shape 80,135",
        ),
        (
            options.raw and not options.is_stream,
            "--raw reads standard input: sdmd run - --raw DTYPE --shape SHAPE < FILE",
        ),
        (
            options.pairs and len(options.inputs) > 2,
            "--pairs takes two inputs, X and Y, or one that holds x₁, y₁, x₂, y₂, …",
        ),
        (
            options.pairs and (options.trajectories or options.trajectory_axis is not None),
            "--pairs are separate already; drop --trajectories and --trajectory-axis",
        ),
        (
            follow and len(options.inputs) > 1,
            "--follow watches one input: a directory, a quoted glob or an HDF5 file",
        ),
        (
            follow and min(options.start or 0, options.stop or 0) < 0,
            "--follow has no end for a negative --start or --stop to count from",
        ),
    ]:
        if conflict:
            raise UsageError(message)
