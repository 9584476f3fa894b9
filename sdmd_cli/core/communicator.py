"""The processes that share the points of a snapshot. A serial run is a team of one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from sdmd_cli.core.arrays import Array

Result = TypeVar("Result")


class Communicator:
    """One worker. The MPI team overrides the collective calls."""

    rank = 0
    size = 1
    cores_on_this_node: tuple[set[int], ...] = ()  # that each rank there may use

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @property
    def on_this_node(self) -> int:
        return len(self.cores_on_this_node) or 1

    def local_points(self, n_points: int, rank: int | None = None) -> range:
        """Return the points that a rank, by default this one, reads and holds."""
        rank = self.rank if rank is None else rank
        return range(n_points * rank // self.size, n_points * (rank + 1) // self.size)

    def sum(self, array: Array) -> Array:
        """The sum of a small array over the workers, with the same bits on each."""
        return array

    def agree(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """The root's arrays, shapes included: no worker keeps a rank or a sign of its own."""
        return arrays

    def gather(self, value: Any) -> list[Any]:
        """Every worker's JSON-like value, in rank order, on every worker."""
        return [value]

    def collective(self, action: Callable[[], Result]) -> Result:
        """Run an action that makes no collective call; if it fails anywhere, all workers raise."""
        return action()

    def on_root(self, action: Callable[[], Result]) -> Result | None:
        return self.collective(lambda: action() if self.is_root else None)

    def in_step(self, items: Iterator[Result]) -> Iterator[Result]:
        """Items whose making takes long and makes no collective call. If that fails anywhere, all
        workers raise within about a second. Take all the items."""
        return items

    def collect(self, data: bytes) -> Iterator[bytes]:
        """On the root, each other worker's bytes in turn. Take them all."""
        return iter(())
