"""Sweeps over cache-sized column tiles, on a thread pool, with repeatable sums."""

import contextlib
import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from math import inf
from typing import Any, TypeVar

import numpy as np

from sdmd_cli.core.arrays import Array, is_single, working_dtype

# Not a power of two, so that the rows of a tile-sized temporary spread over the cache's sets.
TILE_WIDTH = 2000
# Tiles are dealt into spans by the number of points alone. The order of every sum, and so every
# bit of the result, is then the same for any number of threads.
MIN_SPANS, MAX_SPANS, TILES_A_SPAN = 16, 64, 4
# Less work than this is done before the threads have woken up.
FLOPS_WORTH_THREADS = 2e7

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def allowed_cores() -> set[int]:
    """Return the numbers of the CPU cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def _thread_controllers() -> list[Any]:
    """Return a controller for each BLAS and OpenMP library that is loaded."""
    from threadpoolctl import ThreadpoolController

    everything = ThreadpoolController()
    return [everything.select(filepath=each.filepath) for each in everything.lib_controllers]


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Make BLAS leave the cores to the tile threads, and round repeatably.

    With OpenMP builds and MKL this holds only for the calling thread, so pool tasks repeat it.
    """
    with contextlib.ExitStack() as limits:
        for controller in _thread_controllers():
            if controller.lib_controllers[0].num_threads != 1:
                limits.enter_context(controller.limit(limits=1))
        yield


def _call_with_serial_blas(work: Callable[[Item], Outcome], item: Item) -> Outcome:
    """Run a pool's task. Its caller limits BLAS too, so that no task undoes another's limit."""
    with single_threaded_blas():
        return work(item)


class Tiles:
    """The columns 0..n_points, cut into tiles."""

    def __init__(self, n_points: int, threads: int) -> None:
        starts = range(0, max(n_points, 1), TILE_WIDTH)
        count = min(len(starts), max(len(starts) // TILES_A_SPAN, MIN_SPANS), MAX_SPANS)
        self._spans = [
            starts[len(starts) * i // count : len(starts) * (i + 1) // count] for i in range(count)
        ]
        self._n_points = n_points
        self._pool = ThreadPoolExecutor(threads) if min(threads, count) > 1 else None

    def sum(self, kernel: Callable[[slice], Array], flops: float = inf) -> Array:
        """Add up kernel(columns) over all tiles, in a fixed order. `flops` is the cost a column."""
        pool = self._pool if flops * self._n_points > FLOPS_WORTH_THREADS else None

        def sum_span(span: range) -> Array:
            # Callers find NaN and overflow in the sum; the setting is per thread.
            with np.errstate(all="ignore"):
                return _sum_in_double(kernel(slice(start, start + TILE_WIDTH)) for start in span)

        with np.errstate(all="ignore"), single_threaded_blas():
            if pool:
                task = functools.partial(_call_with_serial_blas, sum_span)
                return _sum_in_double(pool.map(task, self._spans))
            return _sum_in_double(map(sum_span, self._spans))

    def total(self, terms: Iterator[Array]) -> Array:
        """Add up one ready term for each tile, in the order of `sum`, and so to the same bits."""
        with np.errstate(all="ignore"):
            spans = (itertools.islice(terms, len(span)) for span in self._spans)
            total = _sum_in_double(map(_sum_in_double, spans))
        deque(terms, 0)  # lets a generator finish
        return total


def cut(points: range, width: int) -> Iterator[range]:
    """Cut a range into consecutive ranges this wide, the last perhaps narrower."""
    return (points[at : at + width] for at in range(0, len(points), width))


def in_order(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[Outcome]:
    """Yield work(item) in the items' order, computed on threads with few items under way."""
    pending: deque[Future[Outcome]] = deque()
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(_call_with_serial_blas, work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _sum_in_double(terms: Iterator[Array]) -> Array:
    total = next(terms)
    total = total.astype(working_dtype(total.dtype)) if is_single(total.dtype) else total
    for term in terms:
        total += term
    return total
