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
from sdmd_cli.run.resources.plan import Plan, Resources, Workload
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.solving import RankRequest
from sdmd_cli.storage.matrices import Scratch

# For each point: its flag in the mask, its weight, and its complex value in one mode.
MASK_BYTES, WEIGHT_BYTES, MODE_BYTES = 1, 8, 16


@dataclass(frozen=True)
class DiskNeed:
    """Bytes over all ranks: during an update, during a save, and while the modes are written."""

    scratch: tuple[int, ...]
    checkpoint: tuple[int, ...]
    modes: tuple[int, ...]

    @classmethod
    def estimate(
        cls, work: Workload, plan: Plan, n_vectors: int, rank: RankRequest | None, is_shared: bool
    ) -> Self:
        """Estimate the need of a basis of `n_vectors`, whose file `is_shared` as the checkpoint."""
        contents, settings, count = work.contents, work.settings, work.contents.n_snapshots
        weight = WEIGHT_BYTES if settings.is_weighted else 0
        # The latest snapshot is stored beside the basis.
        state = contents.n_points * (
            contents.dtype.itemsize * (n_vectors + 1) + MASK_BYTES + weight
        )
        previous_state = state if count is None or count > plan.block_size else 0
        n_modes = min(n_vectors, settings.max_rank or n_vectors) * (settings.delays + 1)
        if isinstance(rank, int):
            n_modes = min(rank, n_modes)
        scratch = 0, 0, 0
        if plan.panels:
            spool = _spool_bytes(work, plan)
            kept = spool if is_shared else spool + state
            scratch = spool + state + previous_state, kept, kept
        checkpoint = previous_state, previous_state + state, state
        return cls(scratch, checkpoint, (0, 0, MODE_BYTES * contents.n_points * n_modes))

    @property
    def total(self) -> int:
        """Return the most bytes that are needed at any one moment."""
        return max(map(sum, zip(self.scratch, self.checkpoint, self.modes, strict=True)))


@dataclass(frozen=True)
class Disks:
    """The places that a run writes to: its results, its checkpoint and its scratch files."""

    paths: ResultPaths
    resources: Resources
    comm: Communicator
    console: Console

    @property
    def scratch(self) -> Scratch:
        """Return the place for scratch files: --scratch, or else beside the checkpoint."""
        asked, checkpoint = self.resources.scratch, self.paths.checkpoint
        if asked or self.comm.size > 1:
            return Scratch(asked or checkpoint.parent)
        return Scratch(checkpoint.parent, checkpoint)

    def require_room(self, work: Workload, plan: Plan, rank: RankRequest) -> None:
        """Refuse a basis on disk that will not fit there. All ranks call this.

        Clean data can need far less than their rank allows, so a basis in memory, or one that is
        yet to grow, only gets a warning.
        """

        def shortage(n_vectors: int) -> str:
            need = DiskNeed.estimate(work, plan, n_vectors, rank, bool(self.scratch.checkpoint))
            return self._describe_shortage(need, is_resumed=work.basis_size > 0)

        certain = plan.capacity
        if not work.settings.max_rank:
            certain = min(work.basis_size + plan.block_size, plan.capacity)
        if plan.panels and (lack := shortage(certain)):
            message = f"with its basis on disk, this run needs {lack}. "
            message += "Make room, or use another -o or --scratch"
            if not work.basis_size:
                message += ", or a lower --max-rank"
                message += "" if is_single(work.contents.dtype) else " or --precision single"
            raise SdmdError(message).on_all_ranks()
        is_bounded = work.settings.max_rank or work.contents.n_snapshots
        if is_bounded and (lack := shortage(plan.capacity)):
            self.console.warn(f"if the data have rank {plan.capacity}, this run needs {lack}")

    def _describe_shortage(self, need: DiskNeed, is_resumed: bool) -> str:
        """Say which disk is too small for the claims of all ranks together; "" if none is."""
        comm, checkpoint, scratch = self.comm, self.paths.checkpoint, self.scratch.folder
        own = []
        if scratch != checkpoint.parent:  # it may be on each node's own disk
            own.append(_disk_claim(scratch, [size // comm.size for size in need.scratch]))
        elif comm.is_root:
            own.append(_disk_claim(scratch, list(need.scratch)))
        if comm.is_root:
            there = checkpoint.stat().st_size if is_resumed and checkpoint.exists() else 0
            own.append(_disk_claim(checkpoint.parent, [size - there for size in need.checkpoint]))
            own.append(_disk_claim(self.paths.directory, list(need.modes)))
        claims = [claim for each in comm.gather(own) for claim in each]
        needed: Counter[tuple[str, int]] = Counter()
        for disk, _, _, sizes in claims:
            needed.update({(disk, moment): size for moment, size in enumerate(sizes)})
        for disk, folder, free, sizes in claims:
            most = max(needed[disk, moment] for moment in range(len(sizes)))
            if most > free and any(sizes):
                return f"{bytes_text(most)} in {folder}, where {bytes_text(free)} is free"
        return ""


def _disk_claim(folder: Path, sizes: list[int]) -> tuple[str, str, int, list[int]]:
    """Return a name for the folder's disk, the folder, the free bytes, and the `sizes` wanted."""
    existing = _nearest_existing(folder)
    disk = f"{os.uname().nodename} {existing.stat().st_dev}"
    return disk, str(folder), shutil.disk_usage(existing).free, sizes


def _nearest_existing(folder: Path) -> Path:
    """Return the folder, or its nearest parent that exists."""
    return next(each for each in [folder, *folder.absolute().parents] if each.exists())


def _spool_bytes(work: Workload, plan: Plan) -> int:
    """Return the size of the scratch copies of one block."""
    contents = work.contents
    values = contents.n_points if plan.panels and plan.panels.copies_blocks else 0
    if work.settings.reading.is_stream:  # a pipe is spooled as it comes, before --select
        values += prod(contents.fields[0].stored_shape)
    rows = min(plan.block_size, contents.n_snapshots or plan.block_size)
    return rows * values * contents.compact_dtype.itemsize


def require_scratch_room(work: Workload, plan: Plan, scratch: Scratch) -> None:
    """Refuse a pass that leaves the basis as it is, if its scratch files will not fit."""
    per_point = work.contents.dtype.itemsize + MASK_BYTES + WEIGHT_BYTES
    needed = 2 * work.contents.n_points * per_point + _spool_bytes(work, plan)
    free = shutil.disk_usage(_nearest_existing(scratch.folder)).free
    if plan.panels and needed > free:
        raise SdmdError(
            f"with the basis on disk, this needs {bytes_text(needed)} in {scratch.folder}, where "
            f"{bytes_text(free)} is free. Make room, or use another --scratch"
        )


def announce_plan(plan: Plan, scratch: Scratch, resources: Resources, console: Console) -> None:
    """Print the plan's notes, and say so if it puts the basis on disk unasked."""
    if plan.panels and not resources.basis:
        console.note(
            f"the basis does not fit in {bytes_text(plan.budget)} of memory, and is kept on disk "
            f"in {scratch.folder.absolute()}"
        )
    for note in plan.notes:
        console.tell(note)
