"""Opening a run or a result from its checkpoint, with solving options that are given anew."""

from dataclasses import replace
from pathlib import Path

from sdmd_cli.analysis.mode_files import ModeFile
from sdmd_cli.analysis.result import StoredResult, StoredRun
from sdmd_cli.analysis.solve import solve_run
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import HistoryError, ReadError, SdmdError, UsageError
from sdmd_cli.run.saved.directory import CHECKPOINT_NAME
from sdmd_cli.run.saved.locating import find_checkpoint
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.solving import Overrides
from sdmd_cli.storage.checkpoint import Checkpoint


def open_run(path: Path | None, console: Console, overrides: Overrides) -> StoredRun:
    """Read a run's small state, whatever the size of its snapshots; by default the newest run's."""
    checkpoint = Checkpoint(find_checkpoint(path, console))
    metadata, factor = metadata_from_json(checkpoint.metadata), checkpoint.factor
    control = change_solving(metadata, overrides, checkpoint.control)
    if not metadata.complete:
        of = f" of {metadata.n_expected:,}" if metadata.n_expected else ""
        console.note(
            f"the run is unfinished; this is from its first {factor.n_snapshots:,}{of} snapshots"
        )
    name = checkpoint.path
    name = name.parent if metadata.beside_results and name.name == CHECKPOINT_NAME else name
    memory = overrides.memory
    return StoredRun(
        name, metadata, factor, checkpoint.log(), control, memory, checkpoint=checkpoint
    )


def open_result(path: Path | None, console: Console, overrides: Overrides) -> StoredResult:
    """Read a run's small state, and solve it."""
    run = open_run(path, console, overrides)
    try:
        return StoredResult(**vars(run), solution=solve_run(run))
    except (UsageError, HistoryError, ReadError):
        raise
    except SdmdError as error:
        raise SdmdError(f"{run.name}: {error}") from None


def open_run_of(file: ModeFile, console: Console) -> StoredRun:
    """Open the run from which a file of modes was made; refuse if it is gone or was replaced."""
    if file.checkpoint and file.checkpoint.is_file():
        run = open_run(file.checkpoint, console, Overrides())
        if run.metadata.run_id == file.run_id:
            return run
    raise SdmdError(
        f"{file.path} needs the mask and the weights of its run, and that is not at "
        f"{file.checkpoint or 'a known place'}; write the file again with {file.format} RESULT -o"
    )


def change_solving(
    metadata: RunMetadata, overrides: Overrides, control: Array | None
) -> Array | None:
    """Apply the solving options that were given to `metadata`, and return the rows of --control.

    Those are `control`, which the checkpoint holds, unless a file is named anew.
    """
    metadata.given_dt = overrides.dt or metadata.given_dt
    metadata.solving = metadata.solving.changed(overrides)
    if text := overrides.control:
        # Late, so that a plain `sdmd spectrum` loads no reader.
        from sdmd_cli.sources.array_files import read_table
        from sdmd_cli.sources.discovery.inputs import Input

        metadata.solving = replace(metadata.solving, control=Input.parse(text).absolute())
        return read_table("--control", text, overrides.memory)
    return control if metadata.solving.control else None
