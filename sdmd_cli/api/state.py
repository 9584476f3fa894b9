"""The commands' run state, as a `StreamingDMD` starts, loads, feeds and saves it."""

import tempfile
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

import numpy as np

from sdmd_cli.analysis.result import Expander, Run, expanded
from sdmd_cli.api.input_warnings import Warner
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.engine import default_block_size
from sdmd_cli.core.stream.history import EntryStore, HistoryLog, LogEntry
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.saved.directory import CHECKPOINT_NAME, ResultPaths, claimed, paths_in
from sdmd_cli.run.saved.locating import find_checkpoint
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.run.state import RunState
from sdmd_cli.run.store import Block, MemoryStore, Workspace
from sdmd_cli.solving import SolveOptions
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.matrices import Scratch


def new_state(
    settings: StreamOptions, contents: Contents, history: int, sketch: int, threads: int
) -> RunState:
    solving, size = SolveOptions(delays=settings.delays), default_block_size(settings.max_rank)
    metadata = RunMetadata.new(
        uuid4().hex, settings, solving, contents.fields, size, history, sketch
    )
    store = MemoryStore(range(metadata.n_points), contents.dtype, _workspace(), threads)
    return _with_open_log(RunState.create(metadata, contents, store))


def load_state(path: Path, threads: int) -> RunState:
    checkpoint = Checkpoint(find_checkpoint(path, Warner()))
    metadata = metadata_from_json(checkpoint.metadata)
    dtype = metadata.basis_dtype(checkpoint.factor)
    store = MemoryStore(range(metadata.n_points), dtype, _workspace(), threads)
    return _with_open_log(RunState.load(checkpoint, metadata, store))


def _workspace() -> Workspace:
    return Workspace(Scratch(Path(tempfile.gettempdir())), Communicator(), Warner())


def _with_open_log(state: RunState) -> RunState:
    state.open_log(state.store.workspace.scratch.folder)
    return state


def make_complex(state: RunState) -> None:
    """Convert the state of real snapshots, so that complex ones can follow."""
    assert isinstance(state.store, MemoryStore)
    state.store.make_complex()
    state.factor.change_basis(np.eye(state.factor.size, dtype=complex))
    _with_open_log(state)


def absorb(state: RunState, rows: Array, follows_previous: Array) -> None:
    """Take in snapshots that have been checked. The rows are overwritten."""
    first, metadata = state.factor.n_snapshots, state.metadata
    digests = state.fingerprint.sample(rows, first, 0)
    state.update(Block(range(first, first + len(rows)), rows, follows_previous, None, digests))
    metadata.complete, metadata.n_expected, metadata.end_time = True, None, None
    state.keep_history_within_bound(more_to_come=False)


def frozen_run(state: RunState, metadata: RunMetadata, control: Array | None) -> Run:
    """Return the small state as it is now, whatever updates follow."""
    log = state.engine.log
    log = log and _frozen_log(log)
    return Run(Path("this StreamingDMD"), metadata, state.factor.copy(), log, control)


def _frozen_log(log: HistoryLog) -> HistoryLog:
    sketches = log.sketches and _frozen_log(log.sketches)
    return replace(log, closed=_EntriesSoFar(log.closed), sketches=sketches)


def expander(state: RunState) -> Expander:
    """Return a function that turns coordinates in the present basis into values at the points."""
    store = state.store
    assert isinstance(store, MemoryStore)
    rows, points = store.lend_rows(), store.part(store.local_points)[1]
    return lambda coordinates: expanded(coordinates, rows, points, range(rows.shape[1]))


class _EntriesSoFar:
    """The entries that a log has now, without those that are appended later."""

    def __init__(self, entries: EntryStore) -> None:
        self._entries, self._count = entries, len(entries)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> LogEntry:
        return self._entries[range(self._count)[index]]

    def append(self, entry: LogEntry) -> None:
        raise TypeError("these entries are only read")


def save_state(state: RunState, path: Path) -> None:
    """Write the checkpoint. A directory's modes and spectrum are of an earlier state, and go."""
    is_directory = path.is_dir() or (path.suffix == ".sdmd" and not path.exists())
    paths = paths_in(path) if is_directory else _paths_around(path)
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
        return load_state(Path(folder), threads)


def _paths_around(checkpoint: Path) -> ResultPaths:
    """Return where `sdmd resume` would write the results of this checkpoint file."""
    if checkpoint.name == "modes.h5":
        raise SdmdError(f"{checkpoint} is the name of a result's modes; save to its directory")
    is_usual = checkpoint.name == CHECKPOINT_NAME and checkpoint.parent.suffix == ".sdmd"
    directory = checkpoint.parent if is_usual else checkpoint.with_name(f"{checkpoint.stem}.sdmd")
    return replace(paths_in(directory), checkpoint=checkpoint)
