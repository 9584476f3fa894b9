"""The cores and memory that this process may use, under cgroups, affinity and ulimit."""

import contextlib
import ctypes
import os
import resource
import sys
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from sdmd_cli.core.team import Team
from sdmd_cli.core.tiles import allowed_cores

CGROUP_ROOT, CGROUP_LIST = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Threads reserve address space for their stacks, heaps and BLAS buffers that they never touch.
UNTOUCHED_ADDRESS_SPACE = 1 << 30
# Beyond this, the threads queue for the interpreter more than they gain.
MAX_DEFAULT_THREADS = 16


def default_threads(team: Team) -> int:
    """Ranks that the launcher has not bound to cores of their own share those that they have."""
    cores = allowed_cores()
    neighbours = team.cores_on_this_node or [cores]
    own = int(sum(Fraction(1, sum(core in theirs for theirs in neighbours)) for core in cores))
    quotas = (quota // len(neighbours) for quota in _cpu_quotas())
    return max(min(own, MAX_DEFAULT_THREADS, *quotas), 1)


def default_memory(ranks_on_node: int) -> tuple[int, str]:
    """The budget of one process, and where that figure comes from."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [(total * 8 // 10 // ranks_on_node, "this machine's memory")]
    for name in "memory.max", "memory.high", "memory.limit_in_bytes":
        values = (int(words[0]) for words in _cgroup_files(name) if words[0].isdigit())
        limits += [(value * 9 // 10 // ranks_on_node, "the cgroup's limit") for value in values]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        usable = max(address_space - UNTOUCHED_ADDRESS_SPACE, address_space // 4)
        limits.append((usable, "the address-space limit"))
    return min(limits)


def reuse_freed_memory() -> None:
    """Have glibc keep tile- and chunk-sized buffers. By default it gives them back to the kernel
    and faults them in again, which costs more than inflating them."""
    trim_threshold, mmap_threshold = -1, -3  # mallopt's parameters
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 6 << 20)
        mallopt(trim_threshold, 12 << 20)


def resident_bytes() -> int:
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _cpu_quotas() -> Iterator[int]:
    version_1 = zip(
        _cgroup_files("cpu.cfs_quota_us"), _cgroup_files("cpu.cfs_period_us"), strict=False
    )
    for quota, period in [*_cgroup_files("cpu.max"), *(q + p for q, p in version_1)]:
        if quota.isdigit():
            yield -(-int(quota) // int(period))


def _cgroup_files(name: str) -> Iterator[list[str]]:
    """The words of a control file in this process's cgroup and in each above it, v1 or v2."""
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
