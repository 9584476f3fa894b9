"""Telling whether the archive is still the one that a checkpoint was made from."""

import contextlib
import hashlib
import itertools
import os
import stat
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from sdmd_cli.core.arrays import Array, is_single
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.sources.formats.table import directory_format
from sdmd_cli.stopping import STOP

# Snapshots are sampled evenly, this many bytes of them, within these counts.
SAMPLE_BYTES = 32 << 20
FEWEST_SAMPLES, MOST_SAMPLES = 16, 4096
_WORDS_AT_ONCE = 1 << 15  # so that the temporary arrays stay in the cache
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes bits well


def file_signature(paths: Iterable[str]) -> str:
    """Return a hash of the files' names, sizes and modification times."""
    running = hashlib.sha256()
    for path in map(Path, paths):
        STOP.raise_if_overdue()
        try:
            status = path.stat()
            within = _signature_within(str(path)) if stat.S_ISDIR(status.st_mode) else None
            state = (status.st_size, status.st_mtime_ns) if within is None else (within,)
            running.update(repr((path.name, *state)).encode())
        except OSError:
            running.update(repr((path.name, None)).encode())
    return running.hexdigest()[:32]


def _signature_within(directory: str) -> int | None:
    """Return the signature of the files in a store such as Zarr, or None for another directory.

    It is a sum, so that the files need not be held and sorted.
    """
    found = directory_format(directory)
    if (files := found.reader.files_within(directory) if found else None) is None:
        return None
    total = 0
    for file in files:
        STOP.raise_if_overdue()
        with contextlib.suppress(OSError):  # reading will say so, if it is needed
            status = os.stat(file)  # noqa: PTH116  (pathlib is slow, and files are many)
            state = file.removeprefix(directory), status.st_size, status.st_mtime_ns
            total += int.from_bytes(hashlib.sha256(repr(state).encode()).digest())
    return total


def digest(snapshot: Array, first_point: int) -> int:
    """Return a 64-bit checksum of the values and their places, the first being `first_point`.

    Unlike a library's hash, the digests of a snapshot's parts add up to that of the whole.
    """
    words = snapshot.view(np.uint32 if is_single(snapshot.dtype) else np.uint64)
    first_word = first_point * snapshot.itemsize // words.itemsize
    total = 0
    for start in range(0, len(words), _WORDS_AT_ONCE):
        part = words[start : start + _WORDS_AT_ONCE].astype(np.uint64, copy=False)
        odd = 2 * (first_word + start) + 1
        mixed = part >> np.uint64(32)
        mixed ^= part
        mixed *= np.arange(odd, odd + 2 * len(part), 2, dtype=np.uint64)
        mixed *= _GOLDEN
        mixed ^= mixed >> np.uint64(29)
        total += int(mixed.sum())
    return total % 2**64


@dataclass
class Fingerprint:
    """This rank's part of the digests of every `stride`-th snapshot, and of the latest."""

    stride: int
    capacity: int
    digests: dict[int, int] = field(default_factory=dict)

    @classmethod
    def planned(cls, snapshot_bytes: int, n_snapshots: int | None) -> Self:
        """Return an empty fingerprint whose samples will be spread evenly over the record."""
        capacity = min(max(SAMPLE_BYTES // snapshot_bytes, FEWEST_SAMPLES), MOST_SAMPLES)
        return cls(max(-(-(n_snapshots or 1) // capacity), 1), capacity)

    def sample(self, block: Array, first: int, first_point: int) -> dict[int, int]:
        """Return the digests to keep of a block that starts at the snapshot `first`."""
        rows = {*range(-first % self.stride, len(block), self.stride), len(block) - 1}
        return {first + row: digest(block[row], first_point) for row in sorted(rows)}

    def add(self, digests: dict[int, int]) -> None:
        """Take in a block's digests, and double the stride whenever there are too many."""
        latest = max(digests)
        doubtful = [*itertools.islice(reversed(self.digests), 1), *digests]
        self.digests.update(digests)
        while latest // self.stride >= self.capacity:
            self.stride *= 2
            doubtful = list(self.digests)
        for snapshot in doubtful:
            if snapshot % self.stride and snapshot != latest:
                del self.digests[snapshot]

    def to_json(self, comm: Communicator) -> dict[str, Any]:
        """Return the fingerprint of whole snapshots, to be stored. All ranks call this."""
        digests = list(map(list, sum_over_ranks(self.digests, comm).items()))
        return {"stride": self.stride, "capacity": self.capacity, "digests": digests}

    @classmethod
    def from_json(cls, stored: dict[str, Any], comm: Communicator) -> Self:
        """Restore a stored fingerprint. Rank 0 holds each whole digest, and the others 0."""
        digests = {snapshot: value if comm.is_root else 0 for snapshot, value in stored["digests"]}
        return cls(stored["stride"], stored["capacity"], digests)


def sum_over_ranks(digests: dict[int, int], comm: Communicator) -> dict[int, int]:
    """Add up all ranks' parts of each snapshot's digest."""
    parts = zip(*comm.gather(list(digests.values())), strict=True)
    return {snapshot: sum(each) % 2**64 for snapshot, each in zip(digests, parts, strict=True)}
