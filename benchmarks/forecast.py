"""A simulated global forecast in member files, with simulated observations at all levels."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

NAMES, LEVELS, ERROR = ("u", "v", "t", "q"), 40, 0.5
WIDTHS = 2.5, 3, 3  # of the Gaussian that smooths the noise: in levels and in grid steps


def coordinates(rows):
    axes = {
        "level": (np.linspace(1000, 25, LEVELS), {"units": "hPa", "positive": "down"}),
        "latitude": ((np.arange(rows) + 0.5) * 180 / rows - 90, {"units": "degrees_north"}),
        "longitude": (np.arange(2 * rows) * 180 / rows, {"units": "degrees_east"}),
    }
    return {name: (name, *axis) for name, axis in axes.items()}


def state(rows, number):
    """Four related fields of about unit variance. Number 0 is the truth."""
    random, coords = np.random.default_rng([rows, number]), coordinates(rows)

    def field():
        noise = random.standard_normal((LEVELS + 10, rows + 12, 2 * rows), "f4")
        smooth = gaussian_filter(noise, WIDTHS, mode="wrap", truncate=3)[5:-5, 6:-6]
        return smooth / smooth.std()

    stream, rest = field(), field()
    u, v = -np.gradient(stream, axis=1), np.roll(stream, -1, 2) - np.roll(stream, 1, 2)
    fields = u / u.std(), v / v.std(), 0.8 * stream + 0.6 * rest, rest
    return xr.Dataset({n: (list(coords), f) for n, f in zip(NAMES, fields, strict=True)}, coords)


def observations(truth, count):
    """Each variable at a quarter of `count` places, evenly over the sphere and the levels."""
    random, sets = np.random.default_rng(1), []
    edge = np.sin(np.radians(float(truth.latitude[-1])))
    for name in NAMES:
        where = {
            "level": random.uniform(25, 1000, count // 4),
            "latitude": np.degrees(np.arcsin(random.uniform(-edge, edge, count // 4))),
            "longitude": random.uniform(0, float(truth.longitude[-1]), count // 4),
        }
        seen = truth[name].interp(
            {d: xr.Variable("obs", v, truth[d].attrs) for d, v in where.items()}
        )
        sets.append(seen.copy(data=seen.values + random.normal(0, ERROR, seen.shape)))
    return sets


def write(folder: Path, rows, count, members=30):
    """member_NN.nc, truth.nc, and obs_NAME.nc for each variable."""
    folder.mkdir(parents=True, exist_ok=True)
    truth = state(rows, 0)
    truth.to_netcdf(folder / "truth.nc")
    for seen in observations(truth, count):
        seen.to_netcdf(folder / f"obs_{seen.name}.nc")
    for number in range(1, members + 1):
        state(rows, number).to_netcdf(folder / f"member_{number:02}.nc")
