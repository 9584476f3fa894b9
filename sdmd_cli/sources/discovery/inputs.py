"""From what the user typed to files."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from sdmd_cli.sources.formats.lookup import split_location
from sdmd_cli.sources.formats.table import directory_format

_TEMPORARY = re.compile(r".*(\.(tmp|temp|part|partial|bak|swp|lock)|~)", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """One INPUT argument: FILE, DIRECTORY or GLOB, and what followed its colon."""

    location: str
    dataset: str | None = None
    is_folder: bool = False  # though a format would take the directory as a whole

    @classmethod
    def parse(cls, text: str) -> "Input":
        return cls(*split_location(text))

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
        return self.is_folder or self.is_glob or _is_folder(Path(self.location))

    def files(self) -> list[str]:
        """Of a directory or a glob: all but hidden and temporary files, and subdirectories."""
        if self.is_glob:
            paths = [p for p in glob.glob(self.location) if not _is_folder(Path(p))]  # noqa: PTH207
        else:
            with os.scandir(self.location) as entries:
                paths = [entry.path for entry in entries if not _is_folder(entry)]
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


def _is_folder(path: Path | os.DirEntry[str]) -> bool:
    """A directory that some format takes as a whole counts as a file."""
    return path.is_dir() and directory_format(os.fspath(path)) is None
