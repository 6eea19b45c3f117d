"""Where the command computes: on threads, a local cluster or a running scheduler."""

import contextlib
import logging
import os
from collections.abc import Iterator

from xr_wenkf import progress
from xr_wenkf.checks import checked_number


@contextlib.contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    """With `quiet`, show no progress: not even from workers, which inherit the environment."""
    before = os.environ.get(progress.SWITCH)
    os.environ[progress.SWITCH] = "0" if quiet else before or "1"
    try:
        yield
    finally:
        os.environ.pop(progress.SWITCH)
        os.environ.update({} if before is None else {progress.SWITCH: before})


@contextlib.contextmanager
def cluster(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Make dask compute there."""
    if scheduler is not None and workers is not None:
        raise ValueError("Give either --scheduler or --workers, not both.")
    if scheduler is None and workers is None:
        yield
        return
    import distributed

    with contextlib.ExitStack() as stack:
        if workers is not None:
            local = distributed.LocalCluster(
                n_workers=checked_number("workers", workers, 1, whole=True),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(local)
        stack.enter_context(distributed.Client(scheduler))
        yield
