"""Simulated forecasts whose true errors are known, and are not what the members say."""

from functools import cache

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xr_wenkf  # noqa: F401
from tests.ensembles import points, smooth

SIZE = 40
AXIS = np.arange(SIZE, dtype=float)


@cache
def _root(length):
    cells = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)
    return np.linalg.cholesky(np.exp(-cdist(cells, cells) / length))


def twin(members=20, inflation=1.0, static=0.0, length=6.0, seed=0):
    """A forecast of `t` with a spread of 1, and a truth that is `inflation` spreads from its mean.

    The truth also has an error of the size `static`, whose correlation is exp(-distance / length).
    """
    fields = smooth((members + 1, SIZE, SIZE), seed=seed)
    missed = _root(length) @ np.random.default_rng(seed + 1000).standard_normal(SIZE**2)
    truth = inflation * fields[0] + static * missed.reshape(SIZE, SIZE)
    coords = {"y": AXIS, "x": AXIS}
    forecast = xr.Dataset({"t": (("member", "y", "x"), 280 + fields[1:])}, coords)
    return forecast, xr.DataArray(280 + truth, coords, name="t")


def observe(truth, count=400, error=0.3, seed=0):
    """The truth and a Gaussian error, at distinct cells that have a value."""
    random = np.random.default_rng(seed + 2000)
    chosen = random.choice(np.flatnonzero(truth.notnull()), count, replace=False)
    at = dict(zip(truth.dims, np.unravel_index(chosen, truth.shape), strict=True))
    seen = truth.isel({dim: xr.Variable("obs", index) for dim, index in at.items()})
    where = {name: column.values for name, column in seen.coords.items() if column.ndim}
    return points(truth.name, seen + error * random.standard_normal(count), **where)


def rmse(ensemble, truth):
    field = ensemble[truth.name]
    mean = field.mean("member") if "member" in field.dims else field
    return float(np.sqrt(((mean - truth) ** 2).mean()))


def fitted(forecast, observations, error_std=None):
    return forecast.wenkf.estimate_method(observations, error_std=error_std).calibration
