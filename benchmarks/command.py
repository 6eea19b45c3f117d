"""The command at the size of a forecast system: time, memory, workers, and the subgrid peer.

    python -m benchmarks.command DIRECTORY [sizes] [formats] [workers] [peer] [hundred]

It writes 12 GB there, and reuses the forecasts that it finds.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from benchmarks import forecast

SIZES = {"small": (57, 50_000), "big": (180, 500_000)}  # rows of the grid, and observations
STAGES = {  # by the names of their tasks
    "reading and writing": ["read", "copy", "write_chunk"],
    "predicting": ["predict_window", "join_field"],
    "calibrating": ["fit_calibration"],
    "screening and choosing": ["screen", "of", "estimate_radii", "estimate", "gather_inputs"],
    "solving": ["solve_layer"],
    "laws": ["take_tally"],
    "updating": ["update_chunk"],
}


def arguments(folder, output, *more):
    words = ["assimilate", folder / "member_*.nc", "-o", f"{folder / output}/", "--overwrite"]
    words += [word for name in forecast.NAMES for word in ("--obs", folder / f"obs_{name}.nc")]
    words += ["--error-std", forecast.ERROR, "--diagnostics", folder / "departures.nc", "-q", *more]
    return list(map(str, words))


def start(words, **options):
    return subprocess.Popen([sys.executable, "-m", "xr_wenkf", *words], **options)


def measured(words, **options):
    """The seconds and the peak gigabytes of a run in a process of its own."""
    begun = time.perf_counter()
    _, status, usage = os.wait4(start(words, **options).pid, 0)
    assert status == 0
    return time.perf_counter() - begun, usage.ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    ) / 1e9


def error(mean, truth):
    squares = ((mean - truth) ** 2).weighted(np.cos(np.radians(truth.latitude))).mean()
    return float(squares.to_dataarray().mean()) ** 0.5


def members(pattern):
    return (xr.load_dataset(path) for path in sorted(pattern.parent.glob(pattern.name)))


def with_estimate(folder):
    plan = start(arguments(folder, "out", "--dry-run"), stdout=subprocess.PIPE, text=True)
    estimate = re.search(r"memory: about (\S+) GB.* of (\S+) GB", plan.communicate()[0])
    found = np.array(measured(arguments(folder, "out")))
    words = "{}: {:.1f} s, peak {:.2f} GB, estimated {} GB, for a state of {} GB"
    print(words.format(folder.name, *found, *estimate.groups()))
    return found


def sizes(root):
    small, big = (with_estimate(root / name) for name in SIZES)
    print("ten times larger: time x {:.1f}, memory x {:.2f}".format(*big / small))


def formats(root):
    """The same members, compressed in chunks of one level and of all."""
    for depth in (1, forecast.LEVELS):
        if not (folder := root / f"compressed_by_{depth}").exists():
            shutil.copytree(root / "big", folder, ignore=shutil.ignore_patterns("out", "again"))
            for path in folder.glob("member_*.nc"):
                member = xr.load_dataset(path)
                packed = {"zlib": True, "complevel": 1, "chunksizes": (depth, *member.u.shape[1:])}
                member.to_netcdf(path, encoding=dict.fromkeys(member, packed))
        with_estimate(folder)


def on_one_core(folder):
    """Print where the time goes, and give it."""
    import dask
    from dask.callbacks import Callback
    from dask.utils import key_split

    from xr_wenkf.cli.main import main

    tasks, begun = Counter(), time.perf_counter()
    timing = Callback(
        pretask=lambda key, *_: tasks.subtract({key_split(key): time.perf_counter()}),
        posttask=lambda key, *_: tasks.update({key_split(key): time.perf_counter()}),
    )
    one_thread = mock.patch.dict(os.environ, OMP_NUM_THREADS="1")
    with one_thread, threadpool_limits(1), dask.config.set(scheduler="synchronous"), timing:
        assert main(arguments(folder, "out")) == 0
    total = time.perf_counter() - begun
    print(f"{folder.name}, on one core: {total:.0f} s")
    stages = {stage: sum(tasks[name] for name in names) for stage, names in STAGES.items()}
    for stage, own in (stages | {"all else": total - sum(stages.values())}).items():
        print(f"  {stage}: {own:.1f} s, {own / total:.0%}")
    return total


def hundred(root):
    """100 members, and as many observations for each value as 10^7 are for 10^9."""
    if not (folder := root / "hundred").exists():
        forecast.write(folder, 90, 26_000, members=100)
    on_one_core(folder)


def peer(root):
    """Both on one core. The peer's radii and strides are tuned on the truth, on a patch."""
    from benchmarks.letkf3d import Peer, downhill
    from benchmarks.subgrid import fastest

    folder, truth = root / "big", xr.load_dataset(root / "big" / "truth.nc")
    ours = on_one_core(folder)
    with threadpool_limits(1):
        mean = sum(members(folder / "out" / "member_*.nc")) / 30
        print(f"ours: RMSE {error(mean, truth):.3f}")
        upward = {"level": slice(None, None, -1)}
        ensemble, truth = (
            xr.concat(members(folder / "member_*.nc"), "member").isel(upward),
            truth.isel(upward),
        )
        rows = [xr.load_dataarray(folder / f"obs_{name}.nc") for name in forecast.NAMES]
        whole = Peer(ensemble, rows, dict.fromkeys(forecast.NAMES, forecast.ERROR)).on_a_subgrid()
        patch = whole.cropped(slice(120, 145), slice(25))

        def cost(analysis):
            return error(analysis.mean("member"), truth)

        radii = downhill(lambda *r: cost(patch.analysis(*r, 3, 2)), [800, 6], [1.25, 1.4])
        strides, begun = fastest(patch, cost, radii), time.perf_counter()
        analysis = whole.analysis(*radii, *strides)
        theirs = time.perf_counter() - begun
    print(f"peer: {theirs:.0f} s, radii {radii}, strides {strides}; RMSE {cost(analysis):.3f}")
    print(f"speed-up {theirs / ours:.2f}")


def workers(root):
    from distributed import Client

    folder = root / "big"
    pairs = [[measured(arguments(folder, "out", "--workers", n))[0] for n in (1, 2)] for _ in "123"]
    (one, two), ratios = np.median(pairs, axis=0), [a / b for a, b in pairs]
    print(f"one worker {one:.0f} s, two {two:.0f} s: {np.round(sorted(ratios), 2)} times")
    if hasattr(os, "sched_setaffinity"):  # else the scheduler has a core of its own
        pin = partial(os.sched_setaffinity, 0, [min(os.sched_getaffinity(0))])
        one = measured(arguments(folder, "out", "--workers", 1), preexec_fn=pin)[0]
        print(f"one worker, all on one core, {one:.0f} s: {one / two:.2f} times")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        process = start(arguments(folder, "again", "--scheduler", client.scheduler.address))
        time.sleep(0.6 * two)
        os.kill(min(client.run(os.getpid).values()), 9)
        assert process.wait() == 0
    pairs = zip(*(members(folder / name / "member_*.nc") for name in ("out", "again")), strict=True)
    print(
        "with a worker killed, the files are",
        "equal" if all(a.equals(b) for a, b in pairs) else "NOT equal",
    )


if __name__ == "__main__":
    root = Path(sys.argv[1])
    for name, size in SIZES.items():
        if not (root / name).exists():
            forecast.write(root / name, *size)
    measured(arguments(root / "small", "out"))  # compiles
    parts = {part.__name__: part for part in (sizes, formats, workers, peer, hundred)}
    for name in sys.argv[2:] or parts:
        parts[name](root)
