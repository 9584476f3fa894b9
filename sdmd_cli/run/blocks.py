"""Blocks from a source, each read while the one before is worked on."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.sources.protocol import Source

WAIT_SECONDS = 0.1


@dataclass(frozen=True)
class Block:
    """Consecutive snapshots, one a row, that go into one update."""

    first: int  # the number of its first snapshot, in this run
    values: Array
    follows_previous: Array
    times: Array | None
    digests: dict[int, int]

    def __len__(self) -> int:
        return len(self.follows_previous)


class BlockReader:
    """One thread and two buffers: h5py holds one lock for all files, so more would not help."""

    def __init__(
        self,
        source: Source,
        points: range,
        first: int,
        block_size: int,
        fingerprint: Fingerprint | None = None,
        every: int | None = None,
        reads_ahead: bool = True,
    ) -> None:
        """With `every`, blocks also end at its multiples."""
        self._source, self._points, self._next = source, points, first
        self._block_size, self._fingerprint, self._every = block_size, fingerprint, every
        total = source.contents.n_snapshots
        rows = min(block_size, every or block_size, block_size if total is None else total - first)
        self._buffers = [np.empty((rows, len(points)), source.contents.dtype) for _ in range(2)]
        self._thread = ThreadPoolExecutor(1)
        self._reads_ahead = reads_ahead
        self._ahead: Future[Block] | None = self._thread.submit(self._read) if reads_ahead else None

    def take(
        self, reads_on: Callable[[], bool] = lambda: True, idle: Callable[[], None] = lambda: None
    ) -> Block | None:
        """The next block, valid until the next call; None at the end. `idle` runs while waiting."""
        if not self._reads_ahead and reads_on():
            self._ahead = self._thread.submit(self._read)
        if self._ahead is None:
            return None
        while not wait([self._ahead], WAIT_SECONDS).done:
            idle()
        block = self._ahead.result()
        goes_on = self._reads_ahead and len(block) and reads_on()
        self._ahead = self._thread.submit(self._read) if goes_on else None
        return block or None

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._buffers, self._ahead = [], None

    def _read(self) -> Block:
        self._buffers.reverse()
        buffer, first = self._buffers[0], self._next
        size = min(len(buffer), self._every - first % self._every) if self._every else len(buffer)
        count = self._source.read(range(first, first + size), self._points, buffer) if size else 0
        self._next += count
        digests = {}
        if self._fingerprint and count:
            digests = self._fingerprint.sample(buffer[:count], first, self._points.start)
        contents = self._source.contents
        times = contents.times_of(slice(first, first + count))
        return Block(first, buffer[:count], contents.follows_previous(first, count), times, digests)
