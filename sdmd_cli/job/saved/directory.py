"""The result directory: finding one, and claiming one to write to."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from sdmd_cli.console import Console
from sdmd_cli.core.team import Team
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.storage.atomic import check_writable, writing
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.hdf5_output import root_text
from sdmd_cli.storage.lock import locked
from sdmd_cli.storage.modes import FORMAT as MODES_FORMAT
from sdmd_cli.storage.scratch import Scratch

CHECKPOINT_NAME = "checkpoint.h5"


@dataclass(frozen=True)
class ResultPaths:
    """Where a run's three files lie. The checkpoint may be outside the result directory."""

    directory: Path
    checkpoint: Path

    @property
    def modes(self) -> Path:
        return self.directory / "modes.h5"

    @property
    def spectrum(self) -> Path:
        return self.directory / "spectrum.csv"

    @property
    def files(self) -> tuple[Path, ...]:
        return self.checkpoint, self.modes, self.spectrum

    @property
    def beside_results(self) -> bool:
        return self.checkpoint.resolve() == self.directory.resolve() / CHECKPOINT_NAME

    @property
    def handle(self) -> Path:
        """What to give `resume`."""
        return self.directory if self.beside_results else self.checkpoint

    @property
    def superseded(self) -> list[Path]:
        """The directory's own checkpoint, if this run keeps its checkpoint elsewhere."""
        return [] if self.beside_results else [self.directory / CHECKPOINT_NAME]

    def is_occupied(self) -> bool:
        return any(map(os.path.lexists, [*self.files, *self.superseded]))

    def require_replaceable(self, inputs: Iterable[str | Path]) -> None:
        """Not even --overwrite replaces an input, or a file that is known not to be sdmd's. In a
        result directory, a file too damaged to tell counts as sdmd's."""
        refuse_to_replace_inputs([*self.files, *self.superseded], inputs)
        for path in self.checkpoint, self.modes, *self.superseded:
            mark = root_text(path, "format")
            is_unknown = mark is None and path == self.checkpoint and not self.beside_results
            if (is_unknown and path.exists()) or not (mark is None or mark.startswith("sdmd ")):
                raise SdmdError(
                    f"{path} exists and is not an sdmd file, so it is not replaced; move it away, "
                    "or choose another -o or --checkpoint"
                )


def paths_in(directory: Path, checkpoint: Path | None = None) -> ResultPaths:
    if checkpoint and checkpoint.is_dir():
        checkpoint /= CHECKPOINT_NAME
    paths = ResultPaths(directory, checkpoint or directory / CHECKPOINT_NAME)
    if paths.checkpoint.resolve() in (paths.modes.resolve(), paths.spectrum.resolve()):
        raise UsageError(f"--checkpoint {checkpoint} is the name of a result; choose another")
    return paths


@contextlib.contextmanager
def claimed(paths: ResultPaths, team: Team, console: Console) -> Iterator[None]:
    """Make the directories, become their one writer, and prove that they can be written."""
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            for folder in paths.directory, paths.checkpoint.parent:
                if not folder.is_dir():
                    with writing(folder):
                        folder.mkdir(parents=True, exist_ok=True)
                    stack.callback(_remove_if_empty, folder)
            has_locks = stack.enter_context(locked(paths.modes, paths.directory))
            has_locks &= stack.enter_context(locked(paths.checkpoint, paths.checkpoint))
            if not has_locks:
                console.note(f"{paths.directory} has no file locks; start no second writer there")
            scratch = Scratch(paths.checkpoint.parent, paths.checkpoint)
            scratch.remove_all_but(None)
            stack.callback(scratch.remove_all_but, None)
            for path in paths.files:
                check_writable(path)

        team.on_root(claim)
        yield


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def refuse_to_replace_inputs(outputs: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    existing = {_identity(path): path for path in outputs if path.exists()}
    for path in map(Path, inputs) if existing else ():
        if path.exists() and _identity(path) in existing:
            raise SdmdError(
                f"the output {existing[_identity(path)]} would replace the input {path}; "
                "choose another -o"
            )


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def find_checkpoint(result: Path | None, console: Console) -> Path:
    """Of a result directory or a checkpoint file; by default, of the newest *.sdmd here."""
    if result is None:
        found = [path for path in Path().glob("*.sdmd") if path.is_dir()]
        if not found:
            raise SdmdError("there is no *.sdmd directory here; name a result, or sdmd run first")
        result = max(found, key=lambda path: path.stat().st_mtime_ns)
        console.say(f"Using {result}.")
    if not result.exists():
        raise SdmdError(f"{result}: no such file or directory; check the path")
    if not result.is_dir() and root_text(result, "format") != MODES_FORMAT:
        return result
    modes = result / "modes.h5" if result.is_dir() else result
    if not result.is_dir():
        return _checkpoint_of(modes)
    if (result / CHECKPOINT_NAME).exists():
        return result / CHECKPOINT_NAME
    elsewhere = root_text(modes, "checkpoint")
    if elsewhere and Path(elsewhere).exists():
        return Path(elsewhere)
    raise SdmdError(
        f"{result} holds no {CHECKPOINT_NAME}; if the run was given --checkpoint, name that file, "
        "and if it was killed before its first checkpoint, run it again"
    )


def _checkpoint_of(modes: Path) -> Path:
    for path in Path(root_text(modes, "checkpoint") or "."), modes.with_name(CHECKPOINT_NAME):
        if path.is_file() and Checkpoint(path).record["run_id"] == root_text(modes, "run_id"):
            return path
    raise SdmdError(
        f"{modes} is not beside its run's {CHECKPOINT_NAME}, from which sdmd answers; name that "
        "file, or the result directory"
    )


def paths_to_resume(origin: Path, directory: Path | None, checkpoint: Path | None) -> ResultPaths:
    """By default the run goes on in the checkpoint given, with its results where they were."""
    record = Checkpoint(origin).record
    if directory:
        return paths_in(directory, checkpoint)
    is_in_its_directory = record["beside_results"] and origin.name == CHECKPOINT_NAME
    directory = origin.parent if is_in_its_directory else Path(record["output"])
    return paths_in(directory, checkpoint or origin)
