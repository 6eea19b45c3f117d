"""Share a batch of fields among threads, in pieces that stay in the cache."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from xr_wenkf.kernels.arrays import Array

CACHED_VALUES = 2**17


def thread_count() -> int:
    """One inside a dask worker or any other pool, else `OMP_NUM_THREADS` or the usable cores."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    if multiprocessing.parent_process() is not None:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit():
        return max(int(limit), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because a fork inherits the pool without its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="xr_wenkf")


def by_rows(
    function: Callable[[Array], Array], values_each: int, least: int = 1
) -> Callable[[Array], Array]:
    """A `function` of separate rows that keeps their shape, made to run in batches."""

    def apply(rows: Array) -> Array:
        out = np.empty_like(rows)

        def work(batch: slice) -> None:
            out[batch] = function(rows[batch])

        in_batches(work, len(rows), values_each, least)
        return out

    return apply


def in_batches(work: Callable[[slice], None], count: int, values_each: int, least: int = 1) -> None:
    """Call `work` on slices that cover `range(count)`. They do not depend on the thread count."""
    step = max(CACHED_VALUES // max(values_each, 1), least)
    if 0 < count <= step:
        work(slice(0, count))
        return
    _on_threads(work, count, step)


def in_runs(
    work: Callable[[slice], None],
    count: int,
    longest: int,
    done: Callable[[int], None] | None = None,
) -> None:
    """Call `work` on slices that keep all threads busy. Its results must not depend on them.

    `done` is called in this thread, with the length of each.
    """
    threads = thread_count()
    step = max(min(longest, -(-count // (4 * threads if threads > 1 else 1))), 1)
    _on_threads(work, count, step, done)


def _on_threads(
    work: Callable[[slice], None], count: int, step: int, done: Callable[[int], None] | None = None
) -> None:
    batches = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    threads = thread_count() if len(batches) > 1 else 1
    results = (map if threads == 1 else _pool(threads, os.getpid()).map)(work, batches)
    for batch, _ in zip(batches, results, strict=True):
        if done:
            done(batch.stop - batch.start)
