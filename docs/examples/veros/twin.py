"""Simulate observations of the true ocean, and score members against it. It writes no restart."""

import sys

import h5py
import numpy as np
import pandas as pd
import xarray as xr

PROFILES, ERRORS = 120, {"temp": 0.1, "salt": 0.01}


def read(restart, name):
    """The present time level of a variable, as (x, y, z) without halos, with NaN on land."""
    with h5py.File(restart) as file:
        core = file["core"]
        inner = np.s_[2:-2, 2:-2, :, core["tau"][()]]
        return np.where(core["salt"][inner] > 0, core[name][inner], np.nan)


def observe(truth, grid_file, seed):
    """Print simulated profiles at random columns, as CSV."""
    grid, random = xr.load_dataset(grid_file, decode_times=False), np.random.default_rng(int(seed))
    columns = random.permutation(np.argwhere(np.isfinite(read(truth, "temp")[..., -1])))
    x, y, z = *columns[:PROFILES].T[..., None], np.arange(grid.sizes["zt"])
    table = {"lon": grid.xt.values[x], "lat": grid.yt.values[y], "depth": -grid.zt.values[z]}
    for name, error in ERRORS.items():
        table[name] = random.normal(read(truth, name)[x, y, z], error)
        table[f"{name}_error"] = error
    rows = map(np.ravel, np.broadcast_arrays(*table.values()))
    pd.DataFrame(dict(zip(table, rows, strict=True))).to_csv(sys.stdout, index=False)


def score(truth, *members):
    """Print the RMSE of the members' mean temperature, in K."""
    mean = np.mean([read(member, "temp") for member in members], axis=0)
    print(f"{np.sqrt(np.nanmean((mean - read(truth, 'temp')) ** 2)):.4f}")


if __name__ == "__main__":
    {"observe": observe, "score": score}[sys.argv[1]](*sys.argv[2:])
