"""The store that keeps the basis and the points' state in files, and sweeps over them by panels."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.stream.basis_rows import BlockValues, Kernel
from sdmd_cli.core.tiles import TILE_WIDTH, Tiles, cut, in_order
from sdmd_cli.errors import BasisFullError, Stopped
from sdmd_cli.run.missing import Masking, MissingCounts
from sdmd_cli.run.panels import BlockCopy, PanelRows, PanelSnapshots
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.store import Block, Workspace
from sdmd_cli.sources.protocol import Source
from sdmd_cli.sources.stdin import StandardInput
from sdmd_cli.stopping import STOP
from sdmd_cli.storage.checkpoint import Checkpoint, PointArrays, checksum_row
from sdmd_cli.storage.matrices import FileMatrix, Forms

Outcome = TypeVar("Outcome")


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
    """The `PointStore` in files. An update leaves the old files alone, so it can be given up."""

    keeps_block = False

    def __init__(
        self,
        local_points: range,
        dtype: np.dtype[Any],
        workspace: Workspace,
        plan: Plan,
        is_fixed: bool = False,
    ) -> None:
        """If the basis `is_fixed`, only the points' state is ever written."""
        assert plan.panels
        self.local_points, self.dtype, self.workspace = local_points, dtype, workspace
        self.threads, self.block_size, self.width = plan.threads, plan.block_size, plan.panels.strip
        self._plan, self._panels, self._is_fixed = plan, plan.panels, is_fixed
        self._tiles = Tiles(len(local_points), 1)
        self._files = self._settled = _Files()  # the latest, and those before the update under way
        self._may_stop, self._has_said_so = True, False

    @property
    def size(self) -> int:
        return self._files.size

    def load(self, checkpoint: Checkpoint) -> None:
        self._verify_checksums(checkpoint)
        self._files = self._settled = _Files(checkpoint.lend(), checkpoint.factor.size)

    def set_points(self, points_at: Callable[[range], PointState]) -> None:
        self._write_new_files(lambda points: points_at(points).arrays(), self._plan.points_at_once)

    def set_basis(self, size: int, rows_at: Callable[[range], Array]) -> None:
        self._write_new_files(lambda at: {"basis": rows_at(at).astype(self.dtype)}, self.width)
        self._files = self._settled = replace(self._files, size=size)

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

    def start_pass(self, source: Source, fingerprint: Fingerprint | None) -> None:
        scratch, self._copy = self.workspace.scratch, None

        def prepare() -> None:
            if isinstance(source, StandardInput):
                source.spool_into(scratch.new_file(), scratch.writing)
            if self._panels.copies_blocks:
                self._copy = BlockCopy(source, self.local_points, self._plan.pieces, scratch)

        self.workspace.comm.collective(prepare)
        self._source, self._fingerprint = source, fingerprint

    @contextlib.contextmanager
    def taking(self, block: Block, masking: Masking) -> Iterator[PanelRows]:
        source, snapshots, contents = self._source, block.snapshots, self._source.contents
        read = self._copy.read if self._copy else partial(source.read, snapshots)
        with self._updating(may_stop=not isinstance(source, StandardInput)):
            if self._copy:
                self._run_steps(self._copy.copy(snapshots))
            yield PanelSnapshots(
                len(snapshots), contents.dtype, read, masking, self._fingerprint, contents.label
            )

    @contextlib.contextmanager
    def taking_basis(self, checkpoint: Checkpoint) -> Iterator[PanelRows]:
        self._verify_checksums(checkpoint)
        basis = checkpoint.matrices["basis"]
        with self._updating():
            yield PanelRows(basis.n_rows, basis.dtype, basis.read)

    def sweep(
        self,
        kernel: Kernel,
        flops: float,
        block: BlockValues | None = None,
        size: int | None = None,
    ) -> Array:
        rows = block or PanelRows(0, self.dtype, lambda points, out: None)
        assert isinstance(rows, PanelRows)
        target = None if size is None else self._files_to_write(size)

        def work(strip: _Strip) -> list[Array]:
            tiles = (slice(at, at + TILE_WIDTH) for at in range(0, len(strip.points), TILE_WIDTH))
            terms = [
                kernel(strip.rows[:, at], strip.values[:, at], strip.points[at]) for at in tiles
            ]
            if target:
                arrays = {"basis": strip.rows[: target.size], **strip.state.arrays()}
                self._write(target.matrices, strip.points, arrays)
                if target.checksums is not None:
                    row = (strip.points.start - self.local_points.start) // self.width
                    target.checksums[row] = checksum_row(strip.points, arrays)
            return terms

        by_strip = self._over_strips(rows, max(self.size, size or 0), work)
        total = self._tiles.total(term for terms in by_strip for term in terms)
        if target:
            self._files = replace(target, matrices=self._files.matrices | target.matrices)
        return total

    def _over_strips(
        self, rows: PanelRows, n_rows: int, work: Callable[[_Strip], Outcome]
    ) -> Iterator[Outcome]:
        """Yield each strip's outcome. This thread reads a panel while the others work on one."""
        files, threads = self._files, self.threads
        width = min(self.width * threads, len(self.local_points))
        buffers = np.empty((2, len(rows), width), rows.dtype)

        def on_strip(points: range, values: Array) -> tuple[Outcome, MissingCounts]:
            basis, state = self._read(files, points, n_rows)
            with np.errstate(all="ignore"):
                state, counts = rows.mask(points, values, state)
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
        for outcome, counts in self._stoppable(outcomes()):
            total += counts
            yield outcome
        rows.check_sweep(total)

    def _read(self, files: _Files, points: range, n_rows: int) -> tuple[Array, PointState]:
        """Read these points' basis, into an array of `n_rows`, and their state."""
        rows = np.empty((n_rows, len(points)), self.dtype)
        if files.size and n_rows:
            files.matrices["basis"].read(points, rows[: files.size])
        stored = {name: m.read(points) for name, m in files.matrices.items() if name != "basis"}
        return rows, PointState.of_arrays(stored)

    def _write(
        self, matrices: dict[str, FileMatrix], points: range, arrays: dict[str, Array]
    ) -> None:
        with self.workspace.scratch.writing():
            for name, matrix in matrices.items():
                matrix.write(points, arrays[name])

    def _forms(self, size: int) -> Forms:
        """Return the type and the rows of each array that an update writes."""
        stored = {name: (each.dtype, 1) for name, each in self._files.matrices.items()}
        stored.pop("basis", None)
        return stored if self._is_fixed else {"basis": (self.dtype, size), **stored}

    def _files_to_write(self, size: int) -> _Files:
        """Return new files; or those of the update under way, which nothing else relies on."""
        if size > self._plan.capacity:
            raise BasisFullError(f"the basis needs {size} vectors").on_all_ranks()
        if self._files is not self._settled:
            return self._files
        forms, workspace = self._forms(size), self.workspace
        matrices, path = workspace.comm.collective(
            lambda: workspace.scratch.new_matrices(forms, self.local_points, self._settled.path)
        )
        table = np.empty((-(-len(self.local_points) // self.width), 1 + len(forms)), np.int64)
        return _Files(matrices, size, path, table if path else None)

    def _write_new_files(self, arrays_at: Callable[[range], dict[str, Array]], width: int) -> None:
        """Write the given arrays over all local points into new files, and use those."""

        def steps() -> Iterator[None]:
            for points in cut(self.local_points, width):
                arrays = arrays_at(points)
                if not matrices:
                    forms = {name: (each.dtype, len(each)) for name, each in arrays.items()}
                    unnamed = replace(self.workspace.scratch, checkpoint=None)
                    matrices.update(unnamed.new_matrices(forms, self.local_points, None)[0])
                self._write(matrices, points, arrays)
                yield

        matrices: dict[str, FileMatrix] = {}
        self._run_steps(steps())
        self._files = self._settled = _Files(self._files.matrices | matrices, self.size)

    def _verify_checksums(self, checkpoint: Checkpoint) -> None:
        spans = checkpoint.point_ranges(self.local_points)
        self._run_steps(in_order(checkpoint.verify, spans, self._plan.threads))

    @contextlib.contextmanager
    def _updating(self, may_stop: bool = True) -> Iterator[None]:
        """Keep the files written meanwhile, or after an error go back to those before."""
        self._may_stop = may_stop  # a block from a pipe cannot be had again
        try:
            yield
            self._settled = self._files
        finally:
            self._files, self._may_stop = self._settled, True
            self.workspace.scratch.remove_all_but(self._files.path)

    def _stoppable(self, steps: Iterator[Outcome]) -> Iterator[Outcome]:
        """Pass the steps on, with all ranks in step, until a stop is overdue."""

        def checked() -> Iterator[Outcome]:
            for step in steps:
                yield step
                try:
                    STOP.raise_if_overdue()
                except Stopped:
                    if self._may_stop:
                        raise
                    if not self._has_said_so:
                        self.workspace.console.note("the block from the pipe is finished first")
                    self._has_said_so = True

        return self.workspace.comm.in_step(checked())

    def _run_steps(self, steps: Iterator[None]) -> None:
        deque(self._stoppable(steps), 0)
