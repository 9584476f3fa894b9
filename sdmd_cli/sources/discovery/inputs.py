"""From what the user typed to files, each recognised by its content."""

import glob
import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.npy import MAGIC as NPY_MAGIC

Kind = Literal["hdf5", "npy", "xdmf", "netcdf3", "matlab5", "zip", "pickle", "other"]
READABLE = ("hdf5", "npy", "xdmf")
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_TEMPORARY = re.compile(r".*(\.(tmp|temp|part|partial|bak|swp|lock)|~)", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """One INPUT argument: FILE, DIRECTORY or GLOB, and what followed its colon."""

    location: str
    dataset: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Input":
        """A name that exists is taken as it is, colons and all."""
        splits = [(text[:at], text[at + 1 :]) for at in range(len(text)) if text[at] == ":"]
        for test in os.path.lexists, lambda pattern: any(glob.iglob(pattern)):  # noqa: PTH207
            for location, dataset in [(text, ""), *reversed(splits)]:
                if test(location):
                    return cls(location, dataset or None)
        return cls(*splits[-1]) if splits and splits[-1][0] else cls(text)

    def absolute(self) -> str:
        """The same input, for use from any directory."""
        location = self.location
        if self.is_glob and not Path(location).is_absolute():
            location = str(Path(glob.escape(str(Path.cwd()))) / location)
        elif not self.is_glob:
            # The folder is resolved but not the name: neighbours are found beside a link.
            path = Path(location).absolute()
            location = str(path.resolve() if path.is_dir() else path.parent.resolve() / path.name)
        return location + (f":{self.dataset}" if self.dataset else "")

    @property
    def is_glob(self) -> bool:
        return not os.path.lexists(self.location) and any(c in self.location for c in "*?[")

    @property
    def is_collection(self) -> bool:
        return self.is_glob or Path(self.location).is_dir()

    def files(self) -> list[str]:
        """Of a directory or a glob: all but hidden and temporary files, and subdirectories."""
        if self.is_glob:
            paths = [p for p in glob.glob(self.location) if not Path(p).is_dir()]  # noqa: PTH207
        else:
            with os.scandir(self.location) as entries:
                paths = [entry.path for entry in entries if not entry.is_dir()]
        names = (path.rpartition(os.sep)[2] for path in paths)
        return sorted(
            path
            for path, name in zip(paths, names, strict=True)
            if not name.startswith(".") and not _TEMPORARY.fullmatch(name)
        )

    def activity(self) -> object:
        """Something that changes whenever a writer adds to this input; None if it is not there."""
        try:
            paths = self.files() if self.is_collection else [self.location]
            states = [Path(path).stat() for path in paths]
        except OSError:
            return None
        return hash(tuple((state.st_size, state.st_mtime_ns) for state in states))


def kind_of(path: str) -> Kind:
    """Raises OSError if the file cannot be read."""
    if not Path(path).is_file():
        Path(path).stat()
        return "other"
    with Path(path).open("rb", buffering=0) as file:
        start = file.read(4096)
        if start.startswith(NPY_MAGIC):
            return "npy"
        # After a user block, as in MATLAB's files, the signature is at 512, 1024, 2048, …
        for offset in [0, *(512 << power for power in range(16))]:
            found = os.pread(file.fileno(), len(HDF5_MAGIC), offset)
            if found == HDF5_MAGIC:
                return "hdf5"
            if not found:
                break
    signatures: dict[bytes, Kind] = {b"CDF": "netcdf3", b"MATLAB": "matlab5", b"PK\3\4": "zip"}
    for signature, kind in signatures.items():
        if start.startswith(signature):
            return kind
    if re.match(rb"\x80[\x02-\x05]", start):
        return "pickle"
    return "xdmf" if b"<Xdmf" in start.replace(b"\0", b"") else "other"


def require_readable(path: str) -> Kind:
    try:
        kind = kind_of(path)
    except FileNotFoundError:
        raise SdmdError(f"{path}: no such file or directory; check the path") from None
    except OSError as error:
        raise SdmdError(f"{path} cannot be read: {error.strerror}") from None
    if kind not in READABLE:
        raise unreadable(path, kind)
    return kind


def unreadable(path: str, kind: Kind) -> SdmdError:
    quoted = shlex.quote(path)
    causes = {
        "netcdf3": f"is NetCDF-3, which is not HDF5; convert it: nccopy -k nc4 {quoted} out.nc",
        "matlab5": "is an old MATLAB file, which is not HDF5; load it and write it with save -v7.3",
        "zip": f"is a zip archive such as .npz; unpack it and give the arrays: unzip {quoted}",
        "pickle": "is a pickle, which is never loaded; save the array with numpy.save or h5py",
    }
    if kind in causes:
        return SdmdError(f"{path} {causes[kind]}")
    if not Path(path).is_file():
        return SdmdError(f"{path} is not a regular file; read a pipe with: sdmd run - < {quoted}")
    if not Path(path).stat().st_size:
        return SdmdError(f"{path} is empty; write or copy it again, or remove it")
    return SdmdError(
        f"{path} is not an HDF5, NPY or XDMF file; convert text with numpy.loadtxt and numpy.save, "
        f"and read headerless binary values with: sdmd run - --raw DTYPE --shape SHAPE < {quoted}"
    )


def without_extension(path: str) -> str:
    """The .05 of t0.05 is no extension."""
    return re.sub(r"\.[A-Za-z][A-Za-z0-9]*$", "", path)
