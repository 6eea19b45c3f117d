"""The share of the command's time that goes to the laws, on a forecast-sized simulated ensemble.

Run it with `python -m benchmarks.laws`. It needs about 1 GB of memory and of disk.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

MEMBERS, SHAPE, ROWS = 30, (40, 90, 180), 30_000
COORDS = {
    "depth": ("depth", 5.0 + 10 * np.arange(SHAPE[0]), {"units": "m"}),
    "lat": np.arange(-89.0, 90, 2),
    "lon": np.arange(0.0, 360, 2),
}


def draw_state(seed, has_laws):
    """Four smooth fields. With laws, one has a floor, and one is layers with a constant sum."""
    noise = np.random.default_rng(seed).standard_normal((4, *SHAPE), "f4")
    fields = gaussian_filter(noise, (0, 4, 3, 3), mode="wrap")
    a, b, c, d = fields / fields.std()
    if has_laws:
        c, d = c.clip(0), 40 * np.exp(d) / np.exp(d).sum(0)
    return xr.Dataset(
        {n: (tuple(COORDS), v) for n, v in zip("abcd", (a, b, c, d), strict=True)}, COORDS
    )


def write_case(folder, has_laws):
    for member in range(1, MEMBERS + 1):
        draw_state(member, has_laws).to_netcdf(folder / f"mem{member}.nc", engine="scipy")
    random = np.random.default_rng(0)
    ends = {"depth": (5, 395), "lat": (-89, 89), "lon": (0, 358)}
    where = {dim: xr.Variable("row", random.uniform(*ends[dim], ROWS)) for dim in ends}
    seen = draw_state(0, has_laws).interp(where)
    seen.map(lambda own: own + random.normal(0, 0.5, ROWS)).to_netcdf(folder / "obs.nc")


def cpu_seconds(folder, flag):
    words = f"assimilate mem*.nc --obs obs.nc --error-std 0.5 -o out/ --overwrite -q {flag}"
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-m", "xr_wenkf", *words.split()], cwd=folder, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


if __name__ == "__main__":
    for has_laws in (False, True):
        with tempfile.TemporaryDirectory() as name:
            write_case(Path(name), has_laws)
            pairs = [[cpu_seconds(name, f) for f in ("--laws", "--no-laws")] for _ in range(3)]
        share = statistics.median(1 - without / with_laws for with_laws, without in pairs)
        print(
            f"{'a floor and a sum' if has_laws else 'no law'}: {share:.0%} of {pairs[-1][0]:.0f} s"
        )
