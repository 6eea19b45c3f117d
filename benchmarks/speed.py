"""Speed on one plane, as ratios to two peers in the same run. Compilation is left out of all.

python -m benchmarks.speed
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pywt
import xarray as xr
from threadpoolctl import threadpool_limits

from benchmarks.letkf import letkf, places
from benchmarks.subgrid import Subgrid, fastest, seconds
from benchmarks.twin import gaussian_twin

CASES = [  # grid side, point observations, the LETKF's radius, our methods
    (256, None, 10.9, ["wavelet", "auto"]),
    (128, 2000, 14.6, ["auto"]),
    (384, 18000, 14.6, ["auto"]),
]


def threads(count):
    return mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count))


def machine_gain(repeat=7):
    """What a second core gives here and now, on work that two threads do not share at all."""
    matrix = np.ones((400, 400), "f4")

    def work(_):
        for _ in range(60):
            matrix @ matrix

    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        one = seconds(work, 0, repeat=repeat)
        return 2 * one / seconds(lambda: list(pool.map(work, range(2))), repeat=repeat)


def against_peers(size, count, radius, methods):
    twin = gaussian_twin(size, count)
    grid, values = twin.truth.u, twin.observations.values.ravel()
    data = 0 * values, values / twin.error_std, twin.predicted / twin.error_std
    where = places(grid, grid, False).reshape(size, size, 2), places(twin.observations, grid, False)
    peer = Subgrid(twin.forecast, *where, *(array.astype(float) for array in data))

    def error(analysis):
        return np.sqrt(twin.scores(analysis)[0, 0])

    stride = fastest(peer, error, (radius, np.inf))[0]
    best, coarse = error(letkf(twin, radius)), error(peer.analysis(radius, stride=stride))
    times = seconds(letkf, twin, radius, repeat=1), seconds(peer.analysis, radius, np.inf, stride)
    print(
        f"{size} x {size}, {count or 'all'} points: every point {times[0]:.2f} s; "
        f"stride {stride} {times[1]:.3f} s, RMSE ratio {coarse / best:.3f}"
    )
    for method in methods:
        ratio = error(twin.analyse(method)) / best
        ours = seconds(twin.analyse, method, repeat=7)
        with threads(2):
            gain = ours / seconds(twin.analyse, method, repeat=7)
        print(
            f"  {method}: {ours:.3f} s, RMSE ratio {ratio:.3f}, speed-ups {times[0] / ours:.1f} "
            f"and {times[1] / ours:.2f}; two threads {gain:.2f} times one, "
            f"where the machine gives {machine_gain():.2f}"
        )


def transform():
    values = np.random.default_rng(0).standard_normal((20, 1024, 1024), "f4")
    field = xr.DataArray(values, dims=("member", "y", "x")).wenkf.label(periodic=["x", "y"])
    peer = seconds(lambda: pywt.fswavedecn(values, "coif2", "periodization", 4, axes=(1, 2)))
    ours = seconds(field.wenkf.transform, repeat=5)
    print(f"transform: PyWavelets {peer:.2f} s, ours {ours:.3f} s, speed-up {peer / ours:.1f}")


def small_call():
    values = np.random.default_rng(0).standard_normal((11, 40))
    members = xr.Dataset({"u": (("member", "x"), values)}, {"x": np.arange(40.0)})
    forecast, data = members.isel(member=slice(1, None)), members.u[0]
    ours = seconds(
        lambda: forecast.wenkf.assimilate(data, error_std=1.0, method="wavelet"),
        repeat=9,
        number=50,
    )
    mean = seconds(lambda: forecast.mean("member"), repeat=9, number=50)
    print(f"40 points: {1e3 * ours:.1f} ms, as long as {ours / mean:.0f} means")


def import_time():
    code = "from time import perf_counter as t; a = t(); import xarray; b = t(); import xr_wenkf"
    code += "; print((t() - b) / (b - a))"
    ratios = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    print(f"import adds {np.median(ratios):.3f} of xarray's")


if __name__ == "__main__":
    with threads(1), threadpool_limits(1):
        letkf(gaussian_twin(8, None), 2)
        for case in CASES:
            against_peers(*case)
        for benchmark in (transform, small_call, import_time):
            benchmark()
