"""What a run may use, the memory that it takes, and the sizes with which it keeps to that."""

from dataclasses import dataclass
from pathlib import Path

from sdmd_cli.console import bytes_text
from sdmd_cli.core.arrays import working_dtype
from sdmd_cli.core.stream.engine import MAX_BLOCK_SIZE
from sdmd_cli.core.stream.history import SKETCH_ENTRY_ROWS
from sdmd_cli.core.tiles import TILE_WIDTH
from sdmd_cli.notes import Note
from sdmd_cli.quoting import quoted
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.sources.chunk_layout import Pieces
from sdmd_cli.sources.protocol import Contents, ReadCost, Source

# Libraries yet to be loaded, and the allocator's slack.
UNCOUNTED_BYTES = 16 << 20
# BLAS's packing buffers and a stack; then the tiles, or a piece of the modes being written.
BYTES_PER_THREAD, MODE_PIECE_BYTES = 3 << 20, 9 << 20
# A row of the table of checksums, in the forms that it takes on its way into a checkpoint.
BYTES_PER_STRIP = 300
# Reading a mask or weights takes this many float64 arrays of the points that are read.
ARRAYS_FOR_WEIGHTS = 8
# A chunk of a mask or weights is inflated whole, in up to three copies, and used in four parts.
WEIGHTS_CHUNK_COPIES, WEIGHTS_CHUNK_PARTS = 3, 4
# The factorizations hold this many arrays of the size of the factor, and of a block's products.
FACTOR_COPIES, BLOCK_PRODUCT_COPIES = 7, 4
# The sketches that wait for their file: before and after a block is added, and as bytes.
SKETCH_COPIES = 3
# 300M then holds whether M is read as 2²⁰ or as 10⁶.
USABLE_FRACTION = 0.95


@dataclass(frozen=True)
class Resources:
    """The limits that the user has asked for; None leaves the choice to the plan."""

    memory: int | None = None
    threads: int | None = None
    block_size: int | None = None
    history: int | None = None  # the bound on the disk, in bytes
    sketch: int | None = None  # the number of its sums
    basis: str | None = None  # "memory" or "disk"
    scratch: Path | None = None

    def as_options(self) -> str:
        """Return the options that place the basis, which a checkpoint does not remember."""
        given = {
            "--memory": self.memory and bytes_text(self.memory),
            "--basis": self.basis,
            "--scratch": self.scratch and quoted(self.scratch),
        }
        return "".join(f" {flag} {value}" for flag, value in given.items() if value)


@dataclass(frozen=True)
class Workload:
    """The work that a plan is made for.

    Without a source nothing is read, but one block of the size that `Resources` names is held.
    """

    contents: Contents
    settings: StreamOptions
    source: Source | None = None
    basis_size: int = 0  # the basis vectors that are there already
    other_bytes: int = 0  # of memory, which the caller needs besides
    weights_chunk: int = 0  # the points in a chunk of the mask or weights, if those are to be read
    sketch_size: int = 0
    updates_factor: bool = True  # a second pass does not


@dataclass(frozen=True)
class Panels:
    """How a basis on disk is swept."""

    strip: int  # the points that one thread takes at a time; a panel has a strip for each thread
    copies_blocks: bool  # to the scratch disk, so that the sweeps need not read the archive


@dataclass(frozen=True)
class Plan:
    """The sizes with which a run streams within its memory budget."""

    threads: int
    block_size: int
    capacity: int  # the most basis vectors
    window: int  # the snapshots that the reader holds, so as to read nothing twice
    pieces: Pieces  # in which the archive is read, where a block need not be whole
    points_at_once: int  # of a mask or weights
    archive_reads: int
    memory_bytes: int
    budget: int
    notes: tuple[Note, ...] = ()
    panels: Panels | None = None  # if the basis is on disk
    fallback: "Plan | None" = None  # for when a growing basis has filled the memory


@dataclass(frozen=True)
class Footprint:
    """The memory of one rank, in bytes, for k basis vectors and b snapshots in a block."""

    work: Workload
    n_points: int  # of this rank
    threads: int
    cost: ReadCost
    taken: int  # already, or by something else

    @property
    def itemsize(self) -> int:
        return self.work.contents.dtype.itemsize

    @property
    def window_step(self) -> int:
        """Return the bytes of one snapshot in the reader's window."""
        return self.n_points * self.cost.window_bytes_per_value

    def in_memory(self, k: int, b: int) -> int:
        """Return the bytes needed with the basis in memory."""
        n_blocks = 2 if self.work.source else 1  # the next is read meanwhile
        multiplier = 8 if self.work.settings.is_weighted else 0
        # With the latest snapshot, old and new, and four masks.
        per_point = self.itemsize * (k + n_blocks * b + 2) + 4 + multiplier
        return self._overhead(k, b) + self.n_points * per_point + self.cost.bytes_unless_spooled

    def on_disk(self, k: int, b: int, strip: int) -> int:
        """Return the bytes needed with the basis on disk, swept `strip` points a thread."""
        strip = min(strip, self.n_points)
        partial_sums = 2 * -(-strip // TILE_WIDTH) * b * (k + b + 2 * self.work.sketch_size)
        per_thread = strip * (k + 6) + partial_sums
        weights_arrays = WEIGHTS_CHUNK_COPIES + ARRAYS_FOR_WEIGHTS // WEIGHTS_CHUNK_PARTS
        return (
            self._overhead(k, b)
            + self.itemsize * (self.panel_values(b, strip) + self.threads * per_thread)
            + BYTES_PER_STRIP * self.n_points // strip
            + 8 * self.work.weights_chunk * weights_arrays
        )

    def panel_values(self, b: int, strip: int) -> int:
        """Return the number of values in two panels: one is swept while the next is read."""
        return 2 * b * min(strip * self.threads, self.n_points)

    def _overhead(self, k: int, b: int) -> int:
        """Return the bytes needed wherever the basis is: small matrices, threads and the reader."""
        contents, is_tall = self.work.contents, b > MAX_BLOCK_SIZE
        # A tall block adds no more basis vectors than there are points.
        added = min(b, self.n_points) if is_tall else b
        columns = (self.work.settings.delays + 2) * (k if is_tall else k + b) + 1
        rows = min(3 * columns // 2, contents.n_snapshots or 2 * columns) + b
        small_values = FACTOR_COPIES * rows * columns + BLOCK_PRODUCT_COPIES * b * added
        small_values *= self.work.updates_factor
        small_values += SKETCH_COPIES * (SKETCH_ENTRY_ROWS + b) * self.work.sketch_size
        tile = 2 * (k + added) * min(TILE_WIDTH, self.n_points) * self.itemsize
        piece = min(MODE_PIECE_BYTES, 36 * k * self.n_points)
        return (
            self.taken
            + UNCOUNTED_BYTES
            + small_values * working_dtype(contents.dtype).itemsize
            + self.threads * (BYTES_PER_THREAD + max(tile, piece) + self.cost.bytes_per_thread)
            + self.cost.fixed_bytes
        )
