"""Fitting a run to its memory: where the basis lies, the block size, and how the input is read."""

import bisect
from collections.abc import Callable
from dataclasses import replace
from math import gcd

from sdmd_cli.console import bytes_text
from sdmd_cli.core.arrays import is_single, working_dtype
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
from sdmd_cli.run.resources.footprint import (
    ARRAYS_FOR_WEIGHTS,
    BYTES_PER_THREAD,
    MODE_PIECE_BYTES,
    USABLE_FRACTION,
    Footprint,
)
from sdmd_cli.run.resources.machine import default_memory, default_threads, resident_bytes
from sdmd_cli.run.resources.plan import Panels, Plan, Resources
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.sources.chunk_layout import ChunkLayout, Pieces
from sdmd_cli.sources.protocol import Contents, ReadCost, Source

# Below this, turning the basis at every block costs more than keeping it on disk.
USEFUL_BLOCK_SIZE = 16
# On disk, every block reads the basis twice and writes it once, so blocks are larger.
LARGER_ON_DISK = 2
# Half a megabyte of each row; longer reads are no faster.
MAX_TILES_A_STRIP = 32
# Wider strips gain little, so they leave this part of the budget free.
STRIPS_MARGIN = 0.1
# Unless asked for, no more threads than take this part of the budget.
THREADS_FRACTION = 0.15


class Planner:
    """Fits a run to its memory budget, or refuses it with what it would need."""

    def __init__(
        self,
        contents: Contents,
        settings: StreamOptions,
        resources: Resources,
        comm: Communicator,
        source: Source | None,
        held: int = 0,
        other_bytes: int = 0,
        weights_chunk: int = 0,
    ) -> None:
        """`held` directions are in the basis already. Without a source nothing will be read, but
        for one block of the size that `resources` name. `weights_chunk` is in points."""
        self._contents, self._settings, self._resources = contents, settings, resources
        self._weights_chunk = weights_chunk
        self._source, self._held, self._team = source, held, comm
        n_points = -(-contents.n_points // comm.size)
        self._budget, self._origin = default_memory(comm.on_this_node)
        if resources.memory:
            self._budget, self._origin = resources.memory, "--memory"
        self._usable = int(self._budget * USABLE_FRACTION)
        self._asked = resources.block_size
        # Only a plain run on few points has the update for larger blocks.
        is_plain = comm.size == 1 and resources.basis != "disk" and not settings.half_life
        is_small = is_plain and contents.n_points <= MAX_TALL_POINTS
        self._longest = MAX_TALL_BLOCK_SIZE if is_small else MAX_BLOCK_SIZE
        if source and self._asked:
            self._asked = min(self._asked, self._longest)
        self._usual_block = self._asked or default_block_size(settings.max_rank)
        if is_small and source and not self._asked:
            size = tall_block_size(contents.n_points, contents.n_snapshots or 0)
            self._usual_block = size or self._usual_block
        self._cost = source.cost(self._usual_block) if source else ReadCost()
        per_thread = BYTES_PER_THREAD + MODE_PIECE_BYTES + self._cost.bytes_per_thread
        affordable = max(int(THREADS_FRACTION * self._budget / per_thread), 1)
        threads = resources.threads or min(default_threads(comm), affordable)
        self._needs = Footprint(
            n_points,
            contents.n_snapshots,
            contents.dtype.itemsize,
            working_dtype(contents.dtype).itemsize,
            settings.delays,
            settings.is_weighted,
            min(threads, max(n_points // TILE_WIDTH, 2)),
            self._cost,
            resident_bytes() + other_bytes,
            n_blocks=2 if source else 1,
            weights_chunk=weights_chunk,
        )
        most = min(contents.n_points, contents.n_snapshots or contents.n_points)
        kept = settings.max_rank + VECTORS_ON_TRIAL if settings.max_rank else most
        self._full_capacity = max(min(kept, most), held)
        self._grows = settings.max_rank is None and source is not None

    def unconstrained_bytes(self) -> int:
        """What the run takes if the budget is no obstacle."""
        needed = self._in_memory(self._full_capacity, self._usual_block)
        return needed + self._cost.window * self._needs.window_step()

    def plan(self, earlier_block_size: int | None = None) -> Plan:
        """The same on all workers, as far as it has to be. A resumed run keeps its block size if
        it can, and with that every bit of its result."""
        comm, where = self._team, self._resources.basis
        where = "memory" if self._contents.n_points < comm.size else where  # some have no share
        plan = comm.collective(lambda: self._own_plan(earlier_block_size, where))
        if len(set(comm.gather(plan.panels is None))) > 1:
            plan = comm.collective(lambda: self._own_plan(earlier_block_size, "disk"))
        spare = plan.fallback.capacity if plan.fallback else 0
        own = [plan.block_size, plan.capacity, spare]
        block_size, capacity, spare = map(min, zip(*comm.gather(own), strict=True))
        plan = replace(plan, block_size=block_size, capacity=capacity)
        if plan.fallback and spare > capacity:
            return replace(
                plan, fallback=replace(plan.fallback, block_size=block_size, capacity=spare)
            )
        return replace(plan, fallback=None)

    def _own_plan(self, earlier: int | None, where: str | None) -> Plan:
        given = self._asked or (earlier and min(earlier, self._longest))
        kinds = {
            "memory": (self._in_memory, self._usual_block, self._memory_plan),
            "disk": (self._on_disk, LARGER_ON_DISK * self._usual_block, self._disk_plan),
        }
        # With so few points, the disk would save nothing.
        where = "memory" if self._longest > MAX_BLOCK_SIZE else where
        choices = [choice for kind, choice in kinds.items() if where in (None, kind)]
        for least in [self._asked] if self._asked else [USEFUL_BLOCK_SIZE, 1]:
            for needed, usual, make in choices:
                block_size = self._largest_block(needed, given or usual)
                if block_size >= min(least, given or usual):
                    plan = make(block_size)
                    if earlier and block_size != earlier and not self._asked:
                        note = Note(f"the block size goes from {earlier} to {block_size}, to fit")
                        plan = replace(plan, notes=(*plan.notes, note))
                    return plan
        smallest = self._asked or 1
        capacity = self._least_capacity(smallest)
        raise self._refusal(min(needed(capacity, smallest) for needed, _, _ in choices))

    def _largest_block(self, needed: Callable[[int, int], int], wanted: int) -> int:
        return _most(wanted, lambda b: needed(self._least_capacity(b), b), self._usable)

    def _least_capacity(self, block_size: int) -> int:
        """A growing basis is left room for some blocks, or it would be full at once."""
        if not self._grows:
            return self._full_capacity
        return min(self._held + 4 * block_size, self._full_capacity)

    def _rows(self, block_size: int) -> int:
        if not self._source:
            return self._asked or 0
        return min(block_size, self._contents.n_snapshots or block_size)

    def _in_memory(self, capacity: int, block_size: int) -> int:
        return self._needs.in_memory(capacity, self._rows(block_size))

    def _on_disk(self, capacity: int, block_size: int) -> int:
        """At the least. Narrow strips take less, until their checksums outweigh them."""
        return min(self._by_strip(capacity, block_size).values())

    def _by_strip(self, capacity: int, block_size: int) -> dict[int, int]:
        strips = (tiles * TILE_WIDTH for tiles in range(1, MAX_TILES_A_STRIP + 1))
        return {
            each: self._needs.on_disk(capacity, self._rows(block_size), each) for each in strips
        }

    def _memory_plan(self, block_size: int) -> Plan:
        needs, cost = self._needs, self._cost
        capacity = _most(
            self._full_capacity, lambda k: self._in_memory(k, block_size), self._usable
        )
        needed = self._in_memory(capacity, block_size)
        window = cost.window and min(cost.window, (self._usable - needed) // needs.window_step())
        reads, notes = 1, []
        if window < cost.window:
            window = window if window > block_size else 0
            reads = -(-cost.steps_together // (window or block_size))
            way = _more_memory(self.unconstrained_bytes(), "once")
            notes = _rereading(reads, f"{cost.cause}, and {self._within_budget}", way)
        fallback = None
        if capacity < self._full_capacity and self._resources.basis != "memory":
            if self._on_disk(capacity + 1, block_size) <= self._usable:
                fallback = self._disk_plan(block_size)
        return Plan(
            needs.threads,
            block_size,
            capacity,
            window,
            Pieces(block_size, block_size * needs.n_points),
            needs.n_points,
            reads,
            needed + window * needs.window_step(),
            self._budget,
            tuple(notes),
            fallback=fallback,
        )

    def _disk_plan(self, block_size: int) -> Plan:
        needs, rows = self._needs, max(self._rows(block_size), 1)
        capacity = _most(self._full_capacity, lambda k: self._on_disk(k, block_size), self._usable)
        by_strip = self._by_strip(capacity, block_size)
        roomy = max(self._usable - STRIPS_MARGIN * self._budget, min(by_strip.values()))
        strip, needed = max(each for each in by_strip.items() if each[1] <= roomy)
        chunk_layout = self._source.chunk_layout() if self._source else ChunkLayout()
        # Pieces are read between sweeps, so they have the panels' memory and what is left over.
        in_panels = needs.panel_values(rows, strip)
        room = in_panels + (self._usable - needed) // needs.itemsize
        together, chunk = (
            self._cost.steps_together,
            min(chunk_layout.chunk_points, needs.n_points),
        )
        at_once = rows if together > 1 and rows * chunk <= room else min(together, rows)
        pieces = Pieces(at_once, min(max(in_panels, at_once * chunk), room), chunk_layout)
        reads, notes = 2, []
        if self._settings.reading.is_stream:
            reads = 1
        elif not chunk_layout.is_plain:
            across = -(-chunk * at_once // pieces.values)
            along = 1 + (together - gcd(together, at_once)) / at_once
            if total := self._contents.n_snapshots:
                along = min(along, -(-total // at_once))
            reads = round(across * along)
            if across > 1:
                enough = self._budget + (at_once * chunk - pieces.values) * needs.itemsize
                cause = f"a chunk has {chunk:,} points, and {self._within_budget}"
                notes = _rereading(reads, cause, _more_memory(enough, "fewer times"))
            else:
                cause = f"{self._cost.cause}, and in blocks of {block_size}"
                larger = f"A larger --block-size, up to {MAX_BLOCK_SIZE}, reads them fewer times"
                notes = _rereading(reads, cause, larger * (block_size < MAX_BLOCK_SIZE))
        return Plan(
            needs.threads,
            block_size,
            capacity,
            0,
            pieces,
            max(in_panels // ARRAYS_FOR_WEIGHTS, self._weights_chunk // 4, strip),
            reads,
            needed + (pieces.values - in_panels) * needs.itemsize,
            self._budget,
            tuple(notes),
            Panels(strip, not chunk_layout.is_plain),
        )

    @property
    def _within_budget(self) -> str:
        return f"within {bytes_text(self._budget)} of memory"

    def _refusal(self, needed: int) -> SdmdError:
        settings, cost = self._settings, self._cost
        enough, ways = bytes_text(needed / USABLE_FRACTION), ["more --memory"]
        if self._source and self._asked:
            ways.append("a smaller --block-size")
        if not self._held:
            ways += ["a lower --max-rank"] + ["fewer --delays"] * bool(settings.delays)
        if not (self._held or is_single(self._contents.dtype)):
            ways.append("--precision single")
        if 3 * cost.loaded_bytes > needed:
            ways = [
                f"more --memory, as {bytes_text(cost.loaded_bytes)} of the input is loaded whole",
                "a copy in HDF5, which is streamed (in MATLAB, save -v7.3)",
            ]
        elif self._resources.basis == "memory":
            ways += ["--basis disk", "several nodes with --mpi"]
        elif 4 * (cost.fixed_bytes + cost.bytes_per_thread + 24 * self._weights_chunk) > needed:
            ways.append("inputs in smaller chunks, as each is read whole")
        return SdmdError(
            f"{self._contents.label} has {self._contents.n_points:,} values a snapshot, and at "
            f"--max-rank {settings.max_rank or 'none'} needs {enough} of memory; {self._origin} "
            f"allows {bytes_text(self._budget)}. Use {', or '.join(ways)}"
        )


def _more_memory(enough: int, how_often: str) -> str:
    return f"--memory {bytes_text(enough / USABLE_FRACTION)} reads them {how_often}"


def _rereading(reads: int, cause: str, way: str) -> list[Note]:
    copy = "A copy with time first and small chunks of one step (h5repack, nccopy -c) is read once"
    text = f"{cause} that means rereading the data about {reads} times. "
    return [WarningNote(text + ". ".join(filter(None, [way, copy])))] if reads > 1 else []


def _most(limit: int, needed: Callable[[int], int], available: int) -> int:
    """The largest number up to `limit` that needs no more than is available; 0 if none."""
    return bisect.bisect(range(1, limit + 1), available, key=needed)
