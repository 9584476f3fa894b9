"""The process in which VTK runs, and the messages to and from it.

On a damaged file its readers may crash, call exit, or only print a line and hand out zeros. In a
process of its own all of that becomes an error, and nothing that it prints reaches the user.
"""

import atexit
import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import sys
import threading
from fractions import Fraction
from typing import IO, Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import MAX_TRANSFER_BYTES, SdmdError, UsageError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.formats.choice import NoFieldError
from sdmd_cli.sources.formats.vtk.layout import FileInventory, Key, Layout, Step
from sdmd_cli.sources.times import Times
from sdmd_cli.space.geometry import Coordinate, Mesh, VtkMesh, XdmfMesh
from sdmd_cli.stopping import hold_signals

_CRASH_SECONDS = 5  # for a worker that has closed its pipe to end, and so to tell its status
_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VTK_SMP_MAX_THREADS"], "1")
# VTK lets no other thread run, so a small process waits for the parent's end of a pipe to close.
_START = """
import os, signal, sys
if not os.fork():
    os.closerange(0, 3)
    os.read(int(sys.argv[1]), 1)
    os.killpg(0, signal.SIGKILL)
sys.path[:] = sys.argv[2:]
from sdmd_cli.sources.formats.vtk.library.requests import serve
serve()
"""
# Only these types can be made from a message, whatever a damaged file has done to the worker.
_TYPES = (Key, Step, Layout, FileInventory, Times, Note, WarningNote, Fraction)
_GEOMETRIES = (Coordinate, Mesh, VtkMesh, XdmfMesh)
_ERRORS = (NoFieldError, UsageError, SdmdError, MemoryError)
_CONSTRUCTORS: dict[str, Any] = {
    **{kind.__name__: kind for kind in (*_TYPES, *_GEOMETRIES, *_ERRORS)},
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "dtype": np.dtype,
}


class _Worker:
    """VTK's process, started by the first call and after a crash. It ends with its parent."""

    _process: "subprocess.Popen[bytes] | None"
    _lifeline: IO[bytes] | None = None

    def __init__(self) -> None:
        self._disown_process()
        os.register_at_fork(after_in_child=self._disown_process)
        atexit.register(self.stop)

    def call(self, path: str, function: str, *arguments: Any) -> Any:
        """Run a function of `library.requests` in the worker. An error's message names `path`."""
        with self._lock:
            process = self._process = self._process or self._start_process(path)
            assert process.stdin and process.stdout
            try:
                send(process.stdin, (os.getcwd(), path, function, arguments))  # noqa: PTH109
                result = receive(process.stdout)
            except (EOFError, BrokenPipeError):
                raise _crash_error(path, self.stop(_CRASH_SECONDS)) from None
            except BaseException:
                self.stop()  # its answer would be taken for that of the next call
                raise
        if isinstance(result, BaseException):
            raise result
        return result

    def stop(self, patience: float = 0) -> int:
        """Kill the worker unless it ends within `patience` seconds, and return its exit status."""
        process, self._process = self._process, None
        if process is None:
            return 0
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(patience)
        process.kill()
        for pipe in filter(None, [process.stdin, process.stdout, self._lifeline]):
            with contextlib.suppress(OSError):
                pipe.close()
        return process.wait()

    def _disown_process(self) -> None:
        """Reset to having no worker. After a fork, the one that runs is the parent's."""
        self._lock = threading.Lock()
        self._process = None
        if self._lifeline:
            self._lifeline.close()

    def _start_process(self, path: str) -> "subprocess.Popen[bytes]":
        places = [os.path.abspath(each) for each in sys.path]  # noqa: PTH100
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        try:
            # SLURM signals every process of a job, and the run has to finish its block first. The
            # worker inherits the signals as blocked, so there is no moment at which it dies of one.
            hold_signals()
            ends = os.pipe()
            self._lifeline = os.fdopen(ends[1], "wb", buffering=0)
            with os.fdopen(ends[0], "rb"):
                return subprocess.Popen(
                    [sys.executable, "-P", "-W", "ignore", "-c", _START, str(ends[0]), *places],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | _ONE_THREAD,
                    pass_fds=ends[:1],
                    start_new_session=True,
                )
        except OSError as error:
            raise SdmdError(
                f"{path} is read in a second process, which cannot be started: {error.strerror}; "
                "check the limits on processes, open files and memory"
            ) from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _crash_error(path: str, status: int) -> SdmdError:
    how = f"signal {-status}" if status < 0 else f"status {status}"
    return SdmdError(
        f"VTK ended with {how} while it read {path}, as it does on a damaged file or when memory "
        "runs out; write or copy the file again, or allow more memory"
    )


call = _Worker().call


def send(stream: IO[bytes], value: Any) -> None:
    """Write a message: a line of JSON, then the bytes of its arrays."""
    arrays: list[Array] = []
    stream.write(json.dumps(_encode(value, arrays)).encode() + b"\n")
    for array in arrays:
        for part in _byte_views(np.ascontiguousarray(array)):
            stream.write(part)
    stream.flush()


def receive(stream: IO[bytes]) -> Any:
    """Read a message. Raise EOFError if the other side has ended, or has sent anything else."""
    try:
        return _decode(json.loads(stream.readline()), stream)
    except (ValueError, KeyError, TypeError) as error:
        raise EOFError from error


def _encode(value: Any, arrays: list[Array]) -> Any:
    """Return the value as JSON: plain, or as [type, *parts]. Append its arrays to `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return ["array", value.dtype.str, *value.shape]
    if isinstance(value, np.dtype):
        return ["dtype", value.str]
    if isinstance(value, Fraction):
        return ["Fraction", value.numerator, value.denominator]
    if isinstance(value, BaseException):
        return [next(kind for kind in _ERRORS if isinstance(value, kind)).__name__, str(value)]
    parts = value
    if dataclasses.is_dataclass(value):
        parts = [getattr(value, each.name) for each in dataclasses.fields(value)]
    return [type(value).__name__, *(_encode(part, arrays) for part in parts)]


def _decode(value: Any, stream: IO[bytes]) -> Any:
    """Rebuild what `_encode` was given, reading the bytes of its arrays from the stream."""
    if not isinstance(value, list):
        return value
    kind, *parts = value
    if kind != "array":
        return _CONSTRUCTORS[kind](*(_decode(part, stream) for part in parts))
    if (dtype := np.dtype(parts[0])).kind not in "biufc":
        raise TypeError(dtype)
    array = np.empty(parts[1:], dtype)
    for target in _byte_views(array):
        if stream.readinto(target) < len(target):  # type: ignore[attr-defined]
            raise EOFError
    return array


def _byte_views(array: Array) -> list[memoryview]:
    """Return the array's memory in parts that are small enough for one read or write."""
    data = array.reshape(-1).view(np.uint8).data
    return [data[at : at + MAX_TRANSFER_BYTES] for at in range(0, len(data), MAX_TRANSFER_BYTES)]
