"""Where the command computes: on threads, a local cluster or a running scheduler."""

import contextlib
import logging
import os
from collections.abc import Iterator

from xr_wenkf import progress
from xr_wenkf.checks import check_number

# dask's warning gives advice that a user of the command cannot follow.
_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1GB"}
_NO_DASHBOARD = {  # monitoring that only a dashboard would show takes time from the workers
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}


@contextlib.contextmanager
def set_progress(quiet: bool) -> Iterator[None]:
    """With `quiet`, show no progress: not even from workers, which inherit the environment."""
    before = os.environ.get(progress.SWITCH)
    os.environ[progress.SWITCH] = "0" if quiet else before or "1"
    try:
        yield
    finally:
        os.environ.pop(progress.SWITCH)
        if before is not None:
            os.environ[progress.SWITCH] = before


@contextlib.contextmanager
def use_cluster(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Within this block, compute on `scheduler`, on new local `workers`, or else on threads."""
    if scheduler is not None and workers is not None:
        raise ValueError("Give either --scheduler or --workers, not both.")
    if scheduler is None and workers is None:
        yield
        return
    import dask
    import distributed

    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_LARGE_GRAPHS))
        if workers is not None:
            stack.enter_context(dask.config.set(_NO_DASHBOARD))
            local = distributed.LocalCluster(
                n_workers=check_number("workers", workers, 1, whole=True),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(local)
        stack.enter_context(distributed.Client(scheduler))
        yield
