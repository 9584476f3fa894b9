"""The communicator of MPI ranks. Only arrays and JSON pass between them, never pickles."""

import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.communicator import Communicator, Result
from sdmd_cli.core.tiles import allowed_cores
from sdmd_cli.errors import SdmdError, Stopped

# During long work, ranks learn this often of another's failure.
SECONDS_BETWEEN_MEETINGS = 1.0


class MpiCommunicator(Communicator):
    """All ranks of MPI_COMM_WORLD. Making one starts MPI."""

    def __init__(self) -> None:
        try:
            import mpi4py

            # Only the main thread makes MPI calls.
            mpi4py.rc.thread_level = "funneled"
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            raise SdmdError(
                f"--mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}); "
                "install the mpi extra: pip install 'sdmd-cli[mpi]'"
            ) from None
        self._world = MPI.COMM_WORLD
        self.rank, self.size = self._world.Get_rank(), self._world.Get_size()
        first_on_node = np.array([self.rank])
        self._world.Split_type(MPI.COMM_TYPE_SHARED).Bcast(first_on_node, root=0)
        node = first_on_node.item()
        ranks = self.gather([node, sorted(allowed_cores())])
        self.cores_on_this_node = tuple(set(cores) for theirs, cores in ranks if theirs == node)

    def sum(self, array: Array) -> Array:
        # The standard does not promise that Allreduce leaves the same bits on every rank.
        total = np.empty(array.shape, array.dtype)
        self._world.Reduce(np.ascontiguousarray(array), total, root=0)
        self._world.Bcast(total, root=0)
        return total

    def agree(self, arrays: Sequence[Array]) -> Sequence[Array]:
        forms = self.gather([[a.dtype.str, a.shape] for a in arrays] if self.is_root else None)[0]
        agreed = []
        for own, (dtype, shape) in zip(arrays, forms, strict=True):
            array = np.array(own, order="C") if self.is_root else np.empty(shape, dtype)
            self._world.Bcast(array.reshape(-1).view(np.uint8), root=0)
            agreed.append(array)
        return agreed

    def gather(self, value: Any) -> list[Any]:
        own = np.frombuffer(json.dumps(value).encode(), np.uint8)
        lengths = np.empty(self.size, np.int64)
        self._world.Allgather(np.array([len(own)], np.int64), lengths)
        texts = np.empty(lengths.sum(), np.uint8)
        self._world.Allgatherv(own, (texts, lengths.tolist()))
        return [json.loads(text.tobytes()) for text in np.split(texts, np.cumsum(lengths)[:-1])]

    def collective(self, action: Callable[[], Result]) -> Result:
        failure = None
        try:
            result = action()
        except SdmdError as error:
            failure = error
        self._raise_any(failure)
        return result

    def in_step(self, items: Iterator[Result]) -> Iterator[Result]:
        is_done = False
        while not all(self.gather(is_done)):
            failure, due = None, time.monotonic() + SECONDS_BETWEEN_MEETINGS
            try:
                while not is_done and time.monotonic() < due:
                    yield next(items)
            except StopIteration:
                is_done = True
            except SdmdError as error:
                failure = error
            self._raise_any(failure)

    def collect(self, data: bytes) -> Iterator[bytes]:
        lengths = self.gather(len(data))
        if not self.is_root:
            self._world.Send(data, dest=0)
            return
        for rank in range(1, self.size):
            theirs = bytearray(lengths[rank])
            self._world.Recv(theirs, source=rank)
            yield bytes(theirs)

    def _raise_any(self, error: SdmdError | None) -> None:
        """Raise the first rank's error on all ranks. If rank 0 has none, say whose it is."""
        text = str(error)
        if not (self.is_root or isinstance(error, Stopped)):
            text = f"on {os.uname().nodename} (rank {self.rank}): {text}"
        failures = self.gather([type(error).__name__, text] if error else None)
        for name, message in filter(None, failures):
            raise _error_classes(SdmdError).get(name, SdmdError)(message).on_all_ranks()

    def abort(self, status: int) -> NoReturn:
        """End all ranks, after a failure that the others know nothing of and would wait on."""
        self._world.Abort(status)
        os._exit(status)


def _error_classes(base: type[SdmdError]) -> dict[str, type[SdmdError]]:
    """Return `base` and all its subclasses, by name."""
    found = {base.__name__: base}
    for each in base.__subclasses__():
        found |= _error_classes(each)
    return found
