"""What the commands that write one file from a result have in common."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.job.saved.directory import paths_in, refuse_to_replace_inputs
from sdmd_cli.job.saved.input_paths import control_file, files_behind
from sdmd_cli.job.saved.result import StoredResult, StoredRun
from sdmd_cli.storage.atomic import check_writable, writing
from sdmd_cli.storage.lock import locked


@contextlib.contextmanager
def claimed_files(
    paths: Sequence[Path], result: StoredRun, overwrite: bool, inputs: Sequence[str] = ()
) -> Iterator[None]:
    """The result's own files and the run's archive count as inputs, and are never replaced."""
    checkpoint = result.checkpoint.path
    if existing := [path for path in paths if path.exists()]:
        own = [checkpoint, *paths_in(checkpoint.parent).files]
        refuse_to_replace_inputs(
            existing,
            [
                *own,
                *inputs,
                *files_behind(result.record.settings),
                *control_file(result.record.solving),
            ],
        )
        if not overwrite:
            raise SdmdError(f"{existing[0]} exists; add --overwrite, or choose another -o")
    with writing(paths[0]):
        paths[0].parent.mkdir(parents=True, exist_ok=True)
    with locked(paths[0], paths[0]):
        for path in paths:
            check_writable(path)
        yield


def checked_modes(result: StoredResult, modes: Sequence[int]) -> list[int]:
    rank = result.solution.rank
    for mode in modes:
        if mode >= rank:
            raise UsageError(f"--modes {mode}: this result has the modes 0 to {rank - 1}")
    return list(dict.fromkeys(modes))


def chosen_modes(result: StoredResult, modes: Sequence[int] | None, top: int | None) -> list[int]:
    return checked_modes(result, modes) if modes else result.spectrum.mode[:top].tolist()


def with_shape(result: StoredResult, shape: tuple[int, ...] | None) -> StoredResult:
    """The same result, with its fields read as grids of `shape`."""
    fields = result.record.fields
    if shape is None:
        return result
    if any(field.size != prod(shape) for field in fields):
        sizes = " and ".join(f"{field.size:,}" for field in fields)
        raise UsageError(f"--shape has {prod(shape):,} points, but the fields have {sizes}")
    fields = tuple(replace(field, shape=shape, geometry=None) for field in fields)
    return replace(result, record=replace(result.record, fields=fields))
