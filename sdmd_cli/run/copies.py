"""The check that all MPI ranks see the same data at the paths that they were given.

On a shared file system they see the very same files, which costs a look at each. Copies on the
nodes' own disks are compared value by value: each rank's points are also read by a rank that has
another copy. That reads far less than making the copies did.
"""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sdmd_cli.console import Console
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.tiles import cut
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.fingerprint import digest
from sdmd_cli.run.saved.input_paths import mask_and_weight_files
from sdmd_cli.run.saved.metadata import StreamOptions, digest_of
from sdmd_cli.run.weights import read_multiplier
from sdmd_cli.sources.protocol import Contents, Source
from sdmd_cli.stopping import STOP


def require_same(value: Any, what: str | Path, comm: Communicator) -> None:
    """Raise on all ranks unless all have the same JSON-like `value`, which describes `what`."""
    values = comm.gather(digest_of(value))
    usual = Counter(values).most_common(1)[0][0]
    if odd := [rank for rank, each in enumerate(values) if each != usual]:
        hosts, other = comm.gather(os.uname().nodename), values.index(usual)
        raise SdmdError(
            f"{what} on {hosts[odd[0]]} (rank {odd[0]}) differs from that on {hosts[other]} (rank "
            f"{other}); copy it to every node again, or give a path that all nodes share"
        ).on_all_ranks()


def require_same_contents(contents: Contents, comm: Communicator) -> None:
    """Compare the shapes, counts and times that the ranks have found in the archive."""
    if comm.size > 1:
        times = b"" if contents.times is None else contents.times.tobytes()
        layout = [(field.name, field.shape) for field in contents.fields], contents.dtype.str
        timing = contents.dt, contents.breaks.tolist(), hashlib.sha256(times).hexdigest()
        described = layout, contents.precision, contents.n_snapshots, timing
        require_same(described, contents.label, comm)


def require_same_values(
    source: Source,
    settings: StreamOptions,
    first: int,
    plan: Plan,
    comm: Communicator,
    console: Console,
) -> None:
    """Compare the snapshots from `first` on, where the ranks read different copies of them.

    A run that starts also compares its mask and weights.
    """
    if comm.size == 1:
        return
    contents = source.contents
    if checked := _ranks_to_check(contents.files, comm):
        console.note("the ranks read different copies of the archive, which are compared first")
        snapshots = range(first, contents.n_snapshots or 0)

        def snapshot_digests(local_points: range) -> Iterator[int]:
            for part, points, rows in plan.pieces.read(source, snapshots, local_points):
                for snapshot, values in zip(part, rows, strict=True):
                    yield digest(values, snapshot * contents.n_points + points.start)

        _compare_copies(snapshot_digests, checked, contents.label, contents.n_points, comm)
    files = [] if first else mask_and_weight_files(settings)
    if checked := _ranks_to_check(files, comm):

        def multiplier_digests(local_points: range) -> Iterator[int]:
            for points in cut(local_points, plan.points_at_once):
                multiplier = read_multiplier(settings, contents.fields, points)
                assert multiplier is not None
                yield digest(multiplier, points.start)

        what = " or ".join(dict.fromkeys(settings.mask + settings.weights))
        _compare_copies(multiplier_digests, checked, what, contents.n_points, comm)


def _ranks_to_check(files: list[str], comm: Communicator) -> list[int] | None:
    """Return, for each rank, a rank that has another copy; None if all see the same files."""
    copies = comm.gather(comm.collective(lambda: _identify_copy(files)))
    largest = Counter(copies).most_common(1)[0][1]
    if largest == comm.size:
        return None
    by_copy = sorted(range(comm.size), key=copies.__getitem__)
    return [by_copy[(by_copy.index(rank) + largest) % comm.size] for rank in range(comm.size)]


def _identify_copy(files: list[str]) -> str:
    """Return a digest that tells copies apart. A device's number differs from node to node."""
    running = hashlib.sha256()
    for path in map(Path, files):
        STOP.raise_if_overdue()
        if path.exists():
            status = path.stat()
            running.update(repr((status.st_ino, status.st_size, status.st_ctime_ns)).encode())
    return running.hexdigest()


def _compare_copies(
    digests_of: Callable[[range], Iterator[int]],
    checked: list[int],
    what: str,
    n_points: int,
    comm: Communicator,
) -> None:
    """Raise unless each rank finds the same digests at the points of the rank that it checks."""

    def digest_of_rank(rank: int) -> int:
        def until_stopped() -> Iterator[int]:
            for each in digests_of(comm.local_points(n_points, rank)):
                STOP.raise_if_overdue()
                yield each

        return sum(comm.in_step(until_stopped())) % 2**64

    own = comm.gather(digest_of_rank(comm.rank))
    others = comm.gather(digest_of_rank(checked[comm.rank]))
    if disputed := [other for rank, other in enumerate(checked) if others[rank] != own[other]]:
        # All ranks read those points, to find the odd copy.
        require_same(digest_of_rank(disputed[0]), what, comm)
