"""Share a batch of fields among threads, in pieces that stay in the cache."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import numpy as np

from xr_wenkf.numerics.arrays import Array

T = TypeVar("T")
CACHED_VALUES = 2**17
_NAME = "xr_wenkf-kernels"


def thread_count() -> int:
    """How many threads to use: 1 in a worker, else `OMP_NUM_THREADS` or the usable cores."""
    thread = threading.current_thread()
    if thread is not threading.main_thread() and not thread.name.startswith(_NAME):
        return 1
    if multiprocessing.parent_process() is not None:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit():
        return max(int(limit), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """The shared thread pool, one for each process, as a fork inherits a pool without threads."""
    return ThreadPoolExecutor(threads - 1, thread_name_prefix=_NAME)


def by_rows(
    function: Callable[[Array], Array], values_each: int, least: int = 1
) -> Callable[[Array], Array]:
    """Wrap a `function` that maps each row to a row, so that it runs in batches on threads."""

    def apply(rows: Array) -> Array:
        out = np.empty_like(rows)

        def work(batch: slice) -> None:
            out[batch] = function(rows[batch])

        run_batches(work, len(rows), values_each, least)
        return out

    return apply


def run_batches(
    work: Callable[[slice], None], count: int, values_each: int, least: int = 1
) -> None:
    """Call `work` on slices that cover `range(count)`. They do not depend on the thread count."""
    step = max(CACHED_VALUES // max(values_each, 1), least)
    if 0 < count <= step:
        work(slice(0, count))
        return
    _on_threads(work, count, step)


def run_slices(
    work: Callable[[slice], None],
    count: int,
    longest: int,
    done: Callable[[int], None] | None = None,
) -> None:
    """Call `work` on threads, on slices of `range(count)` that are at most `longest` long.

    The slices depend on the thread count, so results must not. `done` is called in the calling
    thread, with the number of items since its last call.
    """
    threads = thread_count()
    step = max(min(longest, -(-count // (4 * threads if threads > 1 else 1))), 1)
    _on_threads(work, count, step, done)


def run_together(steps: Sequence[Callable[[], T]]) -> list[T]:
    """Call independent `steps` on threads, and return their results in order."""
    results: dict[int, T] = {}

    def work(batch: slice) -> None:
        results[batch.start] = steps[batch.start]()

    _on_threads(work, len(steps), 1)
    return [results[number] for number in range(len(steps))]


def _on_threads(
    work: Callable[[slice], None], count: int, step: int, done: Callable[[int], None] | None = None
) -> None:
    """Share slices among threads.

    The caller works too, and waits only for threads that have begun, so nested calls do not block.
    """
    starts = iter(range(0, count, step))
    counted = 0

    def take(is_caller: bool) -> None:
        nonlocal counted
        for start in starts:
            try:
                work(slice(start, stop := min(start + step, count)))
            except BaseException:
                deque(starts, maxlen=0)  # leave no slice for the other threads to start
                raise
            if done and is_caller:
                done(stop - counted)
                counted = stop

    threads = thread_count() if count > step else 1
    helper_count = min(threads, -(-count // step)) - 1
    helpers = [_pool(threads, os.getpid()).submit(take, False) for _ in range(helper_count)]
    try:
        take(True)
    finally:
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()
    if done:
        done(count - counted)
