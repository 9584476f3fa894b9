"""The files that hold a basis on disk. Each update writes a new one beside the old."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.checkpoint_writer import reserve_points
from sdmd_cli.storage.hdf5_output import new_hdf5
from sdmd_cli.storage.lock import hidden_beside
from sdmd_cli.storage.matrices import FileMatrix, Forms


def basis_files(checkpoint: Path) -> list[Path]:
    """Return the two names that this process's basis takes in turn."""
    return [hidden_beside(checkpoint, f"basis{n}") for n in (0, 1)]


@dataclass(frozen=True)
class Scratch:
    """A folder for files that have no name, so that not even a kill leaves them behind.

    With `checkpoint`, a basis lies beside that under a name, and in its layout, so that it can
    become the next checkpoint without a copy.
    """

    folder: Path
    checkpoint: Path | None = None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SdmdError(
                f"a scratch file in {self.folder} cannot be written: {error.strerror or error}. "
                "Check the space and permissions there, or give --scratch on another disk"
            ) from None

    def remove_all_but(self, in_use: Path | None) -> None:
        for path in basis_files(self.checkpoint) if self.checkpoint else ():
            if path != in_use:
                with contextlib.suppress(OSError):
                    path.unlink()

    def new_file(self) -> BinaryIO:
        import tempfile  # late, as `sdmd spectrum` has no use for it

        with self.writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            return tempfile.TemporaryFile(dir=self.folder, buffering=0)

    def new_matrices(
        self, forms: Forms, points: range, in_use: Path | None
    ) -> tuple[dict[str, FileMatrix], Path | None]:
        """Room for them in one file, and its name if it has one. That is never `in_use`."""
        path, file = None, None
        if self.checkpoint:
            path = next(each for each in basis_files(self.checkpoint) if each != in_use)
            with self.writing():
                path.unlink(missing_ok=True)
                with new_hdf5(path) as (layout, _):
                    places = reserve_points(layout, forms, len(points))
                file = os.fdopen(os.open(path, os.O_RDWR), "r+b", buffering=0)
        else:
            sizes = (dtype.itemsize * n_rows * len(points) for dtype, n_rows in forms.values())
            places = list(accumulate(sizes, initial=0))
        opened, name = file or self.new_file(), self.folder / "(a scratch file)"
        return {
            key: FileMatrix(opened, name, place, dtype, n_rows, points)
            for (key, (dtype, n_rows)), place in zip(forms.items(), places, strict=False)
        }, path
