"""The commands' run state, as a `StreamingDMD` starts, loads, feeds and saves it."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from sdmd_cli.analysis.result import Run
from sdmd_cli.api.slips import Warner
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Team
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.engine import Engine, default_block_size
from sdmd_cli.core.stream.history import HistoryLog
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.blocks import Block
from sdmd_cli.run.in_memory import MemoryStore
from sdmd_cli.run.missing import Screening, Tally
from sdmd_cli.run.on_disk import Site
from sdmd_cli.run.saved.directory import ResultPaths, claimed, paths_in
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.locating import find_checkpoint
from sdmd_cli.run.saved.metadata import RunRecord, Settings
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import record_from_json
from sdmd_cli.run.state import RunState
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.storage.atomic import writing
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.scratch import Scratch


def new_state(settings: Settings, contents: Contents, history: int, threads: int) -> RunState:
    block_size = default_block_size(settings.max_rank)
    solving = SolveOptions(delays=settings.delays)
    record = RunRecord(uuid4().hex, settings, solving, contents.fields, block_size, "", True)
    record.history_bound = history
    if settings.half_life or not history:
        record.why_no_history = "half-life" if settings.half_life else "none"
    store = MemoryStore(range(record.n_points), contents.dtype, threads, Team())
    store.set_points(lambda points: PointState.fresh(None, len(points), contents.dtype))
    engine = Engine(Basis(store, Team()), record.empty_factor(contents), settings.max_rank)
    fingerprint = Fingerprint.planned(record.n_points * contents.dtype.itemsize, None)
    return _with_log(RunState(record, engine, store, fingerprint, _site(), threads))


def loaded_state(path: Path, threads: int) -> RunState:
    checkpoint = Checkpoint(find_checkpoint(path, Warner()))
    record, factor = record_from_json(checkpoint.record), checkpoint.factor
    store = MemoryStore(range(record.n_points), record.basis_dtype(factor), threads, Team())
    store.load(checkpoint)
    engine = Engine(Basis(store, Team()), factor, record.settings.max_rank, checkpoint.log())
    fingerprint = Fingerprint.from_json(record.fingerprint, Team())
    return _with_log(
        RunState(record, engine, store, fingerprint, _site(), threads, checkpoint.control)
    )


def _site() -> Site:
    return Site(Scratch(Path(tempfile.gettempdir())), Team(), Warner())


def _with_log(state: RunState) -> RunState:
    state.open_log(state.site.scratch.folder)
    return state


def make_complex(state: RunState) -> None:
    assert isinstance(state.store, MemoryStore)
    state.store.make_complex()
    state.factor.change_basis(np.eye(state.factor.size, dtype=complex))
    _with_log(state)


def absorb(state: RunState, rows: Array, linked: Array) -> None:
    """The rows have been checked, and are overwritten."""
    record, first, tallies = state.record, state.factor.n_snapshots, list[Tally]()
    if state.engine.log:
        with writing(state.site.scratch.folder):
            state.engine.log.close_if_full()
    block = Block(first, rows, linked, None, state.fingerprint.sample(rows, first, 0))
    screening = Screening(record.settings.missing, first == 0, tallies.append)
    with state.store.taking(block, screening) as values:
        state.engine.absorb(values, linked)
    state.factor.n_points = record.n_points - tallies[0].n_masked
    state.fingerprint.add(block.digests)
    record.complete, record.n_expected, record.end_time = True, None, None
    state.keep_history_within_bound(state.site.console, more_to_come=False)


def frozen_run(state: RunState, record: RunRecord, control: Array | None) -> Run:
    """The small state as it is now, whatever updates follow."""
    log = state.engine.log
    log = log and HistoryLog(_FirstEntries(log.closed), log.open)
    return Run(Path("this StreamingDMD"), record, state.factor.copy(), log, control)


class _FirstEntries:
    def __init__(self, entries: Any) -> None:
        self._entries, self._count = entries, len(entries)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Any:
        return self._entries[range(self._count)[index]]

    def append(self, entry: Any) -> None:
        raise TypeError("they are only read")


def save_state(state: RunState, path: Path) -> None:
    """A directory's modes and spectrum are of an earlier state, and go."""
    is_directory = path.is_dir() or (path.suffix == ".sdmd" and not path.exists())
    paths = paths_in(path) if is_directory else _beside(path)
    with claimed(paths, Team()):
        paths.require_replaceable([])
        state.is_new_here = is_directory or paths.beside_results
        state.save(paths)


def state_as_bytes(state: RunState) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        save_state(state, Path(folder))
        return paths_in(Path(folder)).checkpoint.read_bytes()


def state_from_bytes(data: bytes, threads: int) -> RunState:
    with tempfile.TemporaryDirectory() as folder:
        paths_in(Path(folder)).checkpoint.write_bytes(data)
        return loaded_state(Path(folder), threads)


def _beside(checkpoint: Path) -> ResultPaths:
    """Where `sdmd resume` would write the results."""
    if checkpoint.name == "modes.h5":
        raise SdmdError(f"{checkpoint} is the name of a result's modes; save to its directory")
    is_usual = checkpoint.name == "checkpoint.h5" and checkpoint.parent.suffix == ".sdmd"
    directory = checkpoint.parent if is_usual else checkpoint.with_name(f"{checkpoint.stem}.sdmd")
    return replace(paths_in(directory), checkpoint=checkpoint)
