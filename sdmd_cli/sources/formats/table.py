"""The table of formats, and which of them a path is in, by its content."""

import functools
import os
import pkgutil
import stat
from dataclasses import dataclass
from pathlib import Path

from sdmd_cli.errors import SdmdError, read_error, retried_if_stale
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.formats.reader import Reader, head_of
from sdmd_cli.sources.formats.unsupported import UNSUPPORTED, Refused


@dataclass(frozen=True)
class Format:
    """A format that is read. Its reader is imported when the first path gets as far as its line."""

    name: str
    location: str  # of the reader, as module:Class
    has_directories: bool = False  # one "file" can be a directory
    shares_directories: bool = False  # and another archive may lie in that
    gives_way: bool = True  # in a directory, to an archive in a format that does not

    @functools.cached_property
    def reader(self) -> type[Reader]:
        """Return the reader's class, and import its module if need be."""
        reader: type[Reader] = pkgutil.resolve_name(self.location)
        return reader

    def recognises(self, path: str, head: bytes) -> bool:
        return self.reader.recognises(path, head)


# The first line that recognises a path has it: MATLAB 7.3 is HDF5 behind MATLAB's signature,
# and Exodus is NetCDF.
FORMATS: list[Format | Refused] = [
    Format("NPY", "sdmd_cli.sources.formats.npy:NpyReader", gives_way=False),
    Format("Zarr", "sdmd_cli.sources.formats.zarr.reader:ZarrReader", has_directories=True),
    Format(
        "VTK",
        "sdmd_cli.sources.formats.vtk.reader:VtkReader",
        has_directories=True,
        shares_directories=True,
    ),
    Format("HDF5", "sdmd_cli.sources.formats.vtkhdf:Hdf5OrVtkReader", gives_way=False),
    Format("NetCDF-3", "sdmd_cli.sources.formats.netcdf3:Netcdf3Reader"),
    Format("MATLAB 5 to 7", "sdmd_cli.sources.formats.matlab:MatlabReader"),
    Format("NPZ", "sdmd_cli.sources.formats.npz:NpzReader"),
    Format("XDMF", "sdmd_cli.sources.formats.xdmf.reader:XdmfReader", gives_way=False),
    *UNSUPPORTED,
]


@retried_if_stale
def format_of(path: str) -> Format | Refused | None:
    """Return the format of a file or directory, or None. Raise OSError if it cannot be read."""
    mode = os.stat(path).st_mode  # noqa: PTH116  (pathlib is slow, and files are many)
    if stat.S_ISDIR(mode):
        return directory_format(path)
    if not stat.S_ISREG(mode):
        return None
    head = head_of(path)
    return next((each for each in FORMATS if each.recognises(path, head)), None)


def directory_format(path: str) -> Format | None:
    """Return the format of a directory that is one input; None for a mere folder of files."""
    formats = (each for each in FORMATS if isinstance(each, Format) and each.has_directories)
    return next((each for each in formats if each.recognises(path, b"")), None)


def require_readable(path: str) -> Format:
    """Return the path's format, or raise with the way out if sdmd cannot read it."""
    try:
        found = format_of(path)
    except FileNotFoundError:
        raise SdmdError(f"{path}: no such file or directory; check the path") from None
    except OSError as error:
        raise read_error(path, error, f"{path} cannot be read: {error.strerror}") from None
    if not isinstance(found, Format):
        raise unreadable(path, found)
    return found


def unreadable(path: str, refused: Refused | None) -> SdmdError:
    """Return the error for a file in a refused or unknown format."""
    word = quoted(path)
    if refused:
        return SdmdError(
            f"{path} is {refused.name}, which sdmd does not read; "
            f"{refused.remedy(word, head_of(path))}"
        )
    if not Path(path).is_file():
        return SdmdError(f"{path} is not a regular file; read a pipe with: sdmd run - < {word}")
    if not Path(path).stat().st_size:
        return SdmdError(f"{path} is empty; write or copy it again, or remove it")
    return SdmdError(
        f"{path} is not an {format_names()} file; read headerless binary values with: sdmd run - "
        f"--raw DTYPE --shape SHAPE < {word}"
    )


def format_names() -> str:
    """List the formats that are read, as in "HDF5, NPY or XDMF"."""
    *others, last = sorted(each.name for each in FORMATS if isinstance(each, Format))
    return f"{', '.join(others)} or {last}"
