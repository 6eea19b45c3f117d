"""Compute a dask graph, and show progress by counting its unfinished tasks."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.execution.cluster import client_in_use
from xr_wenkf.execution.tasks import Lazy, T, Task
from xr_wenkf.grids.fields import is_lazy

_SOLVING = "solve_layer", "solve_region", "solve_tile", "update_chunk", "write_chunk", "park"
_STAGES = {  # the names of the tasks that are counted, and of those that a stage lasts for
    "predicting": (("predict_window", "screen"), ("screen",)),  # O-A predicts until the end
    "choosing the method": (("estimate_radii", "estimate"), ("estimate",)),
    "solving and writing": (_SOLVING, _SOLVING),
    "compressing": (("write_parked",), ("write_parked",)),
}
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")


def compute(*tasks: Task) -> Sequence[Any]:
    """`dask.compute`, on whatever scheduler is in use, with progress."""
    import dask

    with progress.show(), _count_tasks() as left, progress.follow(_follow_stages(left)):
        return dask.compute(*tasks)


def persist(dataset: xr.Dataset, summary: Lazy[T]) -> tuple[xr.Dataset, T]:
    """Keep a lazy Dataset in memory, and compute a summary that shares its tasks."""
    if not is_lazy(summary):
        return dataset, summary
    import dask

    dataset, kept = dask.persist(dataset, summary, optimize_graph=False)
    return dataset, kept.compute()


def _follow_stages(left: Callable[[], Mapping[str, int]]) -> Callable[[], progress.Stage | None]:
    most: Counter[str] = Counter()

    def stage() -> progress.Stage | None:
        counts = left()
        for name, (counted, lasting) in _STAGES.items():
            if any(map(counts.get, lasting)):
                count = sum(counts.get(prefix, 0) for prefix in counted)
                most[name] = max(most[name], count)
                return progress.Stage(name, most[name], most[name] - count)
        return None

    return stage


@contextlib.contextmanager
def _count_tasks() -> Iterator[Callable[[], Mapping[str, int]]]:
    """Yield a function that counts the unfinished tasks by name."""
    from dask.callbacks import Callback
    from dask.utils import key_split

    if client := client_in_use():
        yield lambda: client.run_on_scheduler(_on_scheduler())
        return
    left: Counter[str] = Counter()
    with Callback(
        start_state=lambda _, state: left.update(
            map(key_split, [*state["waiting"], *state["ready"]])
        ),
        posttask=lambda key, *_: left.subtract([key_split(key)]),
    ):
        yield lambda: left


def _on_scheduler() -> Callable[..., dict[str, int]]:
    """Count unfinished tasks. A nested function pickles as code, and needs no import there."""
    unfinished = _UNFINISHED

    def count(dask_scheduler: Any) -> dict[str, int]:
        return {
            name: sum(prefix.states[state] for state in unfinished)
            for name, prefix in dask_scheduler.task_prefixes.items()
        }

    return count
