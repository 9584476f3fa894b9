"""The result directory, and claiming it to write to."""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from sdmd_cli.core.communicator import Communicator
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.storage.atomic import sole_writer, writing
from sdmd_cli.storage.hdf5_output import root_text
from sdmd_cli.storage.lock import hidden_beside

CHECKPOINT_NAME = "checkpoint.h5"
# A second apart. An NFS client remembers for some seconds that a new folder was not there.
LOOKS_FOR_A_FOLDER = 4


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
        """Return whether the checkpoint is the result directory's own."""
        return self.checkpoint.resolve() == self.directory.resolve() / CHECKPOINT_NAME

    @property
    def result_path(self) -> Path:
        """Return the path by which a user names this result, as to `sdmd resume`."""
        return self.directory if self.beside_results else self.checkpoint

    @property
    def superseded(self) -> list[Path]:
        """Return the directory's own checkpoint, if this run keeps its checkpoint elsewhere."""
        return [] if self.beside_results else [self.directory / CHECKPOINT_NAME]

    def existing_checkpoints(self) -> list[Path]:
        return [path for path in [self.checkpoint, *self.superseded] if path.exists()]

    def is_occupied(self) -> bool:
        """Return whether any file that the run would replace exists."""
        return any(map(os.path.lexists, [*self.files, *self.superseded]))

    def require_replaceable(self, inputs: Iterable[str | Path]) -> None:
        """Refuse, even under --overwrite, to replace an input or a file that is not sdmd's.

        In a result directory, a file too damaged to tell counts as sdmd's.
        """
        refuse_to_replace_inputs([*self.files, *self.superseded], inputs)
        for path in self.checkpoint, self.modes, *self.superseded:
            mark = root_text(path, "format")
            if mark is None:
                is_foreign = path == self.checkpoint and not self.beside_results and path.exists()
            else:
                is_foreign = not mark.startswith("sdmd ")
            if is_foreign:
                raise SdmdError(
                    f"{path} exists and is not an sdmd file, so it is not replaced; move it away, "
                    "or choose another -o or --checkpoint"
                )


def paths_in(directory: Path, checkpoint: Path | None = None) -> ResultPaths:
    """Return the paths of a result directory; `checkpoint` may name a file or folder elsewhere."""
    if checkpoint and checkpoint.is_dir():
        checkpoint /= CHECKPOINT_NAME
    paths = ResultPaths(directory, checkpoint or directory / CHECKPOINT_NAME)
    if paths.checkpoint.resolve() in (paths.modes.resolve(), paths.spectrum.resolve()):
        raise UsageError(f"--checkpoint {checkpoint} is the name of a result; choose another")
    return paths


@contextlib.contextmanager
def claimed(paths: ResultPaths, comm: Communicator) -> Iterator[None]:
    """Make the directories, become their one writer, and prove that all ranks can write there."""
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            for folder in paths.directory, paths.checkpoint.parent:
                if not folder.is_dir():
                    with writing(folder):
                        folder.mkdir(parents=True, exist_ok=True)
                    stack.callback(_remove_if_empty, folder)
            stack.enter_context(sole_writer(paths.files, paths.directory))

        comm.on_root(claim)
        for path in paths.checkpoint, paths.modes:
            _require_shared_folder(path, comm)
        yield


def _require_shared_folder(path: Path, comm: Communicator) -> None:
    """Refuse an output whose folder is not the same on all ranks, as on a node's own disk."""
    lock = path.with_name(comm.gather(hidden_beside(path, "lock").name)[0])

    def find_lock() -> None:
        for _ in range(LOOKS_FOR_A_FOLDER):
            if lock.exists():
                return
            time.sleep(1)
        raise SdmdError(
            f"{path.parent} is not the folder that rank 0 writes to; give -o and --checkpoint on a "
            "file system that all nodes share"
        )

    comm.collective(find_lock)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def refuse_to_replace_inputs(outputs: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    """Raise if an output is the same file as an input, by any name or link."""
    existing = {_device_and_inode(path): path for path in outputs if path.exists()}
    for path in map(Path, inputs) if existing else ():
        if path.exists() and _device_and_inode(path) in existing:
            raise SdmdError(
                f"the output {existing[_device_and_inode(path)]} would replace the input {path}; "
                "choose another -o"
            )


def _device_and_inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
