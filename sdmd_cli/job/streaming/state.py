"""A run in memory: starting one, loading one, saving it, and writing its results."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.spectrum import spectrum_of
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.engine import Engine
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.team import Team
from sdmd_cli.job.resources.plan import Plan
from sdmd_cli.job.saved.directory import ResultPaths
from sdmd_cli.job.saved.fingerprint import Fingerprint
from sdmd_cli.job.saved.point_state import PointState
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.job.saved.schema import record_to_json, settings_to_json
from sdmd_cli.job.streaming.weights import read_multiplier
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.storage.atomic import replacing, writing
from sdmd_cli.storage.checkpoint import Checkpoint, write_checkpoint
from sdmd_cli.storage.modes import write_modes
from sdmd_cli.storage.spectrum_text import as_csv


@dataclass
class RunState:
    """All that a checkpoint holds, in memory; of the points, this worker's share."""

    record: RunRecord
    engine: Engine
    points: PointState
    fingerprint: Fingerprint
    team: Team
    threads: int
    # The count at which the checkpoint stands; None until this run has written or loaded one.
    n_saved: int | None = None
    is_new_here: bool = True  # whether what lies in the place is not yet from this state

    @classmethod
    def fresh(cls, record: RunRecord, contents: Contents, plan: Plan, team: Team) -> Self:
        settings, share = record.settings, team.share(record.n_points)
        multiplier = read_multiplier(settings, record.fields, share)
        factor = Factor.empty(
            contents.dtype,
            delays=settings.delays,
            half_life=settings.half_life,
            precision=contents.precision,
            n_points=record.n_points,
        )
        basis = Basis(len(share), contents.dtype, plan.threads, team, plan.capacity)
        return cls(
            record,
            Engine(basis, factor, settings.max_rank),
            PointState.fresh(multiplier, len(share), contents.dtype),
            Fingerprint.planned(record.n_points * contents.dtype.itemsize, contents.n_snapshots),
            team,
            plan.threads,
        )

    @classmethod
    def load(cls, checkpoint: Checkpoint, record: RunRecord, plan: Plan, team: Team) -> Self:
        factor, share = checkpoint.factor, team.share(record.n_points)
        basis = Basis(len(share), factor.rows.dtype, plan.threads, team, plan.capacity)
        basis.resize(factor.size)
        checkpoint.read("basis", share, out=basis.rows)
        return cls(
            record,
            Engine(basis, factor, record.settings.max_rank),
            PointState.load(checkpoint, share),
            Fingerprint.from_json(record.fingerprint, team),
            team,
            plan.threads,
            n_saved=factor.n_snapshots,
        )

    @property
    def factor(self) -> Factor:
        return self.engine.factor

    def save(self, paths: ResultPaths) -> None:
        """A replaced run's results go only now, when there is something to put in their place."""
        record = self.record
        record.fingerprint = self.fingerprint.to_json(self.team)
        record.output, record.beside_results = str(paths.directory.resolve()), paths.beside_results
        arrays = {"basis": self.engine.basis.rows, **self.points.arrays()}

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
            arrays,
            record.n_points,
            self.team,
            self.threads,
            before_commit=remove_stale_files,
        )
        self.team.on_root(remove_superseded_checkpoint)
        self.n_saved, self.is_new_here = self.factor.n_snapshots, False

    def write_results(self, paths: ResultPaths, solution: Solution) -> None:
        def expand(coordinates: Array, columns: slice) -> Array:
            return self.points.in_input_units(coordinates, self.engine.basis.rows, columns)

        def write_spectrum() -> None:
            with replacing(paths.spectrum) as temporary:
                temporary.write_text(as_csv(spectrum_of(solution, self.record.dt or 1.0)))

        attributes = self._attributes(paths)
        shapes = self.record.shapes
        write_modes(paths.modes, solution, shapes, attributes, expand, self.team, self.threads)
        self.team.on_root(write_spectrum)

    def solved_on_root(self, solve: Callable[[], Solution]) -> Solution:
        """All workers get the root's modes, to the bit."""
        solution = self.team.together(solve)
        offset = solution.offset_coordinates
        arrays = [solution.mode_coordinates, np.zeros(0) if offset is None else offset]
        modes, agreed_offset = self.team.agree(arrays)
        offset = None if offset is None else agreed_offset
        return replace(solution, mode_coordinates=modes, offset_coordinates=offset)

    def _attributes(self, paths: ResultPaths) -> dict[str, Any]:
        record, settings = self.record, self.record.settings
        return {
            "dt": record.dt or 1.0,
            "dt_known": record.dt is not None,
            "time_unit": record.unit,
            "n_snapshots": self.factor.n_snapshots,
            "n_pairs": self.factor.n_pairs,
            "method": record.solving.method,
            "center": record.solving.center,
            "max_rank": settings.max_rank or 0,
            "delays": settings.delays,
            "inputs": json.dumps(settings.reading.inputs),
            "settings": json.dumps(settings_to_json(settings, record.solving)),
            "run_id": record.run_id,
        } | ({} if paths.beside_results else {"checkpoint": str(paths.checkpoint.resolve())})
