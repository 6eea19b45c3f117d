"""Compute a dask graph."""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.execution.cluster import client_in_use
from xr_wenkf.execution.tasks import Lazy, T, Task
from xr_wenkf.grids.fields import Data, is_lazy
from xr_wenkf.numerics.arrays import Array


def compute(*tasks: Task) -> Sequence[Any]:
    """`dask.compute`, on whatever scheduler is in use, with dask's bar if progress is shown."""
    import dask
    from dask.diagnostics import ProgressBar

    with progress.show():
        progress.stage("computing and writing")
        is_watched = progress.is_watched()
        with progress.hide(), contextlib.ExitStack() as stack:
            if is_watched and client_in_use():
                import distributed

                tasks = dask.persist(*tasks)
                with contextlib.redirect_stdout(sys.stderr):
                    distributed.progress(tasks, notebook=False)
            elif is_watched:
                stack.enter_context(ProgressBar(minimum=progress.DELAY, out=sys.stderr))
            return dask.compute(*tasks)


def persist(dataset: xr.Dataset, summary: Lazy[T]) -> tuple[xr.Dataset, T]:
    """Keep a lazy Dataset in memory, and compute a summary that shares its tasks."""
    if not is_lazy(summary):
        return dataset, summary
    import dask

    dataset, kept = dask.persist(dataset, summary, optimize_graph=False)
    return dataset, kept.compute()


def compute_in_a_task(arrays: list[Data]) -> Sequence[Array]:
    """Compute lazy arrays from within a task: on any cluster, and else in this thread.

    A local pool might have no thread but the one that is waiting.
    """
    import dask

    return dask.compute(*arrays, scheduler=None if client_in_use() else "synchronous")
