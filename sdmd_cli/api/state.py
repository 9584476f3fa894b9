"""The commands' run state, as a `StreamingDMD` starts, loads, feeds and saves it."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from sdmd_cli.analysis.result import Run
from sdmd_cli.api.input_warnings import Warner
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis import Basis
from sdmd_cli.core.stream.engine import Engine, default_block_size
from sdmd_cli.core.stream.history import HistoryLog
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.blocks import Block
from sdmd_cli.run.in_memory import MemoryStore
from sdmd_cli.run.missing import Masking, MissingCounts
from sdmd_cli.run.on_disk import Workspace
from sdmd_cli.run.saved.directory import ResultPaths, claimed, paths_in
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.saved.locating import find_checkpoint
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.run.state import RunState
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.storage.atomic import writing
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.matrices import Scratch


def new_state(settings: StreamOptions, contents: Contents, history: int, threads: int) -> RunState:
    block_size = default_block_size(settings.max_rank)
    solving = SolveOptions(delays=settings.delays)
    metadata = RunMetadata(uuid4().hex, settings, solving, contents.fields, block_size, "", True)
    metadata.history_bound = history
    if settings.half_life or not history:
        metadata.why_no_history = "half-life" if settings.half_life else "none"
    store = MemoryStore(range(metadata.n_points), contents.dtype, threads, Communicator())
    store.set_points(lambda points: PointState.fresh(None, len(points), contents.dtype))
    engine = Engine(
        Basis(store, Communicator()), metadata.empty_factor(contents), settings.max_rank
    )
    fingerprint = Fingerprint.planned(metadata.n_points * contents.dtype.itemsize, None)
    return _with_log(RunState(metadata, engine, store, fingerprint, _workspace(), threads))


def loaded_state(path: Path, threads: int) -> RunState:
    checkpoint = Checkpoint(find_checkpoint(path, Warner()))
    metadata, factor = metadata_from_json(checkpoint.metadata), checkpoint.factor
    store = MemoryStore(
        range(metadata.n_points), metadata.basis_dtype(factor), threads, Communicator()
    )
    store.load(checkpoint)
    engine = Engine(
        Basis(store, Communicator()), factor, metadata.settings.max_rank, checkpoint.log()
    )
    fingerprint = Fingerprint.from_json(metadata.fingerprint, Communicator())
    return _with_log(
        RunState(metadata, engine, store, fingerprint, _workspace(), threads, checkpoint.control)
    )


def _workspace() -> Workspace:
    return Workspace(Scratch(Path(tempfile.gettempdir())), Communicator(), Warner())


def _with_log(state: RunState) -> RunState:
    state.open_log(state.workspace.scratch.folder)
    return state


def make_complex(state: RunState) -> None:
    assert isinstance(state.store, MemoryStore)
    state.store.make_complex()
    state.factor.change_basis(np.eye(state.factor.size, dtype=complex))
    _with_log(state)


def absorb(state: RunState, rows: Array, follows_previous: Array) -> None:
    """The rows have been checked, and are overwritten."""
    metadata, first, tallies = state.metadata, state.factor.n_snapshots, list[MissingCounts]()
    if state.engine.log:
        with writing(state.workspace.scratch.folder):
            state.engine.log.close_if_full()
    block = Block(first, rows, follows_previous, None, state.fingerprint.sample(rows, first, 0))
    masking = Masking(metadata.settings.missing, first == 0, tallies.append)
    with state.store.taking(block, masking) as values:
        state.engine.absorb(values, follows_previous)
    state.factor.n_points = metadata.n_points - tallies[0].n_masked
    state.fingerprint.add(block.digests)
    metadata.complete, metadata.n_expected, metadata.end_time = True, None, None
    state.keep_history_within_bound(state.workspace.console, more_to_come=False)


def frozen_run(state: RunState, metadata: RunMetadata, control: Array | None) -> Run:
    """The small state as it is now, whatever updates follow."""
    log = state.engine.log
    log = log and HistoryLog(_FirstEntries(log.closed), log.open)
    return Run(Path("this StreamingDMD"), metadata, state.factor.copy(), log, control)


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
    with claimed(paths, Communicator()):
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
