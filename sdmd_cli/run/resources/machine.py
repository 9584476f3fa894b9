"""The cores and memory that this process may use, under a scheduler, cgroups and ulimit."""

import contextlib
import ctypes
import os
import resource
import sys
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.tiles import allowed_cores

CGROUP_ROOT, CGROUP_LIST = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Beyond this, the threads queue for the interpreter more than they gain.
MAX_DEFAULT_THREADS = 16
# What is left of a limit is for the page cache, the job's script and other users.
SHARE_OF_JOB, SHARE_OF_MACHINE = 0.9, 0.8
# The job's cores on this node, each beside a variable that shows whose job it is.
CORE_VARIABLES = {
    "SLURM_CPUS_ON_NODE": "SLURM_JOB_ID",
    "NCPUS": "PBS_JOBID",
    "PBS_NUM_PPN": "PBS_JOBID",  # Torque
    "LSB_DJOB_NUMPROC": "LSB_JOBID",
    "NSLOTS": "JOB_ID",  # Grid Engine
}
# The job's memory on this node, and the unit in bytes. Most schedulers also set `ulimit -m`.
MEMORY_VARIABLES = {"SLURM_MEM_PER_NODE": 1 << 20, "PBS_RESC_MEM": 1, "LSB_CG_MEMLIMIT": 1}
# These limits also count what is reserved and never touched: here, that of the libraries.
ADDRESS_LIMITS = {
    resource.RLIMIT_AS: ("the address-space limit (ulimit -v)", 500 << 20),
    resource.RLIMIT_DATA: ("the limit on data (ulimit -d)", 100 << 20),
}
# A thread reserves a buffer of BLAS, and has a stack in each of up to three pools.
RESERVED_PER_THREAD = (32 + 3 * 8) << 20
# Under such a limit, there are no more threads than reserve this part of it.
SHARE_OF_THREADS = 0.15
# However much is reserved, this part of such a limit is taken to be usable.
LEAST_SHARE_OF_ADDRESSES = 0.25
# glibc's mallopt: buffers up to a tile or chunk come from the heap, which keeps two of them.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
HEAP_BUFFER_BYTES = 6 << 20


def default_threads(comm: Communicator) -> int:
    """Return the number of threads that one process may keep busy.

    Ranks that the launcher has not bound to cores of their own share those that they have.
    """
    cores = allowed_cores()
    neighbours = comm.cores_on_this_node or [cores]
    own = int(sum(Fraction(1, sum(core in theirs for theirs in neighbours)) for core in cores))
    limits = [own, MAX_DEFAULT_THREADS, _environment_number("SLURM_CPUS_PER_TASK") or own]
    limits += [count // len(neighbours) for count in [*_cpu_quotas(), *_scheduled_cores()]]
    for limit in filter(None, map(_ulimit, ADDRESS_LIMITS)):
        limits.append(int(SHARE_OF_THREADS * limit / RESERVED_PER_THREAD))
    return max(min(limits), 1)


def default_memory(ranks_on_node: int) -> tuple[int, str]:
    """Return the memory that one process may use, and where that figure comes from."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    on_node = [(SHARE_OF_MACHINE * total, "this machine's memory")]
    on_node += [(SHARE_OF_JOB * size, origin) for size, origin in _job_memory() if size]
    limits = [(int(size) // ranks_on_node, origin) for size, origin in on_node]
    if resident := _ulimit(resource.RLIMIT_RSS):
        limits.append((int(SHARE_OF_JOB * resident), "the limit on memory (ulimit -m)"))
    for kind, (origin, reserved) in ADDRESS_LIMITS.items():
        if limit := _ulimit(kind):
            reserved += default_threads(Communicator()) * RESERVED_PER_THREAD
            limits.append((max(limit - reserved, int(LEAST_SHARE_OF_ADDRESSES * limit)), origin))
    return min(limits)


def tune_allocator() -> None:
    """Have glibc keep tile- and chunk-sized buffers, and reserve little under `ulimit -v`.

    By default it gives such buffers back to the kernel and faults them in again, which costs more
    than inflating them; and it reserves 64 MB of addresses for each thread.
    """
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, HEAP_BUFFER_BYTES)
        mallopt(M_TRIM_THRESHOLD, 2 * HEAP_BUFFER_BYTES)
        if _ulimit(resource.RLIMIT_AS):
            mallopt(M_ARENA_MAX, 2)


def resident_bytes() -> int:
    """Return the memory that this process holds now, or at its peak where that is unknown."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _job_memory() -> Iterator[tuple[int, str]]:
    """Yield each limit on the job's memory on this node, or 0 if it is unset, with its name."""
    for name in "memory.max", "memory.high", "memory.limit_in_bytes":
        for words in _cgroup_files(name):
            yield int(words[0]) if words[0].isdigit() else 0, "the cgroup's limit"
    for name, unit in MEMORY_VARIABLES.items():
        yield _environment_number(name) * unit, name
    cores = (
        _environment_number("SLURM_CPUS_ON_NODE") or _environment_number("SLURM_CPUS_PER_TASK") or 1
    )
    yield cores * _environment_number("SLURM_MEM_PER_CPU") << 20, "SLURM_MEM_PER_CPU"


def _scheduled_cores() -> list[int]:
    """Return the counts of cores on this node that schedulers have given the job."""
    counts = (
        _environment_number(name) for name, job in CORE_VARIABLES.items() if job in os.environ
    )
    return list(filter(None, counts))


def _environment_number(variable: str) -> int:
    """Return an environment variable's value, or 0 if it is no number. LSF writes hexadecimal."""
    try:
        return max(int(os.environ.get(variable, ""), 0), 0)
    except ValueError:
        return 0


def _ulimit(kind: int) -> int | None:
    """Return the soft limit on a resource, or None if there is none."""
    limit = resource.getrlimit(kind)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def _cpu_quotas() -> Iterator[int]:
    """Yield the number of cores that each cgroup's quota allows, rounded up."""
    version_1 = zip(
        _cgroup_files("cpu.cfs_quota_us"), _cgroup_files("cpu.cfs_period_us"), strict=False
    )
    for quota, period in [*_cgroup_files("cpu.max"), *(q + p for q, p in version_1)]:
        if quota.isdigit():
            yield -(-int(quota) // int(period))


def _cgroup_files(name: str) -> Iterator[list[str]]:
    """Yield the words of a control file in this process's cgroup and each above it, v1 or v2."""
    try:
        lines = CGROUP_LIST.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and name.split(".")[0] not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        # A hierarchy that is listed as cpuacct,cpu may be mounted as cpu,cpuacct, or as cpu.
        mounts = [controllers, ",".join(sorted(controllers.split(","))), name.split(".")[0]]
        mount = next((each for each in mounts if (CGROUP_ROOT / each).is_dir()), controllers)
        for folder in group, *group.parents:
            with contextlib.suppress(OSError):
                if words := (CGROUP_ROOT / mount / folder / name).read_text().split():
                    yield words
