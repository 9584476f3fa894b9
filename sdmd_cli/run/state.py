"""The state of a run under way: creating, loading, updating and saving it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from sdmd_cli.console import bytes_text
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.engine import Engine
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog, LogEntry, with_delays
from sdmd_cli.core.stream.sketch import CountSketch
from sdmd_cli.errors import HistoryError
from sdmd_cli.run.missing import Masking, MissingCounts
from sdmd_cli.run.on_disk import DiskStore
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import metadata_to_json
from sdmd_cli.run.store import Block, MemoryStore, PointStore, Workspace, masked_values
from sdmd_cli.run.weights import read_multiplier
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.storage.atomic import writing
from sdmd_cli.storage.checkpoint import Checkpoint, write_checkpoint
from sdmd_cli.storage.history_file import EntryFile

# A suggested --history has this much room, as the rotations' share of the log varies.
HISTORY_MARGIN = 1.3


def new_store(
    n_points: int, dtype: np.dtype[Any], plan: Plan, workspace: Workspace, is_fixed: bool = False
) -> PointStore:
    """Return an empty store for this rank's points, in memory or on disk as the plan says."""
    points = workspace.comm.local_points(n_points)
    if plan.panels:
        return DiskStore(points, dtype, workspace, plan, is_fixed)
    return MemoryStore(points, dtype, workspace, plan.threads, plan.capacity, plan.block_size)


@dataclass
class RunState:
    """All that a checkpoint holds; of the arrays over the points, this rank's part."""

    metadata: RunMetadata
    engine: Engine
    store: PointStore
    fingerprint: Fingerprint
    control: Array | None = None
    n_saved: int | None = None  # the snapshots in its checkpoint, once one is written or loaded
    is_new_here: bool = True  # whether the files in the result directory are of another state

    @classmethod
    def create(
        cls,
        metadata: RunMetadata,
        contents: Contents,
        store: PointStore,
        points_at: Callable[[range], PointState] | None = None,
    ) -> Self:
        """Start with no snapshots. Without `points_at`, mask and weights come from their files."""
        settings = metadata.settings

        def read_points(points: range) -> PointState:
            multiplier = read_multiplier(settings, metadata.fields, points)
            return PointState.fresh(multiplier, len(points), contents.dtype)

        store.set_points(points_at or read_points)
        basis = Basis(store, store.workspace.comm)
        engine = Engine(basis, metadata.empty_factor(contents), settings.max_rank)
        snapshot_bytes = metadata.n_points * contents.dtype.itemsize
        fingerprint = Fingerprint.planned(snapshot_bytes, contents.n_snapshots)
        return cls(metadata, engine, store, fingerprint)

    @classmethod
    def load(cls, checkpoint: Checkpoint, metadata: RunMetadata, store: PointStore) -> Self:
        """Fill an empty store from a checkpoint, to go on under this metadata."""
        factor, comm = checkpoint.factor, store.workspace.comm
        store.load(checkpoint)
        log = comm.on_root(checkpoint.log)
        engine = Engine(Basis(store, comm), factor, metadata.settings.max_rank, log)
        fingerprint = Fingerprint.from_json(metadata.fingerprint, comm)
        return cls(metadata, engine, store, fingerprint, checkpoint.control, factor.n_snapshots)

    @property
    def comm(self) -> Communicator:
        return self.store.workspace.comm

    @property
    def factor(self) -> Factor:
        return self.engine.factor

    def update(self, block: Block) -> MissingCounts:
        """Take in a block, and return what masking found. An error leaves the state as it was."""
        self.comm.on_root(self.close_log_entry)
        self.engine.sketch = self._agreed_sketch()
        masking = Masking(self.metadata, block.snapshots, self.comm)
        with masked_values(self.store, block, masking) as values:
            self.engine.absorb(values, block.follows_previous, block.times)
        self.factor.n_points = self.metadata.n_points - masking.counts.n_masked
        self.fingerprint.add(masking.counts.digests)
        return masking.counts

    def sketch_basis(self) -> None:
        """Form Q Sᵀ, without which the sketches tell nothing, unless it is up to date."""
        log, sketch = self.engine.log, self._agreed_sketch()
        if sketch and self.comm.gather(bool(log and log.basis_sketch is None))[0]:
            sketched = self.engine.basis.sketched(sketch)
            if log:
                log.basis_sketch = sketched

    def _agreed_sketch(self) -> CountSketch | None:
        """Return the sketch as rank 0 has it, which alone knows whether it has been dropped."""
        sketch = self.metadata.sketch
        return sketch if self.comm.gather(bool(sketch))[0] else None

    def save(self, paths: ResultPaths) -> None:
        """Write the checkpoint. The results of a run that it replaces go only when it is whole."""
        metadata = self.metadata
        if self.store.keeps_block:  # on disk, the sweep would hold up a job that is being stopped
            self.sketch_basis()
        metadata.fingerprint = self.fingerprint.to_json(self.comm)
        metadata.output = str(paths.directory.resolve())
        metadata.beside_results = paths.beside_results

        def remove_if_replaced(files: list[Path]) -> None:
            for path in files if self.is_new_here else ():
                with writing(path):
                    path.unlink(missing_ok=True)

        write_checkpoint(
            paths.checkpoint,
            metadata_to_json(metadata),
            self.factor,
            self.engine.log,
            self.control,
            self.store.to_save(metadata.n_points),
            self.comm,
            self.store.threads,
            before_commit=lambda: remove_if_replaced([paths.modes, paths.spectrum]),
        )
        self.comm.on_root(lambda: remove_if_replaced(paths.superseded))
        self.n_saved, self.is_new_here = self.factor.n_snapshots, False

    def move_to_disk(self, plan: Plan) -> None:
        """Replace the store in memory by one on disk with the same contents."""
        old = self.store
        store = DiskStore(old.local_points, old.dtype, old.workspace, plan)
        store.set_basis(old.size, lambda points: old.part(points)[0])
        store.set_points(lambda points: old.part(points)[1])
        self.engine.basis.storage = self.store = store

    def open_log(self, folder: Path) -> None:
        """Give the history a scratch file to grow in, with what a checkpoint held of it."""
        if self.metadata.why_no_history or not self.comm.is_root:
            return
        self._log_folder, dtype = folder, self.factor.rows.dtype
        empty = HistoryLog([], LogEntry.empty(0, dtype))

        def copied(log: HistoryLog) -> HistoryLog:
            entries = EntryFile.scratch(folder, dtype)
            for index in range(len(log.closed)):
                entries.append(log.closed[index].as_type(dtype))
            return HistoryLog(entries, log.open.as_type(dtype))

        earlier = self.engine.log or empty
        with writing(folder):
            self.engine.log = copied(earlier)
            if self.metadata.sketch:
                self.engine.log.sketches = copied(earlier.sketches or empty)

    def close_log_entry(self) -> None:
        """Move the history's latest snapshots to its scratch file, if there are enough."""
        if self.engine.log:
            with writing(self._log_folder):
                self.engine.log.close_if_full()

    def keep_history_within_bound(self, more_to_come: bool) -> None:
        """Drop the sketch, and then the history, when they outgrow --history.

        If the solving options need the history, stop instead.
        """
        metadata, log, console = self.metadata, self.engine.log, self.store.workspace.console
        if not log or sum(map(_bytes_in, log.parts)) <= metadata.history_bound:
            return
        done, bound = self.factor.n_snapshots, bytes_text(metadata.history_bound)
        growth = HISTORY_MARGIN * max((metadata.n_expected or 2 * done) / done, 1)
        size = _bytes_in(log)
        if log.sketches:
            enough = bytes_text(growth * (size + _bytes_in(log.sketches)))
            log.sketches, log.basis_sketch, metadata.why_no_sketch = None, None, "bound"
            if size <= metadata.history_bound:
                console.note(
                    f"the sketch has outgrown --history {bound} and is dropped, so SPOD and tones "
                    f"see only the basis; a run with --history {enough} would keep it"
                )
                return
        enough = bytes_text(growth * size)
        if metadata.options_needing_history == ["--delays"]:
            metadata.settings = replace(metadata.settings, delays=metadata.solving.delays)
            self.engine.factor = with_delays(self.factor, log, metadata.settings.delays)
        if flags := metadata.options_needing_history:
            if more_to_come:
                error = HistoryError(
                    f"{flags[0]} needs the history, which has outgrown its bound of {bound}"
                )
                error.remedy = f" --history {enough}"
                raise error
            console.warn(f"the history is kept, beyond what --history allows: {flags[0]} needs it")
            return
        self.engine.log = None
        metadata.why_no_history = "bound" if metadata.history_bound else "none"
        if metadata.history_bound:
            console.warn(
                f"the history has outgrown --history {bound} and is dropped. The spectrum is not "
                f"affected; a run with --history {enough} would keep it"
            )


def _bytes_in(log: HistoryLog) -> int:
    """Return the size of a log that grows in a file, without its sketches."""
    assert isinstance(log.closed, EntryFile)
    return log.closed.nbytes + log.open.nbytes
