"""The processes (MPI ranks) that share the points of a snapshot. A serial run has one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from sdmd_cli.core.arrays import Array

Result = TypeVar("Result")


class Communicator:
    """The communicator of a serial run. MPI's subclass overrides the collective calls."""

    rank = 0
    size = 1
    cores_on_this_node: tuple[set[int], ...] = ()  # that each rank there may use

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @property
    def on_this_node(self) -> int:
        """Return the number of ranks on this node."""
        return len(self.cores_on_this_node) or 1

    def local_points(self, n_points: int, rank: int | None = None) -> range:
        """Return the points that a rank, by default this one, reads and holds."""
        rank = self.rank if rank is None else rank
        return range(n_points * rank // self.size, n_points * (rank + 1) // self.size)

    def sum(self, array: Array) -> Array:
        """Return the sum of a small array over the ranks, with the same bits on each."""
        return array

    def agree(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """Broadcast the root's arrays, so that no rank keeps a shape or a sign of its own."""
        return arrays

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's JSON-like value, in rank order, on every rank."""
        return [value]

    def collective(self, action: Callable[[], Result]) -> Result:
        """Run an action that makes no collective call; if it fails anywhere, all ranks raise."""
        return action()

    def on_root(self, action: Callable[[], Result]) -> Result | None:
        """Run an action on the root alone; if it fails, all ranks raise."""
        return self.collective(lambda: action() if self.is_root else None)

    def in_step(self, items: Iterator[Result]) -> Iterator[Result]:
        """Yield items that are slow to make, and need no collective call. If that fails on any
        rank, all raise within about a second. The caller must take all the items."""
        return items

    def collect(self, data: bytes) -> Iterator[bytes]:
        """Send bytes to the root, where each other rank's are yielded in turn. Take them all."""
        return iter(())
