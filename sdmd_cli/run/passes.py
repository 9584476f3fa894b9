"""The one routine that passes over a source, block by block."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from sdmd_cli.run.missing import UnusableBlockError
from sdmd_cli.run.saved.fingerprint import Fingerprint
from sdmd_cli.run.store import Block, PointStore
from sdmd_cli.sources.protocol import Source

# How often a wait for a live source is broken off, so that a checkpoint that is due gets saved.
WAIT_SECONDS = 0.1


@dataclass
class Pass:
    """One reading of a source into a store, with a progress bar. All ranks make it together.

    A store in memory gets each block whole, read by one thread while the block before is worked
    on; h5py holds one lock for all files, so more would not help. A store on disk gets blocks
    without values, and reads those itself in each sweep.
    """

    source: Source
    store: PointStore
    first: int = 0  # the snapshot to begin with
    fingerprint: Fingerprint | None = None  # for which to sample the snapshots
    every: int | None = None  # blocks also end at its multiples
    reads_on: Callable[[], bool] = lambda: True  # asked before each further block is read
    idle: Callable[[], None] = lambda: None  # called now and then while waiting for a block

    @contextlib.contextmanager
    def blocks(self) -> Iterator[Iterator[Block]]:
        """Provide the blocks, each valid until the next; say where an unusable one is at fault."""
        store, contents = self.store, self.source.contents
        store.start_pass(self.source, self.fingerprint)
        self._points = store.local_points if store.keeps_block else range(0)
        rows = min(store.block_size, self.every or store.block_size)
        if contents.n_snapshots is not None:
            rows = min(rows, contents.n_snapshots - self.first)
        self._buffers = [np.empty((rows, len(self._points)), contents.dtype) for _ in range(2)]
        self._thread = ThreadPoolExecutor(1)
        self._ahead: Future[Block] | None = None
        self._next = self.first
        try:
            if store.keeps_block:
                self._ahead = self._thread.submit(self._read_block)
            with store.workspace.console.progress(self.first, contents.n_snapshots) as progress:
                yield self._each_block(progress.reach)
        except UnusableBlockError as refusal:
            raise refusal.masking.explain(self.source).on_all_ranks() from None
        finally:
            self._thread.shutdown(wait=False, cancel_futures=True)
            self._buffers, self._ahead = [], None

    def _each_block(self, report_done: Callable[[int], None]) -> Iterator[Block]:
        while block := self.store.workspace.comm.collective(self._wait_for_block):
            yield block
            report_done(block.snapshots.stop)

    def _wait_for_block(self) -> Block | None:
        """Return the next block, or None at the end, and start reading the one after it."""
        reads_ahead = self.store.keeps_block
        if not reads_ahead and self.reads_on():
            self._ahead = self._thread.submit(self._read_block)
        if self._ahead is None:
            return None
        while not wait([self._ahead], WAIT_SECONDS).done:
            self.idle()
        block = self._ahead.result()
        goes_on = reads_ahead and block.snapshots and self.reads_on()
        self._ahead = self._thread.submit(self._read_block) if goes_on else None
        return block if block.snapshots else None

    def _read_block(self) -> Block:
        self._buffers.reverse()
        buffer, first = self._buffers[0], self._next
        size = min(len(buffer), self.every - first % self.every) if self.every else len(buffer)
        count = self.source.read(range(first, first + size), self._points, buffer) if size else 0
        self._next += count
        digests = {}
        if self.fingerprint and self.store.keeps_block and count:
            digests = self.fingerprint.sample(buffer[:count], first, self._points.start)
        contents = self.source.contents
        return Block(
            range(first, first + count),
            buffer[:count],
            contents.follows_previous(first, count),
            contents.times_of(slice(first, first + count)),
            digests,
        )
