"""Ten million observations on a local cluster: the time, and the memory and CPU of each process.

    python -m benchmarks.observations DIRECTORY [COUNT ...]

The forecast is that of `benchmarks.command`, with 10^6 and then 10^7 simulated observations.
"""

import shutil
import sys
import time
from pathlib import Path

import psutil
import xarray as xr

from benchmarks import forecast
from benchmarks.command import SIZES, arguments, error, members, start


def with_observations(root, count):
    """A folder with the big forecast and `count` observations."""
    if not (big := root / "big").exists():
        forecast.write(big, *SIZES["big"])
    if not (folder := root / f"seen_{count}").exists():
        shutil.copytree(big, folder, ignore=shutil.ignore_patterns("out", "again", "obs_*", "dep*"))
        for seen in forecast.observations(xr.load_dataset(big / "truth.nc"), count):
            seen.to_netcdf(folder / f"obs_{seen.name}.nc")
    return folder


def watched(words):
    """The seconds of a run, and the peak gigabytes and CPU seconds of client and workers."""
    begun, process, costs = time.perf_counter(), start(words), {}
    client = psutil.Process(process.pid)
    while process.poll() is None:
        for own in (client, *client.children(recursive=True)):
            try:
                (peak, _), cpu = costs.get(own.pid, (0, 0)), own.cpu_times()
                costs[own.pid] = max(peak, own.memory_info().rss / 1e9), cpu.user + cpu.system
            except psutil.Error:
                continue
        time.sleep(0.05)
    assert process.returncode == 0
    return time.perf_counter() - begun, [costs.pop(client.pid), *sorted(costs.values())[-2:]]


if __name__ == "__main__":
    times = []
    for count in map(int, map(float, sys.argv[2:] or (1e6, 1e7))):
        folder = with_observations(Path(sys.argv[1]), count)
        seconds, costs = watched(arguments(folder, "out", "--workers", 2))
        mean = sum(members(folder / "out" / "member_*.nc")) / 30
        rmse = error(mean, xr.load_dataset(folder / "truth.nc"))
        print(f"{count:,}: {seconds:.0f} s, RMSE {rmse:.3f}")
        for name, (peak, cpu) in zip(("client", "worker", "worker"), costs, strict=True):
            print(f"  {name}: {peak:.2f} GB, {cpu:.0f} s of CPU", flush=True)
        times.append(seconds)
    print(f"time x {times[-1] / times[0]:.1f}")
