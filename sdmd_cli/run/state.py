"""A run under way: starting one, loading one, saving it, and writing its results."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from sdmd_cli.analysis.result import Run
from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.solve.solution import Solution, spectrum_of
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.engine import Engine
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog, LogEntry, with_delays
from sdmd_cli.errors import HistoryError
from sdmd_cli.run.in_memory import MemoryStore
from sdmd_cli.run.on_disk import DiskStore, Workspace
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import metadata_to_json, settings_to_json
from sdmd_cli.run.store import PointStore
from sdmd_cli.run.weights import read_multiplier
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.stopping import STOP
from sdmd_cli.storage.atomic import replacing, writing
from sdmd_cli.storage.checkpoint import Checkpoint, write_checkpoint
from sdmd_cli.storage.history_file import EntryFile
from sdmd_cli.storage.modes import write_modes
from sdmd_cli.storage.tables import as_csv


def new_store(
    n_points: int, dtype: np.dtype[Any], plan: Plan, workspace: Workspace, is_fixed: bool = False
) -> PointStore:
    local_points = workspace.comm.local_points(n_points)
    if plan.panels:
        return DiskStore(local_points, dtype, plan, workspace, is_fixed)
    return MemoryStore(
        local_points, dtype, plan.threads, workspace.comm, plan.capacity, plan.block_size
    )


@dataclass
class RunState:
    """All that a checkpoint holds; of the points, this worker's share."""

    metadata: RunMetadata
    engine: Engine
    store: PointStore
    fingerprint: Fingerprint
    workspace: Workspace
    threads: int
    control: Array | None = None
    # The count at which the checkpoint stands; None until this run has written or loaded one.
    n_saved: int | None = None
    is_new_here: bool = True  # whether what lies in the place is not yet from this state

    @classmethod
    def fresh(
        cls, metadata: RunMetadata, contents: Contents, plan: Plan, workspace: Workspace
    ) -> Self:
        settings, dtype = metadata.settings, contents.dtype
        store = new_store(metadata.n_points, dtype, plan, workspace)
        store.set_points(
            lambda points: PointState.fresh(
                read_multiplier(settings, metadata.fields, points), len(points), dtype
            )
        )
        factor = metadata.empty_factor(contents)
        return cls(
            metadata,
            Engine(Basis(store, workspace.comm), factor, settings.max_rank),
            store,
            Fingerprint.planned(metadata.n_points * dtype.itemsize, contents.n_snapshots),
            workspace,
            plan.threads,
        )

    @classmethod
    def load(
        cls, checkpoint: Checkpoint, metadata: RunMetadata, plan: Plan, workspace: Workspace
    ) -> Self:
        factor, comm = checkpoint.factor, workspace.comm
        store = new_store(metadata.n_points, metadata.basis_dtype(factor), plan, workspace)
        store.load(checkpoint)
        return cls(
            metadata,
            Engine(
                Basis(store, comm), factor, metadata.settings.max_rank, comm.on_root(checkpoint.log)
            ),
            store,
            Fingerprint.from_json(metadata.fingerprint, comm),
            workspace,
            plan.threads,
            n_saved=factor.n_snapshots,
        )

    def move_to_disk(self, plan: Plan) -> None:
        store = DiskStore(self.store.local_points, self.store.dtype, plan, self.workspace)
        store.take_over(self.store)
        self.engine.basis.storage = self.store = store

    @property
    def comm(self) -> Communicator:
        return self.workspace.comm

    @property
    def factor(self) -> Factor:
        return self.engine.factor

    def open_log(self, folder: Path) -> None:
        """Give the history a scratch file to grow in, with what a checkpoint held of it."""
        if self.metadata.why_no_history or not self.comm.is_root:
            return
        earlier, dtype = self.engine.log, self.factor.rows.dtype
        with writing(folder):
            entries = EntryFile.scratch(folder, dtype)
            for index in range(len(earlier.closed) if earlier else 0):
                assert earlier
                entries.append(earlier.closed[index].as_type(dtype))
        self.engine.log = HistoryLog(
            entries, earlier.open.as_type(dtype) if earlier else LogEntry.empty(0, dtype)
        )

    def keep_history_within_bound(self, console: Console, more_to_come: bool) -> None:
        """Drop a history that has outgrown --history; or stop, if the solving options need it."""
        metadata, log = self.metadata, self.engine.log
        if not log:
            return
        assert isinstance(log.closed, EntryFile)
        size, done = log.closed.nbytes + log.open.nbytes, self.factor.n_snapshots
        if size <= metadata.history_bound:
            return
        whole = 1.3 * size * max((metadata.n_expected or 2 * done) / done, 1)
        if metadata.solving.needing_history(metadata.settings.delays) == ["--delays"]:
            metadata.settings = replace(metadata.settings, delays=metadata.solving.delays)
            self.engine.factor = with_delays(self.factor, log, metadata.settings.delays)
        if flags := metadata.solving.needing_history(metadata.settings.delays):
            if more_to_come:
                error = HistoryError(
                    f"{flags[0]} needs the history, which has outgrown its bound of "
                    f"{bytes_text(metadata.history_bound)}"
                )
                error.remedy = f" --history {bytes_text(whole)}"
                raise error
            console.warn(f"the history is kept, beyond what --history allows: {flags[0]} needs it")
            return
        self.engine.log = None
        metadata.why_no_history = "bound" if metadata.history_bound else "none"
        if metadata.history_bound:
            console.warn(
                f"the history has outgrown --history {bytes_text(metadata.history_bound)} and is "
                f"dropped. The spectrum is not affected; a run with --history {bytes_text(whole)} "
                "would keep it"
            )

    def save(self, paths: ResultPaths) -> None:
        """A replaced run's results go only now, when there is something to put in their place."""
        metadata = self.metadata
        metadata.fingerprint = self.fingerprint.to_json(self.comm)
        metadata.output, metadata.beside_results = (
            str(paths.directory.resolve()),
            paths.beside_results,
        )

        def remove_stale_files() -> None:
            for path in (paths.modes, paths.spectrum) if self.is_new_here else ():
                path.unlink(missing_ok=True)

        def remove_superseded_checkpoint() -> None:
            for path in paths.superseded if self.is_new_here else ():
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
            self.threads,
            before_commit=remove_stale_files,
        )
        self.comm.on_root(remove_superseded_checkpoint)
        self.n_saved, self.is_new_here = self.factor.n_snapshots, False

    def write_results(self, paths: ResultPaths, solution: Solution | None) -> None:
        """Only the root has the solution."""

        def expand(coordinates: Array, points: range) -> Array:
            if isinstance(self.store, DiskStore):
                STOP.raise_if_overdue()
            rows, state = self.store.part(points)
            return state.in_input_units(coordinates, rows)

        def write_spectrum() -> None:
            assert solution
            with replacing(paths.spectrum) as temporary:
                temporary.write_text(as_csv(spectrum_of(solution, self.metadata.dt or 1.0)))

        attributes = self._attributes(paths)
        shapes = self.metadata.shapes
        write_modes(
            paths.modes,
            solution,
            shapes,
            attributes,
            expand,
            self.comm,
            self.threads,
        )
        self.comm.on_root(write_spectrum)

    def as_run(self, name: Path, memory: int | None) -> Run:
        return Run(name, self.metadata, self.factor, self.engine.log, self.control, memory)

    def _attributes(self, paths: ResultPaths) -> dict[str, Any]:
        metadata, settings = self.metadata, self.metadata.settings
        return {
            "dt": metadata.dt or 1.0,
            "dt_known": metadata.dt is not None,
            "time_unit": metadata.unit,
            "method": metadata.solving.method,
            "center": metadata.solving.center,
            "max_rank": settings.max_rank or 0,
            "delays": metadata.solving.delays,
            "exact": metadata.solving.exact,
            "amplitudes": metadata.solving.amplitudes,
            "inputs": json.dumps(settings.reading.inputs),
            "settings": json.dumps(settings_to_json(settings, metadata.solving)),
            "run_id": metadata.run_id,
        } | ({} if paths.beside_results else {"checkpoint": str(paths.checkpoint.resolve())})
