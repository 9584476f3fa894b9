"""From what the user typed to files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.lookup import split_location
from sdmd_cli.sources.formats.reader import StoredField
from sdmd_cli.sources.formats.table import directory_format
from sdmd_cli.sources.timing.segments import Arrangement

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
        """Spell the input so that it can be used from any directory."""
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
        """Tell whether the input stands for several files: a folder, or a glob."""
        return self.is_folder or self.is_glob or _is_folder(Path(self.location))

    def files(self) -> list[str]:
        """List a directory or a glob, without hidden and temporary files and subdirectories."""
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
        """Return a value that changes whenever a writer adds to the input; None if it is absent."""
        try:
            paths = self.files() if self.is_collection else [self.location]
            states = [Path(path).stat() for path in paths]
        except OSError:
            return None
        return hash(tuple((state.st_size, state.st_mtime_ns) for state in states))


def _is_folder(path: Path | os.DirEntry[str]) -> bool:
    """Tell whether a path is a directory, other than one that a format reads as a whole."""
    return path.is_dir() and directory_format(os.fspath(path)) is None


@dataclass
class ConsumedFiles:
    """Describes files as copies of the first, on the guess that each holds one snapshot.

    Such a file is never read. The caller has to confirm the guess, and that no file has changed.
    """

    archive_length: int  # at the time of the checkpoint
    times: Array  # by position in the archive; NaN where unknown
    is_needed: Array  # by position: whether the snapshot may be read
    unopened: dict[str, int] = field(default_factory=dict)  # the position of each such file

    def described(self, path: str, position: int, first: list[StoredField]) -> list[StoredField]:
        """Return the fields of a file from those of the first; nothing if it has to be opened."""
        if position >= self.archive_length or self.is_needed[position]:
            return []
        found = []
        for stored in first:
            ref = stored.refs[0]
            is_plain = len(stored.refs) == 1 and not (stored.other_files or ref.part)
            if not is_plain or ref.number is not None:
                return []
            if times := ref.times:
                if len(times) > 1 or times.offset or np.isnan(self.times[position]):
                    return []
                times = replace(times, values=self.times[position : position + 1])
            ref = replace(ref, path=path, times=times, signature=None)
            found.append(StoredField(stored.name, [ref]))
        self.unopened[path] = position
        return found

    def are_in_place(self, arrangement: Arrangement, found: Sequence[StoredField]) -> bool:
        """Return whether unchanged files must hold the snapshots in the order of their names.

        Without a time axis no file is empty, so as many files as snapshots hold one each. With
        times that rise strictly, the opened files have none of the times that were given to the
        others, so those belong to the others.
        """
        segments = arrangement.segments
        if len(segments) != len(found[0].refs):
            return False
        for position, (segment, listed) in enumerate(zip(segments, found[0].refs, strict=True)):
            is_moved = any(self.unopened.get(r.path, position) != position for r in segment.refs)
            if is_moved or segment.count != 1 or segment.refs[0] is not listed:
                return False
        if times := [segment.times.values[0] for segment in segments if segment.times]:
            return bool((np.diff(times) > 0).all())
        return all(axes.time is None for axes in arrangement.axes)
