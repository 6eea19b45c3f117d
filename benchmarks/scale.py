"""Time and memory as problems grow. Each measurement has a process of its own.

    python -m benchmarks.scale [mogreps_g_18m_precip.nc]

Without the file, a synthetic rain ensemble of the same size stands in for it.
"""

import multiprocessing
import resource
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import dask.array as da
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.twin import gaussian_twin, observed


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def peak_gigabytes():
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def cost(size, density, method):
    """The seconds and the peak bytes allocated."""
    twin = gaussian_twin(size, density and round(density * size**2))
    seconds = min(timed(lambda: twin.analyse(method)) for _ in range(3))
    tracemalloc.start()
    twin.analyse(method)
    return np.array([seconds, tracemalloc.get_traced_memory()[1]])


def lazy_state(levels):
    """20 members on 512 x 512 points, and observations of the first level."""
    values = da.random.default_rng(0).standard_normal(
        (20, levels, 512, 512), chunks=(20, 1, 512, 512), dtype="f4"
    )
    state = xr.DataArray(values, {"level": np.arange(levels)}, ("member", "level", "y", "x"), "t")
    return state, state[0, 0].compute()


def eight_gigabytes():
    state, data = lazy_state(400)
    analysis = state.wenkf.assimilate(data, error_std=0.5, method="wavelet", seed=0)
    return timed(analysis.mean().compute), peak_gigabytes()


def rain(path):
    if path:
        field = xr.load_dataset(path).lwe_precipitation_rate.reset_coords(drop=True)
        members = field.drop_vars("realization").rename(realization="member").to_dataset()
    else:
        members = 1e-7 * gaussian_twin(1042, 1, 18).forecast.isel(y=slice(970)).clip(0) ** 2
    spread = float(members.var("member", ddof=1).to_dataarray().mean() ** 0.5)
    twin = observed(members, 50_000, 0.3 * spread, np.random.default_rng(0))
    return timed(lambda: twin.analyse("auto")), peak_gigabytes()


def profiles(levels):
    """20 members of two variables on 96 x 96 points, and 200 profiles of both."""
    random = np.random.default_rng(0)
    noise = (random.standard_normal((21, levels, 96, 96), "f4") for _ in "tq")
    t, q = (gaussian_filter(values, (0, levels / 12, 3, 3)) for values in noise)
    coords = {"level": np.arange(levels) * 1.0, "y": np.arange(96.0), "x": np.arange(96.0)}
    every = xr.Dataset({"t": (("member", *coords), t), "q": (("member", *coords), t + q)}, coords)
    data = every.isel(member=0).interp({d: ("site", random.uniform(0, 95, 200)) for d in "yx"})
    forecast, error = every.isel(member=slice(1, None)), 0.4 * float(t.std())
    times = [timed(lambda: forecast.wenkf.assimilate(data, error_std=error)) for _ in range(3)]
    return min(times), peak_gigabytes()


def on_workers(count):
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster):
        state, data = lazy_state(60)
        analysis = state.wenkf.assimilate(data, error_std=0.5, method="wavelet", seed=0)
        return min(timed(analysis.mean().compute) for _ in range(2))


def main(path=None):
    for density, method in ((None, "wavelet"), (None, "auto"), (0.12, "auto")):
        seconds, memory = alone(cost, 810, density, method) / alone(cost, 256, density, method)
        kind = "points" if density else "full"
        print(f"ten times larger, {kind}, {method}: time x {seconds:.1f}, memory x {memory:.1f}")
    for levels in (12, 48):
        print(
            f"profiles on {levels} levels:",
            "{:.1f} s, peak {:.2f} GB".format(*alone(profiles, levels)),
        )
    print("8 GB lazy state: {:.0f} s, peak {:.2f} GB".format(*alone(eight_gigabytes)))
    print("rain, 50,000 stations: {:.0f} s, peak {:.2f} GB".format(*alone(rain, path)))
    one, two = on_workers(1), on_workers(2)
    print(f"two workers against one: {one:.1f} s / {two:.1f} s = {one / two:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
