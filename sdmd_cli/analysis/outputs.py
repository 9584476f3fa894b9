"""What the commands that write a file from a result share: its name, and the right to write it."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.run.saved.directory import paths_in, refuse_to_replace_inputs
from sdmd_cli.run.saved.input_paths import control_file, files_read_by
from sdmd_cli.storage.atomic import sole_writer, writing

NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")
SAME_FORMAT = {".hdf5": ".h5", ".hdf": ".h5", ".he5": ".h5", ".xmf": ".xdmf"}
SAME_FORMAT |= dict.fromkeys(NETCDF_SUFFIXES, ".nc")
DATA_SUFFIXES = {
    *SAME_FORMAT,
    *(".h5", ".xdmf", ".mat", ".npy", ".npz", ".zarr", ".csv", ".tsv", ".json", ".pkl"),
    *(".vtk", ".vtu", ".vti", ".vtp", ".vtr", ".vts", ".vtm", ".pvtu", ".pvd", ".vtkhdf"),
    *(".e", ".exo", ".case", ".foam", ".cgns", ".plt", ".grib", ".grb", ".grib2", ".xlsx"),
    *(".parquet", ".fits", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".pdf", ".svg"),
}


@contextlib.contextmanager
def claimed_files(
    paths: Sequence[Path], result: StoredRun | None, overwrite: bool, inputs: Sequence[str] = ()
) -> Iterator[None]:
    """Lock the output files. Refuse to replace an input, the result's own files or its archive."""
    if existing := [path for path in paths if path.exists()]:
        refuse_to_replace_inputs(existing, [*inputs, *(_protected_files(result) if result else [])])
        if not overwrite:
            raise SdmdError(f"{existing[0]} exists; add --overwrite, or choose another -o")
    with writing(paths[0]):
        paths[0].parent.mkdir(parents=True, exist_ok=True)
    with sole_writer(paths, paths[0]):
        yield


def _protected_files(run: StoredRun) -> list[Path | str]:
    checkpoint, metadata = run.checkpoint.path, run.metadata
    own = [checkpoint, *paths_in(checkpoint.parent).files]
    return [*own, *files_read_by(metadata.settings), *control_file(metadata.solving)]


def checked_modes(count: int, modes: Sequence[int]) -> list[int]:
    """Return the modes without repeats; refuse a number that is not below `count`."""
    for mode in modes:
        if mode >= count:
            raise UsageError(f"--modes {mode}: this result has the modes 0 to {count - 1}")
    return list(dict.fromkeys(modes))


def is_netcdf(output: Path) -> bool:
    return output.suffix.lower() in NETCDF_SUFFIXES


def names_another_format(output: Path, written: Sequence[str]) -> bool:
    """Tell whether the suffix is that of a known format, but of none that is `written`."""
    suffix = output.suffix.lower()
    return suffix in DATA_SUFFIXES and SAME_FORMAT.get(suffix, suffix) not in written


def warn_of_other_formats(output: Path, console: Console) -> None:
    """Warn if an HDF5 file is to be written under the suffix of another format."""
    if names_another_format(output, [".h5"]):
        console.warn(f"{output} is written as plain HDF5, whatever its name")
