"""The disk space that a run takes, and whether it is there."""

import os
import shutil
from collections import Counter
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Self

from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.arrays import is_single
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.resources.plan import Plan, Resources
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.storage.matrices import Scratch


@dataclass(frozen=True)
class DiskNeed:
    """In bytes, over all workers, at each of the moments when much is needed."""

    scratch: tuple[int, ...]
    checkpoint: tuple[int, ...]
    modes: tuple[int, ...]

    @classmethod
    def of(
        cls,
        contents: Contents,
        settings: StreamOptions,
        plan: Plan,
        n_rows: int,
        rank: object,
        is_shared: bool,
    ) -> Self:
        """For a basis of `n_rows`. If it `is_shared`, its file becomes the checkpoint."""
        n, count, itemsize = contents.n_points, contents.n_snapshots, contents.dtype.itemsize
        basis = n * (itemsize * (n_rows + 1) + 1 + 8 * settings.is_weighted)
        n_modes = min(n_rows, settings.max_rank or n_rows) * (settings.delays + 1)
        modes = 16 * n * (min(rank, n_modes) if isinstance(rank, int) else n_modes)
        earlier = basis * (count is None or count > plan.block_size)
        scratch = 0, 0, 0
        if plan.panels:
            spool = _spool_bytes(contents, settings, plan)
            kept = spool + basis * (not is_shared)
            scratch = spool + basis + earlier, kept, kept
        # During an update, a save, and the writing of the modes.
        return cls(scratch, (earlier, earlier + basis, basis), (0, 0, modes))

    @property
    def total(self) -> int:
        return max(map(sum, zip(self.scratch, self.checkpoint, self.modes, strict=True)))


def _spool_bytes(contents: Contents, settings: StreamOptions, plan: Plan) -> int:
    """A pipe is spooled as it comes, before --select."""
    values = contents.n_points * bool(plan.panels and plan.panels.copies_blocks)
    values += prod(contents.fields[0].stored_shape) * settings.reading.is_stream
    rows = min(plan.block_size, contents.n_snapshots or plan.block_size)
    return rows * values * contents.compact_dtype.itemsize


def scratch_for(asked: Path | None, checkpoint: Path, comm: Communicator) -> Scratch:
    if asked or comm.size > 1:
        return Scratch(asked or checkpoint.parent)
    return Scratch(checkpoint.parent, checkpoint)


def announce(plan: Plan, scratch: Scratch, resources: Resources, console: Console) -> None:
    if plan.panels and not resources.basis:
        console.note(
            f"the basis does not fit in {bytes_text(plan.budget)} of memory, and is kept on disk "
            f"in {scratch.folder.absolute()}"
        )
    for note in plan.notes:
        console.tell(note)


def require_room(
    contents: Contents,
    settings: StreamOptions,
    rank: object,
    plan: Plan,
    held: int,
    paths: ResultPaths,
    scratch: Scratch,
    comm: Communicator,
    console: Console,
) -> None:
    """Refuse a basis on disk that will not fit. Clean data can need far less than their rank
    allows, so it is only a warning for one in memory, or for one that is yet to grow."""

    def shortage(n_rows: int) -> str:
        need = DiskNeed.of(contents, settings, plan, n_rows, rank, bool(scratch.checkpoint))
        return _shortage(need, paths, scratch, comm, held > 0)

    certain = plan.capacity if settings.max_rank else min(held + plan.block_size, plan.capacity)
    ways = "Make room, or use another -o or --scratch" + ", or a lower --max-rank" * (not held)
    ways += " or --precision single" * (not held and not is_single(contents.dtype))
    if plan.panels and (lack := shortage(certain)):
        error = SdmdError(f"with its basis on disk, this run needs {lack}. {ways}")
        error.on_all_workers = True
        raise error
    is_bounded = settings.max_rank or contents.n_snapshots
    if is_bounded and (lack := shortage(plan.capacity)):
        console.warn(f"if the data have {plan.capacity} directions, this run needs {lack}")


def require_scratch_room(
    contents: Contents, settings: StreamOptions, plan: Plan, scratch: Scratch
) -> None:
    """For a pass over the snapshots that leaves the basis as it is."""
    states = 2 * contents.n_points * (contents.dtype.itemsize + 9)
    needed = states + _spool_bytes(contents, settings, plan)
    free = shutil.disk_usage(_nearest_existing(scratch.folder)).free
    if plan.panels and needed > free:
        raise SdmdError(
            f"with the basis on disk, this needs {bytes_text(needed)} in {scratch.folder}, where "
            f"{bytes_text(free)} is free. Make room, or use another --scratch"
        )


def _nearest_existing(folder: Path) -> Path:
    return next(each for each in [folder, *folder.absolute().parents] if each.exists())


def _shortage(
    need: DiskNeed, paths: ResultPaths, scratch: Scratch, comm: Communicator, is_resumed: bool
) -> str:
    """The same on all workers: what is lacking on some disk, or nothing."""
    is_local = scratch.folder != paths.checkpoint.parent
    places = [(scratch.folder, [size // comm.size for size in need.scratch])] * is_local
    if comm.is_root:
        there = paths.checkpoint.stat().st_size if is_resumed and paths.checkpoint.exists() else 0
        places += [(scratch.folder, list(need.scratch))] * (not is_local)
        places.append((paths.checkpoint.parent, [size - there for size in need.checkpoint]))
        places.append((paths.directory, list(need.modes)))
    own = []
    for folder, sizes in places:
        existing = _nearest_existing(folder)
        disk = f"{os.uname().nodename} {existing.stat().st_dev}"
        own.append([disk, str(folder), shutil.disk_usage(existing).free, sizes])
    claims = [claim for each in comm.gather(own) for claim in each]
    needed: Counter[tuple[str, int]] = Counter()
    for disk, _, _, sizes in claims:
        needed.update({(disk, moment): size for moment, size in enumerate(sizes)})
    for disk, folder, free, sizes in claims:
        most = max(needed[disk, moment] for moment in range(len(sizes)))
        if most > free and any(sizes):
            return f"{bytes_text(most)} in {folder}, where {bytes_text(free)} is free"
    return ""
