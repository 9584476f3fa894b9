"""How much memory a run takes, with its basis in memory or on disk."""

from dataclasses import dataclass

from sdmd_cli.core.stream.engine import MAX_BLOCK_SIZE
from sdmd_cli.core.tiles import TILE_WIDTH
from sdmd_cli.sources.protocol import ReadCost

# Libraries yet to be loaded, and the allocator's slack.
UNCOUNTED_BYTES = 16 << 20
# BLAS's packing buffers and a stack; then the tiles, or a piece of the modes being written.
BYTES_PER_THREAD, MODE_PIECE_BYTES = 3 << 20, 9 << 20
# A row of the table of checksums, in the forms that it takes on its way into a checkpoint.
BYTES_PER_STRIP = 300
# Reading a mask or weights takes this many arrays of the points that are read.
ARRAYS_FOR_WEIGHTS = 8
# 300M then holds whether M is read as 2²⁰ or as 10⁶.
USABLE_FRACTION = 0.95


@dataclass(frozen=True)
class Footprint:
    """All that the memory depends on, but the basis's rows k and the block's rows b."""

    n_points: int  # of one worker
    n_snapshots: int | None
    itemsize: int
    small_itemsize: int  # the small algebra is in double precision
    delays: int
    is_weighted: bool
    threads: int
    cost: ReadCost
    taken: int  # already, or by something else
    n_blocks: int  # held at once, with the basis in memory
    weights_chunk: int  # the points in a chunk of the mask or the weights

    def in_memory(self, k: int, b: int) -> int:
        # The latest snapshot, old and new; masks; the multiplier.
        per_point = self.itemsize * (k + self.n_blocks * b + 2) + 4 + 8 * self.is_weighted
        return self._either_way(k, b) + self.n_points * per_point + self.cost.bytes_unless_spooled

    def on_disk(self, k: int, b: int, strip: int) -> int:
        """Each thread works on a strip of a panel, while the next panel is read."""
        strip = min(strip, self.n_points)
        terms = 2 * -(-strip // TILE_WIDTH) * b * (k + b)
        return (
            self._either_way(k, b)
            + self.itemsize
            * (self.panel_values(b, strip) + self.threads * (strip * (k + 6) + terms))
            + BYTES_PER_STRIP * self.n_points // strip
            # That chunk is inflated whole, and a quarter of it is used at a time.
            + 8 * self.weights_chunk * (3 + ARRAYS_FOR_WEIGHTS // 4)
        )

    def panel_values(self, b: int, strip: int) -> int:
        return 2 * b * min(strip * self.threads, self.n_points)

    def window_step(self) -> int:
        return self.n_points * self.cost.window_bytes_per_value

    def _either_way(self, k: int, b: int) -> int:
        # A tall block adds no more directions than there are points.
        added = min(b, self.n_points) if b > MAX_BLOCK_SIZE else b
        columns = (self.delays + 2) * (k if b > MAX_BLOCK_SIZE else k + b) + 1
        rows = min(3 * columns // 2, self.n_snapshots or 2 * columns) + b
        tile = 2 * (k + added) * min(TILE_WIDTH, self.n_points) * self.itemsize
        piece = min(MODE_PIECE_BYTES, 36 * k * self.n_points)
        return (
            self.taken
            + UNCOUNTED_BYTES
            + (7 * rows * columns + 4 * b * added) * self.small_itemsize
            + self.threads * (BYTES_PER_THREAD + max(tile, piece) + self.cost.bytes_per_thread)
            + self.cost.fixed_bytes
        )
