"""Speed, as ratios to a peer in the same run. Compilation is left out of both.

python -m benchmarks.speed
"""

import os
import subprocess
import sys
import timeit
from functools import partial
from unittest import mock

import numpy as np
import pywt
import xarray as xr

from benchmarks.letkf import letkf
from benchmarks.twin import gaussian_twin

CASES = [  # grid side, point observations, the LETKF's radius, our methods
    (256, None, 10.9, ["wavelet", "auto"]),
    (128, 2000, 14.6, ["auto"]),
    (384, 18000, 14.6, ["auto"]),
]


def seconds(function, repeat=3, number=1):
    return min(timeit.repeat(function, repeat=repeat, number=number)) / number


def against_letkf():
    letkf(gaussian_twin(8, None), 2)
    for size, count, radius, methods in CASES:
        twin = gaussian_twin(size, count)
        error, peer = (
            twin.scores(letkf(twin, radius))[0, 0],
            seconds(partial(letkf, twin, radius), 1),
        )
        for method in methods:
            ratio, ours = (
                np.sqrt(twin.scores(twin.analyse(method))[0, 0] / error),
                seconds(partial(twin.analyse, method)),
            )
            print(
                f"{size} x {size}, {count or 'all'} points, {method}: LETKF {peer:.2f} s, ours "
                f"{ours:.3f} s, speed-up {peer / ours:.1f}, RMSE ratio {ratio:.2f}"
            )


def transform():
    values = np.random.default_rng(0).standard_normal((20, 1024, 1024), "f4")
    field = xr.DataArray(values, dims=("member", "y", "x")).wenkf.label(periodic=["x", "y"])
    peer = seconds(lambda: pywt.fswavedecn(values, "coif2", "periodization", 4, axes=(1, 2)))
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        ours = seconds(field.wenkf.transform, 5)
    print(f"transform: PyWavelets {peer:.2f} s, ours {ours:.3f} s, speed-up {peer / ours:.1f}")


def small_call():
    values = np.random.default_rng(0).standard_normal((11, 40))
    members = xr.Dataset({"u": (("member", "x"), values)}, {"x": np.arange(40.0)})
    forecast, data = members.isel(member=slice(1, None)), members.u[0]
    ours = seconds(lambda: forecast.wenkf.assimilate(data, error_std=1.0, method="wavelet"), 9, 50)
    mean = seconds(lambda: forecast.mean("member"), 9, 50)
    print(f"40 points: {1e3 * ours:.1f} ms, as long as {ours / mean:.0f} means")


def import_time():
    code = "from time import perf_counter as t; a = t(); import xarray; b = t(); import xr_wenkf"
    code += "; print((t() - b) / (b - a))"
    ratios = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    print(f"import adds {np.median(ratios):.3f} of xarray's")


if __name__ == "__main__":
    for benchmark in (against_letkf, transform, small_call, import_time):
        benchmark()
