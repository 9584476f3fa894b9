"""A run under way: starting one, loading one, saving it, and writing its results."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from sdmd_cli.analysis.result import Run
from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Team
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.spectrum import spectrum_of
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.engine import Engine
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.history import HistoryLog, LogEntry, with_delays
from sdmd_cli.errors import HistoryError
from sdmd_cli.run.in_memory import MemoryStore
from sdmd_cli.run.on_disk import DiskStore, Site
from sdmd_cli.run.resources.plan import Plan
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.metadata import RunRecord
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import record_to_json, settings_to_json
from sdmd_cli.run.store import Store
from sdmd_cli.run.weights import read_multiplier
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.stopping import STOP
from sdmd_cli.storage.atomic import replacing, writing
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.checkpoint_writer import write_checkpoint
from sdmd_cli.storage.history_file import EntryFile
from sdmd_cli.storage.modes import write_modes
from sdmd_cli.storage.tables import as_csv


def new_store(
    n_points: int, dtype: np.dtype[Any], plan: Plan, site: Site, is_fixed: bool = False
) -> Store:
    share = site.team.share(n_points)
    if plan.panels:
        return DiskStore(share, dtype, plan, site, is_fixed)
    return MemoryStore(share, dtype, plan.threads, site.team, plan.capacity, plan.block_size)


@dataclass
class RunState:
    """All that a checkpoint holds; of the points, this worker's share."""

    record: RunRecord
    engine: Engine
    store: Store
    fingerprint: Fingerprint
    site: Site
    threads: int
    control: Array | None = None
    # The count at which the checkpoint stands; None until this run has written or loaded one.
    n_saved: int | None = None
    is_new_here: bool = True  # whether what lies in the place is not yet from this state

    @classmethod
    def fresh(cls, record: RunRecord, contents: Contents, plan: Plan, site: Site) -> Self:
        settings, dtype = record.settings, contents.dtype
        store = new_store(record.n_points, dtype, plan, site)
        store.set_points(
            lambda points: PointState.fresh(
                read_multiplier(settings, record.fields, points), len(points), dtype
            )
        )
        factor = record.empty_factor(contents)
        return cls(
            record,
            Engine(Basis(store, site.team), factor, settings.max_rank),
            store,
            Fingerprint.planned(record.n_points * dtype.itemsize, contents.n_snapshots),
            site,
            plan.threads,
        )

    @classmethod
    def load(cls, checkpoint: Checkpoint, record: RunRecord, plan: Plan, site: Site) -> Self:
        factor, team = checkpoint.factor, site.team
        store = new_store(record.n_points, record.basis_dtype(factor), plan, site)
        store.load(checkpoint)
        return cls(
            record,
            Engine(
                Basis(store, team), factor, record.settings.max_rank, team.on_root(checkpoint.log)
            ),
            store,
            Fingerprint.from_json(record.fingerprint, team),
            site,
            plan.threads,
            n_saved=factor.n_snapshots,
        )

    def move_to_disk(self, plan: Plan) -> None:
        store = DiskStore(self.store.share, self.store.dtype, plan, self.site)
        store.take_over(self.store)
        self.engine.basis.storage = self.store = store

    @property
    def team(self) -> Team:
        return self.site.team

    @property
    def factor(self) -> Factor:
        return self.engine.factor

    def open_log(self, folder: Path) -> None:
        """Give the history a scratch file to grow in, with what a checkpoint held of it."""
        if self.record.why_no_history or not self.team.is_root:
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
        record, log = self.record, self.engine.log
        if not log:
            return
        assert isinstance(log.closed, EntryFile)
        size, done = log.closed.nbytes + log.open.nbytes, self.factor.n_snapshots
        if size <= record.history_bound:
            return
        whole = 1.3 * size * max((record.n_expected or 2 * done) / done, 1)
        if record.solving.needing_history(record.settings.delays) == ["--delays"]:
            record.settings = replace(record.settings, delays=record.solving.delays)
            self.engine.factor = with_delays(self.factor, log, record.settings.delays)
        if flags := record.solving.needing_history(record.settings.delays):
            if more_to_come:
                error = HistoryError(
                    f"{flags[0]} needs the history, which has outgrown its bound of "
                    f"{bytes_text(record.history_bound)}"
                )
                error.remedy = f" --history {bytes_text(whole)}"
                raise error
            console.warn(f"the history is kept, beyond what --history allows: {flags[0]} needs it")
            return
        self.engine.log = None
        record.why_no_history = "bound" if record.history_bound else "none"
        if record.history_bound:
            console.warn(
                f"the history has outgrown --history {bytes_text(record.history_bound)} and is "
                f"dropped. The spectrum is not affected; a run with --history {bytes_text(whole)} "
                "would keep it"
            )

    def save(self, paths: ResultPaths) -> None:
        """A replaced run's results go only now, when there is something to put in their place."""
        record = self.record
        record.fingerprint = self.fingerprint.to_json(self.team)
        record.output, record.beside_results = str(paths.directory.resolve()), paths.beside_results

        def remove_stale_files() -> None:
            for path in (paths.modes, paths.spectrum) if self.is_new_here else ():
                path.unlink(missing_ok=True)

        def remove_superseded_checkpoint() -> None:
            for path in paths.superseded if self.is_new_here else ():
                with writing(path):
                    path.unlink(missing_ok=True)

        write_checkpoint(
            paths.checkpoint,
            record_to_json(record),
            self.factor,
            self.engine.log,
            self.control,
            self.store.to_save(record.n_points),
            self.team,
            self.threads,
            before_commit=remove_stale_files,
        )
        self.team.on_root(remove_superseded_checkpoint)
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
                temporary.write_text(as_csv(spectrum_of(solution, self.record.dt or 1.0)))

        attributes = self._attributes(paths)
        shapes = self.record.shapes
        write_modes(
            paths.modes,
            solution,
            shapes,
            attributes,
            expand,
            self.team,
            self.threads,
        )
        self.team.on_root(write_spectrum)

    def as_run(self, name: Path, memory: int | None) -> Run:
        return Run(name, self.record, self.factor, self.engine.log, self.control, memory)

    def _attributes(self, paths: ResultPaths) -> dict[str, Any]:
        record, settings = self.record, self.record.settings
        return {
            "dt": record.dt or 1.0,
            "dt_known": record.dt is not None,
            "time_unit": record.unit,
            "method": record.solving.method,
            "center": record.solving.center,
            "max_rank": settings.max_rank or 0,
            "delays": record.solving.delays,
            "exact": record.solving.exact,
            "amplitudes": record.solving.amplitudes,
            "inputs": json.dumps(settings.reading.inputs),
            "settings": json.dumps(settings_to_json(settings, record.solving)),
            "run_id": record.run_id,
        } | ({} if paths.beside_results else {"checkpoint": str(paths.checkpoint.resolve())})
