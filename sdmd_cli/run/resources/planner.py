"""Fitting a run to its memory: where the basis lies, the block size, and how the input is read."""

import bisect
from collections.abc import Callable
from dataclasses import replace
from math import gcd

from sdmd_cli.console import bytes_text
from sdmd_cli.core.arrays import is_single
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.engine import (
    MAX_BLOCK_SIZE,
    MAX_TALL_BLOCK_SIZE,
    MAX_TALL_POINTS,
    VECTORS_ON_TRIAL,
    default_block_size,
    tall_block_size,
)
from sdmd_cli.core.tiles import TILE_WIDTH
from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.run.resources.machine import default_memory, default_threads, resident_bytes
from sdmd_cli.run.resources.plan import (
    ARRAYS_FOR_WEIGHTS,
    BYTES_PER_THREAD,
    MODE_PIECE_BYTES,
    USABLE_FRACTION,
    WEIGHTS_CHUNK_COPIES,
    WEIGHTS_CHUNK_PARTS,
    Footprint,
    Panels,
    Plan,
    Resources,
    Workload,
)
from sdmd_cli.sources.chunk_layout import Pieces
from sdmd_cli.sources.protocol import ChunkLayout, ReadCost

# Below this, rotating the basis at every block costs more than keeping it on disk.
USEFUL_BLOCK_SIZE = 16
# On disk, every block reads the basis twice and writes it once, so blocks are larger.
LARGER_ON_DISK = 2
# Half a megabyte of each row; longer reads are no faster.
MAX_TILES_A_STRIP = 32
# Wider strips gain little, so they leave this part of the budget free.
STRIPS_MARGIN = 0.1
# Unless asked for, no more threads than take this part of the budget.
THREADS_FRACTION = 0.15
# A growing basis is left room for this many blocks, or it would be full at once.
BLOCKS_TO_GROW = 4
# A refusal blames arrays that are loaded whole, or large chunks, from this part of the need on.
LOADED_FRACTION, CHUNKS_FRACTION = 1 / 3, 1 / 4


class Planner:
    """Fits a run to its memory budget, or refuses it with what it would need."""

    def __init__(self, work: Workload, resources: Resources, comm: Communicator) -> None:
        contents, max_rank, source = work.contents, work.settings.max_rank, work.source
        self._work, self._resources, self._comm = work, resources, comm
        self._budget, self._origin = default_memory(comm.on_this_node)
        if resources.memory:
            self._budget, self._origin = resources.memory, "--memory"
        self._usable = int(self._budget * USABLE_FRACTION)

        # Only a plain run on few points has the update for larger blocks.
        is_plain = comm.size == 1 and resources.basis != "disk" and not work.settings.half_life
        self._is_small = is_plain and contents.n_points <= MAX_TALL_POINTS
        self._longest_block = MAX_TALL_BLOCK_SIZE if self._is_small else MAX_BLOCK_SIZE
        self._asked_block = resources.block_size
        if source and self._asked_block:
            self._asked_block = min(self._asked_block, self._longest_block)
        tall_block = 0
        if source and self._is_small:
            tall_block = tall_block_size(contents.n_points, contents.n_snapshots or 0)
        self._usual_block = self._asked_block or tall_block or default_block_size(max_rank)

        n_points = -(-contents.n_points // comm.size)
        cost = source.cost(self._usual_block) if source else ReadCost()
        per_thread = BYTES_PER_THREAD + MODE_PIECE_BYTES + cost.bytes_per_thread
        affordable = max(int(THREADS_FRACTION * self._budget / per_thread), 1)
        threads = resources.threads or min(default_threads(comm), affordable)
        threads = min(threads, max(n_points // TILE_WIDTH, 2))
        self._needs = Footprint(work, n_points, threads, cost, resident_bytes() + work.other_bytes)

        most = min(contents.n_points, contents.n_snapshots or contents.n_points)
        kept = max_rank + VECTORS_ON_TRIAL if max_rank else most
        self._full_capacity = max(min(kept, most), work.basis_size)

    def unconstrained_bytes(self) -> int:
        """Return the memory that the run takes if the budget is no obstacle."""
        needed = self._bytes_in_memory(self._full_capacity, self._usual_block)
        return needed + self._needs.cost.window * self._needs.window_step

    def plan(self, earlier_block_size: int | None = None) -> Plan:
        """Return a plan whose block size, capacity and place of the basis all ranks agree on.

        A resumed run keeps its block size if it can, and with that every bit of its result.
        """
        comm, where = self._comm, self._resources.basis
        # With so few points the disk would save nothing, or some ranks have none.
        if self._is_small or self._work.contents.n_points < comm.size:
            where = "memory"
        plan = comm.collective(lambda: self._plan_this_rank(earlier_block_size, where))
        if len(set(comm.gather(plan.panels is None))) > 1:
            plan = comm.collective(lambda: self._plan_this_rank(earlier_block_size, "disk"))
        own = [plan.block_size, plan.capacity, plan.fallback.capacity if plan.fallback else 0]
        block_size, capacity, fallback_capacity = map(min, zip(*comm.gather(own), strict=True))
        fallback = None
        if plan.fallback and fallback_capacity > capacity:
            fallback = replace(plan.fallback, block_size=block_size, capacity=fallback_capacity)
        return replace(plan, block_size=block_size, capacity=capacity, fallback=fallback)

    def _plan_this_rank(self, earlier_block_size: int | None, where: str | None) -> Plan:
        """Return the first that fits: useful blocks in memory, or on disk, then smaller ones."""
        asked = self._asked_block
        earlier = None if asked else earlier_block_size
        given = min(earlier, self._longest_block) if earlier else asked
        places = {
            "memory": (self._bytes_in_memory, self._usual_block, self._plan_in_memory),
            "disk": (self._bytes_on_disk, LARGER_ON_DISK * self._usual_block, self._plan_on_disk),
        }
        choices = [places[where]] if where else list(places.values())
        for least in [asked] if asked else [USEFUL_BLOCK_SIZE, 1]:
            for needed, usual, make_plan in choices:
                block_size = self._largest_block(needed, given or usual)
                if block_size >= min(least, given or usual):
                    plan = make_plan(block_size)
                    if earlier and block_size != earlier:
                        note = Note(f"the block size goes from {earlier} to {block_size}, to fit")
                        plan = replace(plan, notes=(*plan.notes, note))
                    return plan
        smallest = asked or 1
        capacity = self._least_capacity(smallest)
        raise self._memory_error(min(needed(capacity, smallest) for needed, _, _ in choices))

    def _largest_fitting(self, limit: int, needed: Callable[[int], int]) -> int:
        """Return the largest count up to `limit` whose `needed` bytes fit the budget; 0 if none."""
        return bisect.bisect(range(1, limit + 1), self._usable, key=needed)

    def _largest_block(self, needed: Callable[[int, int], int], wanted: int) -> int:
        """Return the largest block size up to `wanted` that fits beside the least basis."""
        return self._largest_fitting(wanted, lambda b: needed(self._least_capacity(b), b))

    def _least_capacity(self, block_size: int) -> int:
        """Return the fewest basis vectors to reserve: all, unless the basis grows without bound."""
        if self._work.settings.max_rank or not self._work.source:
            return self._full_capacity
        return min(self._work.basis_size + BLOCKS_TO_GROW * block_size, self._full_capacity)

    def _snapshots_in_block(self, block_size: int) -> int:
        if not self._work.source:
            return self._asked_block or 0
        return min(block_size, self._work.contents.n_snapshots or block_size)

    def _bytes_in_memory(self, capacity: int, block_size: int) -> int:
        """Return the memory needed with the basis in memory."""
        return self._needs.in_memory(capacity, self._snapshots_in_block(block_size))

    def _bytes_on_disk(self, capacity: int, block_size: int) -> int:
        """Return the least memory needed with the basis on disk."""
        return min(self._bytes_by_strip(capacity, block_size).values())

    def _bytes_by_strip(self, capacity: int, block_size: int) -> dict[int, int]:
        """Return the memory for each width of strip. Narrow ones take less, but more checksums."""
        rows = self._snapshots_in_block(block_size)
        strips = (tiles * TILE_WIDTH for tiles in range(1, MAX_TILES_A_STRIP + 1))
        return {strip: self._needs.on_disk(capacity, rows, strip) for strip in strips}

    def _plan_in_memory(self, block_size: int) -> Plan:
        """Plan for a basis in memory, giving what is left over to the reader's window."""
        needs, cost, full = self._needs, self._needs.cost, self._full_capacity
        capacity = self._largest_fitting(full, lambda k: self._bytes_in_memory(k, block_size))
        needed = self._bytes_in_memory(capacity, block_size)
        window = (
            min(cost.window, (self._usable - needed) // needs.window_step) if cost.window else 0
        )
        reads, advice = 1, ""
        if window < cost.window:
            window = window if window > block_size else 0
            reads = -(-cost.steps_together // (window or block_size))
            advice = f"{_memory_option(self.unconstrained_bytes())} reads them once. "
        cause = f"{cost.cause}, and within {bytes_text(self._budget)} of memory"
        fallback = None
        if capacity < full and self._resources.basis != "memory":
            if self._bytes_on_disk(capacity + 1, block_size) <= self._usable:
                fallback = self._plan_on_disk(block_size)
        return Plan(
            threads=needs.threads,
            block_size=block_size,
            capacity=capacity,
            window=window,
            pieces=Pieces(block_size, block_size * needs.n_points),
            points_at_once=needs.n_points,
            archive_reads=reads,
            memory_bytes=needed + window * needs.window_step,
            budget=self._budget,
            notes=_rereading_warnings(reads, cause, advice),
            fallback=fallback,
        )

    def _plan_on_disk(self, block_size: int) -> Plan:
        """Plan for a basis on disk, with the widest strips that fit."""
        work, needs, full = self._work, self._needs, self._full_capacity
        capacity = self._largest_fitting(full, lambda k: self._bytes_on_disk(k, block_size))
        by_strip = self._bytes_by_strip(capacity, block_size)
        roomy = max(self._usable - STRIPS_MARGIN * self._budget, min(by_strip.values()))
        strip, needed = max(each for each in by_strip.items() if each[1] <= roomy)
        layout = work.source.chunk_layout() if work.source else ChunkLayout()
        # Pieces are read between sweeps, so they have the panels' memory and what is left over.
        rows = max(self._snapshots_in_block(block_size), 1)
        in_panels = needs.panel_values(rows, strip)
        room = in_panels + (self._usable - needed) // needs.itemsize
        together = needs.cost.steps_together
        chunk = min(layout.chunk_points, needs.n_points)
        at_once = rows if together > 1 and rows * chunk <= room else min(together, rows)
        pieces = Pieces(at_once, min(max(in_panels, at_once * chunk), room), layout)
        reads, notes = self._count_reads_on_disk(pieces, block_size)
        of_weights = work.weights_chunk // WEIGHTS_CHUNK_PARTS
        return Plan(
            threads=needs.threads,
            block_size=block_size,
            capacity=capacity,
            window=0,
            pieces=pieces,
            points_at_once=max(in_panels // ARRAYS_FOR_WEIGHTS, of_weights, strip),
            archive_reads=reads,
            memory_bytes=needed + (pieces.values - in_panels) * needs.itemsize,
            budget=self._budget,
            notes=notes,
            panels=Panels(strip, copies_blocks=not layout.is_plain),
        )

    def _count_reads_on_disk(self, pieces: Pieces, block_size: int) -> tuple[int, tuple[Note, ...]]:
        """Return how often the archive is read for a basis on disk, with any warning of it."""
        if self._work.settings.reading.is_stream:
            return 1, ()
        if pieces.chunk_layout.is_plain:
            return 2, ()  # once for each sweep
        needs, together = self._needs, self._needs.cost.steps_together
        chunk = min(pieces.chunk_layout.chunk_points, needs.n_points)
        # A chunk is read once for each piece that it reaches into, in space and in time.
        in_space = -(-chunk * pieces.rows // pieces.values)
        in_time = 1 + (together - gcd(together, pieces.rows)) / pieces.rows
        if total := self._work.contents.n_snapshots:
            in_time = min(in_time, -(-total // pieces.rows))
        cause, advice = f"{needs.cost.cause}, and in blocks of {block_size}", ""
        if in_space > 1:
            enough = self._budget + (pieces.rows * chunk - pieces.values) * needs.itemsize
            cause = f"a chunk has {chunk:,} points, and within {bytes_text(self._budget)} of memory"
            advice = f"{_memory_option(enough)} reads them fewer times. "
        elif block_size < MAX_BLOCK_SIZE:
            advice = f"A larger --block-size, up to {MAX_BLOCK_SIZE}, reads them fewer times. "
        reads = round(in_space * in_time)
        return reads, _rereading_warnings(reads, cause, advice)

    def _memory_error(self, needed: int) -> SdmdError:
        """Return the error for a run that needs more than the budget, with the ways to fit it."""
        work, cost = self._work, self._needs.cost
        ways = ["more --memory"]
        if work.source and self._asked_block:
            ways.append("a smaller --block-size")
        if not work.basis_size:
            ways.append("a lower --max-rank")
            if work.settings.delays:
                ways.append("fewer --delays")
            if not is_single(work.contents.dtype):
                ways.append("--precision single")
        weights_bytes = 8 * WEIGHTS_CHUNK_COPIES * work.weights_chunk
        if cost.loaded_bytes > LOADED_FRACTION * needed:
            ways = [
                f"more --memory, as {bytes_text(cost.loaded_bytes)} of the input is loaded whole",
                "a copy in HDF5, which is streamed (in MATLAB, save -v7.3)",
            ]
        elif self._resources.basis == "memory":
            ways += ["--basis disk", "several nodes with --mpi"]
        elif cost.fixed_bytes + cost.bytes_per_thread + weights_bytes > CHUNKS_FRACTION * needed:
            ways.append("inputs in smaller chunks, as each is read whole")
        return SdmdError(
            f"{work.contents.label} has {work.contents.n_points:,} values a snapshot, and at "
            f"--max-rank {work.settings.max_rank or 'none'} needs "
            f"{bytes_text(needed / USABLE_FRACTION)} of memory; {self._origin} allows "
            f"{bytes_text(self._budget)}. Use {', or '.join(ways)}"
        )


def _memory_option(needed: int) -> str:
    """Return the --memory option under which `needed` bytes are usable."""
    return f"--memory {bytes_text(needed / USABLE_FRACTION)}"


def _rereading_warnings(reads: int, cause: str, advice: str) -> tuple[Note, ...]:
    """Return a warning if the archive is read more than once, and otherwise none."""
    text = (
        f"{cause} that means rereading the data about {reads} times. {advice}A copy with time "
        "first and small chunks of one step (h5repack, nccopy -c) is read once"
    )
    return (WarningNote(text),) if reads > 1 else ()
