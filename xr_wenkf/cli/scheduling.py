"""Where the command computes: on threads, a local cluster or a running scheduler."""

import contextlib
import logging
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import dask

from xr_wenkf.checks import checked_number
from xr_wenkf.io.members import Compute


@contextlib.contextmanager
def computing(scheduler: str | None, workers: int | None, quiet: bool) -> Iterator[Compute]:
    """Yield a function like `dask.compute` that shows a progress bar on standard error."""
    if scheduler is not None and workers is not None:
        raise ValueError("Give either --scheduler or --workers, not both.")
    if scheduler is None and workers is None:
        yield dask.compute if quiet else _on_threads
        return
    import distributed

    with contextlib.ExitStack() as stack:
        if workers is not None:
            cluster = distributed.LocalCluster(
                n_workers=checked_number("workers", workers, 1, whole=True),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster)
        stack.enter_context(distributed.Client(scheduler))
        yield dask.compute if quiet else _on_cluster


def _on_threads(*tasks: Any) -> Sequence[Any]:
    from dask.diagnostics import ProgressBar

    with ProgressBar(dt=0.1 if sys.stderr.isatty() else 0.5, out=sys.stderr):
        return dask.compute(*tasks)


def _on_cluster(*tasks: Any) -> Sequence[Any]:
    import distributed

    future = distributed.get_client().compute(dask.delayed(tuple)(list(tasks)))
    with contextlib.redirect_stdout(sys.stderr):
        distributed.progress(future, notebook=False)
        print()
    return future.result()
