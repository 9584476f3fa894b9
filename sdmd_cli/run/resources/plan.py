"""What a run may use, and the sizes with which it keeps to that."""

from dataclasses import dataclass
from pathlib import Path

from sdmd_cli.console import bytes_text
from sdmd_cli.notes import Note
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.chunk_layout import Pieces


@dataclass(frozen=True)
class Resources:
    """As asked for; None leaves the choice to the plan."""

    memory: int | None = None
    threads: int | None = None
    block_size: int | None = None
    history: int | None = None  # the bound on the disk, in bytes
    basis: str | None = None  # "memory" or "disk"
    scratch: Path | None = None

    def as_options(self) -> str:
        """Those that say where the basis lies, which a checkpoint does not remember."""
        given = {
            "--memory": self.memory and bytes_text(self.memory),
            "--basis": self.basis,
            "--scratch": self.scratch and quoted(self.scratch),
        }
        return "".join(f" {flag} {value}" for flag, value in given.items() if value)


@dataclass(frozen=True)
class Panels:
    """How a basis on disk is swept."""

    strip: int  # the points that one thread takes at a time; a panel has a strip for each thread
    copies_blocks: bool  # to the scratch disk, so that the sweeps need not read the archive


@dataclass(frozen=True)
class Plan:
    threads: int
    block_size: int
    capacity: int  # rows of the basis
    window: int
    pieces: Pieces  # in which the archive is read, where a block need not be whole
    points_at_once: int  # of a mask or weights
    archive_reads: int
    memory_bytes: int
    budget: int
    notes: tuple[Note, ...] = ()
    panels: Panels | None = None  # if the basis is on disk
    fallback: "Plan | None" = None  # for when a growing basis has filled the memory
