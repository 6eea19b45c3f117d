import contextlib
import os
from dataclasses import replace
from pathlib import Path

import dask
import netCDF4  # noqa: F401  (its oldest wheel cannot open HDF5 files if h5py is imported first)
import pytest

from xr_wenkf.execution.limits import get_limits, use_limits

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which share the cores
os.environ["XR_WENKF_PROGRESS"] = "0"  # else a slow machine would print more than a quick one
ROOT = Path(__file__).parent.parent
# Commands run the same files as the tests do, and so need not compile the kernels again.
os.environ["PYTHONPATH"] = str(ROOT)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests")


@pytest.hookimpl(tryfirst=True)  # so that -m sees these marks
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "cluster" in item.fixturenames:
            item.add_marker("cluster")
        if "real_data" in item.fixturenames:
            item.add_marker("slow")
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="it is slow or reads real files: pass --slow"))


@pytest.fixture
def real_data():
    """The path of a real data file that the repository does not hold."""
    folder = Path(os.environ.get("XR_WENKF_DATA", ROOT.parent / "shared" / "data"))

    def path(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in XR_WENKF_DATA")
        return folder / name

    return path


@pytest.fixture
def with_progress(monkeypatch):
    monkeypatch.delenv("XR_WENKF_PROGRESS")


@pytest.fixture
def sample():
    return ROOT / "sample_data"


@pytest.fixture
def no_compute():
    """A context in which dask must not compute."""

    def refuse(*_, **__):
        raise AssertionError("dask computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def cluster():
    """A client of two worker processes on loopback."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, scheduler_kwargs=scheduler, **options) as local,
        Client(local) as client,
    ):
        yield client


@pytest.fixture
def shrink():
    """A function that lowers some of the Limits, for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **lower: stack.enter_context(use_limits(replace(get_limits(), **lower)))
