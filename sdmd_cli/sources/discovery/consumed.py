"""The files that a resumed run has consumed, which it lists without opening them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.reader import StoredField
from sdmd_cli.sources.timing.segments import Arrangement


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
