"""The store that keeps the basis and the points' state in files, and sweeps over them by panels."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis_rows import Kernel
from sdmd_cli.core.tiles import TILE_WIDTH, Tiles, cut, in_order
from sdmd_cli.errors import BasisFullError, Stopped
from sdmd_cli.run.blocks import Block, BlockReader
from sdmd_cli.run.missing import Masking, MissingCounts
from sdmd_cli.run.panels import BlockCopy, PanelBlock, Snapshots
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.store import PointStore
from sdmd_cli.sources.protocol import Source
from sdmd_cli.sources.stdin import StandardInput
from sdmd_cli.stopping import STOP
from sdmd_cli.storage.checkpoint import Checkpoint, PointArrays, checksum_row
from sdmd_cli.storage.matrices import FileMatrix, Forms, Scratch

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Workspace:
    """Where, and with whom, a store works."""

    scratch: Scratch
    comm: Communicator
    console: Console


@dataclass(frozen=True)
class _Files:
    """The arrays over the points as they are after one update."""

    matrices: dict[str, FileMatrix] = field(default_factory=dict)
    size: int = 0
    path: Path | None = None
    checksums: Array | None = None  # if the file can become a checkpoint


class _Strip(NamedTuple):
    """The part of a panel that one thread works on."""

    points: range
    rows: Array
    values: Array
    state: PointState


class DiskStore:
    """See `PointStore`. An update leaves the old files alone, so it can be given up."""

    keeps_block = False

    def __init__(
        self,
        local_points: range,
        dtype: np.dtype[Any],
        plan: Plan,
        workspace: Workspace,
        is_fixed: bool = False,
    ) -> None:
        """If the basis `is_fixed`, only the points' state is ever written."""
        assert plan.panels
        self.local_points, self.dtype, self.width = local_points, dtype, plan.panels.strip
        self._plan, self._panels, self._workspace, self._is_fixed = (
            plan,
            plan.panels,
            workspace,
            is_fixed,
        )
        self._tiles = Tiles(len(local_points), 1)
        self._files = self._settled = _Files()  # the latest, and those before the update under way
        self._may_stop, self._has_said_so = True, False

    @property
    def size(self) -> int:
        return self._files.size

    def load(self, checkpoint: Checkpoint) -> None:
        self._verify(checkpoint)
        self._files = self._settled = _Files(checkpoint.lend(), checkpoint.factor.size)

    def set_points(self, points_at: Callable[[range], PointState]) -> None:
        self._fill(lambda points: points_at(points).arrays(), self._plan.points_at_once)

    def take_over(self, other: PointStore) -> None:
        arrays = other.to_save(0)
        self._fill(arrays.read, arrays.width)
        self._files = self._settled = replace(self._files, size=other.size)

    def part(self, points: range) -> tuple[Array, PointState]:
        return self._read(self._files, points, self.size)

    def to_save(self, n_points: int) -> PointArrays:
        def read(points: range) -> dict[str, Array]:
            rows, state = self.part(points)
            return {"basis": rows, **state.arrays()}

        files = self._files
        arrays = PointArrays(self._forms(self.size), n_points, read, self.width)
        if files.path is None or files.checksums is None:
            return arrays
        # From here on the file is the checkpoint's, whether or not that is written.
        self._files = self._settled = replace(files, path=None, checksums=None)
        return replace(arrays, begun=(files.path, files.checksums))

    def blocks(
        self,
        source: Source,
        first: int,
        fingerprint: Fingerprint | None = None,
        every: int | None = None,
    ) -> BlockReader:
        """They come without values."""
        scratch, self._copy = self._workspace.scratch, None

        def prepare() -> None:
            if isinstance(source, StandardInput):
                source.spool_into(scratch.new_file(), scratch.writing)
            if self._panels.copies_blocks:
                self._copy = BlockCopy(source, self.local_points, self._plan.pieces, scratch)

        self._workspace.comm.collective(prepare)
        self._source, self._fingerprint = source, fingerprint
        return BlockReader(source, range(0), first, self._plan.block_size, None, every, False)

    @contextlib.contextmanager
    def taking(self, block: Block, masking: Masking) -> Iterator[PanelBlock]:
        source, snapshots = self._source, range(block.first, block.first + len(block))

        def read(points: range, out: Array) -> None:
            source.read(snapshots, points, out)

        with self._updating(may_stop=not isinstance(source, StandardInput)):
            if self._copy:
                self._finish(self._copy.take(snapshots))
            yield Snapshots(
                len(block),
                source.contents.dtype,
                self._copy.read if self._copy else read,
                block.first,
                masking,
                self._fingerprint,
                source.contents.label,
                self._workspace.comm.collective,
            )

    @contextlib.contextmanager
    def taking_basis(self, checkpoint: Checkpoint) -> Iterator[PanelBlock]:
        self._verify(checkpoint)
        basis = checkpoint.matrices["basis"]
        with self._updating():
            yield PanelBlock(basis.n_rows, basis.dtype, basis.read)

    def over_block(self, block: PanelBlock, count: Callable[[range, Array], Array]) -> Array:
        counts = self._visit(block, 0, lambda strip: count(strip.points, strip.values))
        return np.asarray(sum(counts))

    def sweep(
        self,
        kernel: Kernel,
        flops: float,
        block: PanelBlock | None = None,
        size: int | None = None,
    ) -> Array:
        target = None if size is None else self._target(size)

        def work(strip: _Strip) -> list[Array]:
            tiles = (slice(at, at + TILE_WIDTH) for at in range(0, len(strip.points), TILE_WIDTH))
            terms = [kernel(strip.rows[:, each], strip.values[:, each]) for each in tiles]
            if target:
                arrays = {"basis": strip.rows[: target.size], **strip.state.arrays()}
                self._write(target.matrices, strip.points, arrays)
                if target.checksums is not None:
                    row = (strip.points.start - self.local_points.start) // self.width
                    target.checksums[row] = checksum_row(strip.points, arrays)
            return terms

        by_strip = self._visit(block, max(self.size, size or 0), work)
        total = self._tiles.total(term for terms in by_strip for term in terms)
        if target:
            self._files = replace(target, matrices=self._files.matrices | target.matrices)
        return total

    def _visit(
        self, block: PanelBlock | None, n_rows: int, work: Callable[[_Strip], Outcome]
    ) -> Iterator[Outcome]:
        """Each strip's outcome in turn. This thread reads a panel while the others work on one."""
        files, threads = self._files, self._plan.threads
        rows = block or PanelBlock(0, self.dtype, lambda points, out: None)
        width = min(self.width * threads, len(self.local_points))
        buffers = np.empty((2, len(rows), width), rows.dtype)

        def on_strip(points: range, values: Array) -> tuple[Outcome, MissingCounts]:
            basis, state = self._read(files, points, n_rows)
            with np.errstate(all="ignore"):
                state, counts = rows.prepare(points, values, state)
                return work(_Strip(points, basis, values, state)), counts

        def outcomes() -> Iterator[tuple[Outcome, MissingCounts]]:
            pending: deque[list[Future[tuple[Outcome, MissingCounts]]]] = deque()
            with ThreadPoolExecutor(threads) as pool:
                for number, panel in enumerate(cut(self.local_points, width)):
                    if len(pending) == len(buffers):
                        yield from (each.result() for each in pending.popleft())
                    values = buffers[number % 2][:, : len(panel)]
                    rows.read(panel, values)
                    parts = (slice(at, at + self.width) for at in range(0, len(panel), self.width))
                    pending.append([pool.submit(on_strip, panel[c], values[:, c]) for c in parts])
                yield from (each.result() for futures in pending for each in futures)

        total = MissingCounts()
        for outcome, counts in self._watched(outcomes()):
            total += counts
            yield outcome
        rows.after_sweep(total)

    def _read(self, files: _Files, points: range, n_rows: int) -> tuple[Array, PointState]:
        rows = np.empty((n_rows, len(points)), self.dtype)
        if files.size and n_rows:
            files.matrices["basis"].read(points, rows[: files.size])
        stored = {name: m.read(points) for name, m in files.matrices.items() if name != "basis"}
        return rows, PointState.of_arrays(stored)

    def _write(
        self, matrices: dict[str, FileMatrix], points: range, arrays: dict[str, Array]
    ) -> None:
        with self._workspace.scratch.writing():
            for name, matrix in matrices.items():
                matrix.write(points, arrays[name])

    def _forms(self, size: int) -> Forms:
        stored = {name: (each.dtype, 1) for name, each in self._files.matrices.items()}
        stored.pop("basis", None)
        return stored if self._is_fixed else {"basis": (self.dtype, size), **stored}

    def _target(self, size: int) -> _Files:
        """New files; or those of the update under way, which nothing else relies on."""
        if size > self._plan.capacity:
            full = BasisFullError(f"the basis needs {size} directions")
            full.on_all_workers = True
            raise full
        if self._files is not self._settled:
            return self._files
        forms, workspace = self._forms(size), self._workspace
        matrices, path = workspace.comm.collective(
            lambda: workspace.scratch.new_matrices(forms, self.local_points, self._settled.path)
        )
        table = np.empty((-(-len(self.local_points) // self.width), 1 + len(forms)), np.int64)
        return _Files(matrices, size, path, table if path else None)

    def _fill(self, arrays_at: Callable[[range], dict[str, Array]], width: int) -> None:
        def steps() -> Iterator[None]:
            for points in cut(self.local_points, width):
                arrays = arrays_at(points)
                if not matrices:
                    forms = {name: (each.dtype, len(each)) for name, each in arrays.items()}
                    unnamed = replace(self._workspace.scratch, checkpoint=None)
                    matrices.update(unnamed.new_matrices(forms, self.local_points, None)[0])
                self._write(matrices, points, arrays)
                yield

        matrices: dict[str, FileMatrix] = {}
        self._finish(steps())
        basis = {name: each for name, each in self._files.matrices.items() if name == "basis"}
        self._files = self._settled = _Files(basis | matrices, self.size)

    def _verify(self, checkpoint: Checkpoint) -> None:
        spans = checkpoint.point_ranges(self.local_points)
        self._finish(in_order(checkpoint.verify, spans, self._plan.threads))

    @contextlib.contextmanager
    def _updating(self, may_stop: bool = True) -> Iterator[None]:
        """A block from a pipe is not given up for a stop, as it cannot be had again."""
        self._may_stop = may_stop
        try:
            yield
            self._settled = self._files
        finally:
            self._files, self._may_stop = self._settled, True
            self._workspace.scratch.remove_all_but(self._files.path)

    def _watched(self, steps: Iterator[Outcome]) -> Iterator[Outcome]:
        def checked() -> Iterator[Outcome]:
            for step in steps:
                yield step
                try:
                    STOP.raise_if_overdue()
                except Stopped:
                    if self._may_stop:
                        raise
                    if not self._has_said_so:
                        self._workspace.console.note("the block from the pipe is finished first")
                    self._has_said_so = True

        return self._workspace.comm.in_step(checked())

    def _finish(self, steps: Iterator[None]) -> None:
        deque(self._watched(steps), 0)
