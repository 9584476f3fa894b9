"""Finding a result's checkpoint, and a checkpoint's results.

A checkpoint that is kept outside its result directory and the directory each store the other's
path. Files are copied and paths are used again, so a stored path is only a hint, and what lies
there is checked before it is read or replaced.
"""

import filecmp
from pathlib import Path

from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError
from sdmd_cli.quoting import quoted
from sdmd_cli.run.saved.directory import CHECKPOINT_NAME, ResultPaths, paths_in
from sdmd_cli.storage.checkpoint import Checkpoint, is_checkpoint
from sdmd_cli.storage.hdf5_output import root_text
from sdmd_cli.storage.modes import FORMAT as MODES_FORMAT


def find_checkpoint(result: Path | None, console: Console) -> Path:
    """Return the checkpoint of a result directory, a modes.h5, or by default the newest *.sdmd."""
    result = result or newest_result(console)
    if not result.exists():
        raise SdmdError(f"{result}: no such file or directory; check the path")
    if result.is_dir():
        own = result / CHECKPOINT_NAME
        return own if own.exists() else _checkpoint_of(result / "modes.h5")
    return _checkpoint_of(result) if root_text(result, "format") == MODES_FORMAT else result


def is_result_file(path: Path) -> bool:
    """Tell whether a file says that it is a checkpoint or a modes.h5."""
    return is_checkpoint(path) or root_text(path, "format") == MODES_FORMAT


def is_archive(path: Path) -> bool:
    """Tell whether a path names snapshots to read, and not a result or nothing at all."""
    # Late, so that a plain `sdmd spectrum` loads no reader.
    from sdmd_cli.run.saved.input_paths import input_exists

    if is_result_file(path):
        return False
    return str(path) == "-" or (not paths_in(path).is_occupied() and input_exists(str(path)))


def newest_result(console: Console) -> Path:
    """Return the *.sdmd directory here that was written last, and say which it is."""
    found = [path for path in Path().glob("*.sdmd") if path.is_dir()]
    if not found:
        raise SdmdError("there is no *.sdmd directory here; name a result, or sdmd run first")
    result = max(found, key=lambda path: path.stat().st_mtime_ns)
    console.say(f"Using {result}.")
    return result


def snapshots_in_modes(modes: Path) -> int:
    """Return how many snapshots a run had at least when it wrote `modes`; 0 if unknown."""
    count = root_text(modes, "n_snapshots") or ""
    return int(count) if count.isdecimal() else 0


def _checkpoint_of(modes: Path) -> Path:
    """Return the checkpoint that a modes.h5 came from: beside it, or at the path it stores."""
    places = modes.with_name(CHECKPOINT_NAME), Path(root_text(modes, "checkpoint") or ".")
    mismatches = []
    for path in filter(Path.is_file, places):
        if not (mismatch := _describe_mismatch(Checkpoint(path), modes)):
            return path
        mismatches.append(f"{path} {mismatch}")
    if mismatches:
        raise SdmdError(
            f"{modes.parent} has lost its checkpoint: {mismatches[-1]}. If you have the right one, "
            "name that file; spectrum.csv and modes.h5 are as they were"
        )
    raise SdmdError(
        f"{modes.parent} holds no {CHECKPOINT_NAME}, from which sdmd answers; if the run was given "
        "--checkpoint, name that file, and if it was killed before its first checkpoint, run it "
        "again"
    )


def _describe_mismatch(checkpoint: Checkpoint, modes: Path) -> str:
    """Say why `checkpoint` is not the state that `modes` came from or a later one, if it is not."""
    if checkpoint.metadata["run_id"] != root_text(modes, "run_id"):
        return "now holds another run"
    if checkpoint.factor.n_snapshots < snapshots_in_modes(modes):
        return "is from earlier in the run"
    if original := _other_owner(checkpoint, modes.parent):
        ours, theirs = (paths_in(each).spectrum for each in (modes.parent, original))
        if not (ours.exists() and theirs.exists() and filecmp.cmp(ours, theirs, shallow=False)):
            return f"belongs to {original}, whose results are different"
    return ""


def _other_owner(checkpoint: Checkpoint, directory: Path) -> Path | None:
    """Return the result directory that uses `checkpoint`, if that is not `directory`."""
    output = Path(checkpoint.metadata["output"])
    if checkpoint.path.parent.samefile(directory) and checkpoint.path.name == CHECKPOINT_NAME:
        return None
    own = _checkpoint_used_by(output, checkpoint.metadata["run_id"])
    is_used_there = own and own.samefile(checkpoint.path)
    return output if is_used_there and not output.samefile(directory) else None


def _checkpoint_used_by(directory: Path, run_id: str) -> Path | None:
    """Return the checkpoint that `directory` answers from, if it exists and is of this run."""
    paths = paths_in(directory)
    for path in paths.checkpoint, Path(root_text(paths.modes, "checkpoint") or "."):
        if path.is_file():
            return path if Checkpoint(path).metadata["run_id"] == run_id else None
    return None


def paths_to_resume(
    named: Path, origin: Path, output: Path | None, new_checkpoint: Path | None
) -> ResultPaths:
    """Return where a run goes on, given the result that was `named` and its checkpoint `origin`.

    Without -o that is where it was, but a copy never writes into its original.
    """
    if output:
        return paths_in(output, new_checkpoint)
    checkpoint = Checkpoint(origin)
    metadata, original = checkpoint.metadata, None
    if named != origin:
        directory = named if named.is_dir() else named.parent
        original = None if new_checkpoint else _other_owner(checkpoint, directory)
    elif metadata["beside_results"] and origin.name == CHECKPOINT_NAME:
        directory = origin.parent
    else:
        directory = Path(metadata["output"])
        own = _checkpoint_used_by(directory, metadata["run_id"])
        if own and not own.samefile(origin):
            original = directory
    if original:
        raise SdmdError(
            f"{named} is a copy, and going on with it would change the original, {original}. "
            f"To go on in a place of its own, run: sdmd resume {quoted(named)} -o NEW.sdmd"
        )
    return paths_in(directory, new_checkpoint or origin)
