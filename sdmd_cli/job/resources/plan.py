"""The memory plan: the block size, the room for the basis and the read window that fit a budget."""

import bisect
from dataclasses import dataclass

from sdmd_cli.console import bytes_text
from sdmd_cli.core.stream.engine import DIRECTIONS_ON_TRIAL, default_block_size
from sdmd_cli.core.team import Team
from sdmd_cli.core.tiles import TILE_WIDTH
from sdmd_cli.errors import SdmdError
from sdmd_cli.job.resources.machine import default_memory, default_threads, resident_bytes
from sdmd_cli.job.saved.record import Settings
from sdmd_cli.notes import Caution, Note
from sdmd_cli.sources.protocol import Contents, ReadCost, Source

# The small algebra grows with the cube of the block size, and larger blocks gain nothing.
MAX_BLOCK_SIZE = 512
# Libraries yet to be loaded, and the allocator's slack.
UNCOUNTED_BYTES = 16 << 20
# BLAS's packing buffers and a stack; then the tiles, or a piece of the modes being written.
BYTES_PER_THREAD, MODE_PIECE_BYTES = 3 << 20, 9 << 20
# Unless asked for, no more threads than take this part of the budget.
THREADS_FRACTION = 0.15
# 300M then holds whether M is read as 2²⁰ or as 10⁶.
USABLE_FRACTION = 0.95


@dataclass(frozen=True)
class Resources:
    """As asked for; None leaves the choice to the plan."""

    memory: int | None = None
    threads: int | None = None
    block_size: int | None = None
    history: int | None = None  # the bound on the disk, in bytes


@dataclass(frozen=True)
class Plan:
    """The sizes with which a run stays within its budget."""

    threads: int
    block_size: int
    capacity: int  # rows of the basis
    window: int
    memory_bytes: int
    budget: int
    notes: tuple[Note, ...] = ()


class Planner:
    """Fits a run to its memory budget, or refuses it with what it would need."""

    def __init__(
        self,
        contents: Contents,
        settings: Settings,
        resources: Resources,
        team: Team,
        source: Source | None,
        held: int = 0,
    ) -> None:
        """`held` directions are in the basis already. Without a source, nothing will be read."""
        self._contents, self._settings, self._resources = contents, settings, resources
        self._source, self._held = source, held
        self._n_points = -(-contents.n_points // team.size)
        self._budget, self._origin = default_memory(team.on_this_node)
        if resources.memory:
            self._budget, self._origin = resources.memory, "--memory"
        self._usable = int(self._budget * USABLE_FRACTION)
        self._wanted_block = min(
            resources.block_size or default_block_size(settings.max_rank), MAX_BLOCK_SIZE
        )
        self._cost = source.cost(self._wanted_block) if source else ReadCost()
        self._resident = resident_bytes()
        per_thread = BYTES_PER_THREAD + MODE_PIECE_BYTES + self._cost.bytes_per_thread
        affordable = max(int(THREADS_FRACTION * self._budget / per_thread), 1)
        threads = resources.threads or min(default_threads(team), affordable)
        self._threads = min(threads, max(self._n_points // TILE_WIDTH, 2))
        most = min(contents.n_points, contents.n_snapshots or contents.n_points)
        kept = settings.max_rank + DIRECTIONS_ON_TRIAL if settings.max_rank else most
        self._full_capacity = max(min(kept, most), held)

    def unconstrained_bytes(self) -> int:
        """What the run takes if the budget is no obstacle."""
        needed = self._bytes(self._full_capacity, self._wanted_block)
        return needed + self._cost.window * self._window_step_bytes()

    def plan(self, earlier_block_size: int | None = None) -> Plan:
        """A resumed run keeps its block size if it can, and with that every bit of its result."""
        asked = self._resources.block_size
        wanted = self._wanted_block if asked else earlier_block_size or self._wanted_block
        grows = self._settings.max_rank is None and self._source is not None

        def least_capacity(block_size: int) -> int:
            """A growing basis is left room for some blocks, or it would be full at once."""
            return (
                min(self._held + 4 * block_size, self._full_capacity)
                if grows
                else self._full_capacity
            )

        def too_large(block_size: int) -> bool:
            return self._bytes(least_capacity(block_size), block_size) > self._usable

        smallest = wanted if asked else 1
        if too_large(smallest):
            raise self._refusal(self._bytes(least_capacity(smallest), smallest))
        block_size = bisect.bisect(range(1, wanted + 1), False, key=too_large)
        capacity = self._full_capacity
        if grows:
            capacity = bisect.bisect(
                range(1, capacity + 1), self._usable, key=lambda k: self._bytes(k, block_size)
            )
        needed = self._bytes(capacity, block_size)
        window, notes = self._window(self._usable - needed, block_size)
        if earlier_block_size and block_size != earlier_block_size and not asked:
            notes.append(
                Note(f"the block size goes from {earlier_block_size} to {block_size}, to fit")
            )
        needed += window * self._window_step_bytes()
        return Plan(self._threads, block_size, capacity, window, needed, self._budget, tuple(notes))

    def _bytes(self, capacity: int, block_size: int) -> int:
        contents, settings = self._contents, self._settings
        itemsize = contents.dtype.itemsize
        block_rows = min(block_size, contents.n_snapshots or block_size) if self._source else 0
        is_weighted = bool(settings.mask or settings.weights or settings.scale)
        # Two blocks, one being read; the latest snapshot, old and new; masks; the multiplier.
        per_point = itemsize * (capacity + 2 * block_rows + 2) + 4 + 8 * is_weighted
        columns = (settings.delays + 2) * (capacity + block_rows) + 1
        rows = min(3 * columns // 2, contents.n_snapshots or 2 * columns) + block_rows
        tile = 2 * (capacity + block_rows) * min(TILE_WIDTH, self._n_points) * itemsize
        piece = min(MODE_PIECE_BYTES, 36 * capacity * self._n_points)
        reading = self._cost.fixed_bytes + self._threads * self._cost.bytes_per_thread
        return (
            self._resident
            + UNCOUNTED_BYTES
            + self._n_points * per_point
            + 7 * rows * columns * itemsize
            + self._threads * (BYTES_PER_THREAD + max(tile, piece))
            + reading
        )

    def _window_step_bytes(self) -> int:
        return self._n_points * self._cost.window_bytes_per_value

    def _window(self, spare: int, block_size: int) -> tuple[int, list[Note]]:
        wanted = self._cost.window
        window = min(wanted, spare // self._window_step_bytes()) if wanted else 0
        if window == wanted:
            return window, []
        window = window if window > block_size else 0
        passes = -(-self._cost.steps_together // (window or block_size))
        if passes < 2:
            return window, []
        enough = bytes_text(self.unconstrained_bytes() / USABLE_FRACTION)
        return window, [
            Caution(
                f"{self._cost.cause}, and within {bytes_text(self._budget)} of memory that "
                f"means rereading the data about {passes} times. --memory {enough} reads them "
                "once; "
                "so does a copy with time first and one step a chunk (h5repack, nccopy -c)"
            )
        ]

    def _refusal(self, needed: int) -> SdmdError:
        settings = self._settings
        enough, ways = bytes_text(needed / USABLE_FRACTION), ["more --memory"]
        if self._resources.block_size:
            ways.append("a smaller --block-size")
        if not self._held:
            ways += ["a lower --max-rank", "fewer points with --select"]
            ways += ["fewer --delays"] * bool(settings.delays)
        return SdmdError(
            f"{self._contents.label} has {self._contents.n_points:,} values a snapshot, and at "
            f"--max-rank {settings.max_rank or 'none'} needs {enough} "
            f"of memory; {self._origin} allows {bytes_text(self._budget)}. "
            f"Use {', '.join(ways)}, or several nodes with --mpi"
        )
