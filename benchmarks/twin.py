"""Twin experiments: a truth, simulated observations of it, and scores against it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xr_wenkf  # noqa: F401


@dataclass
class Twin:
    """Fields are (member, y, x), and the first variable is the observed one."""

    forecast: xr.Dataset
    truth: xr.Dataset
    observations: xr.DataArray
    predicted: np.ndarray  # (member, observation)
    error_std: float

    def analyse(self, method):
        return self.forecast.wenkf.assimilate(
            self.observations, error_std=self.error_std, method=method, seed=0
        )

    def scores(self, analysis):
        """The mean squared error and the CRPS of each variable, weighted by area."""
        rows = []
        for name, true in self.truth.items():
            misses = analysis[name].astype(float) - true
            ranks = 2 * np.arange(len(misses)) + 1 - len(misses)
            width = np.tensordot(ranks, np.sort(misses.values, axis=0), 1) / len(misses) ** 2
            maps = misses.mean("member") ** 2, abs(misses).mean("member") - width
            area = (
                np.cos(np.radians(true.latitude)) if "latitude" in true.dims else xr.ones_like(true)
            )
            rows.append([float(values.weighted(area).mean()) for values in maps])
        return np.array(rows)


def observed(members, count, error_std, random):
    """Member 0 is the truth, seen at `count` random places, or everywhere if that is None."""
    field = members[next(iter(members))]
    if count is not None:
        where = {
            d: ("obs", random.uniform(field[d].min(), field[d].max(), count), field[d].attrs)
            for d in field.dims[1:]
        }
        field = field.interp({d: xr.Variable(*v) for d, v in where.items()}).dropna("obs")
    data = field[0].copy(data=field[0].values + random.normal(0, error_std, field[0].shape))
    predicted = field[1:].values.reshape(len(field) - 1, -1)
    return Twin(
        members.isel(member=slice(1, None)), members.isel(member=0), data, predicted, error_std
    )


def gaussian_twin(size, count, members=20, seed=0):
    """Fields of unit variance and correlation exp(-r^2 / 72), observed with an error of 0.5."""
    random, width = np.random.default_rng(seed), 6 / np.sqrt(2)
    fields = np.empty((members + 1, size, size), "f4")
    for field in fields:
        noise = gaussian_filter(random.standard_normal((size + 40, size + 40), "f4"), width)
        field[:] = 2 * np.sqrt(np.pi) * width * noise[20:-20, 20:-20]
    axis = np.arange(size, dtype=float)
    return observed(
        xr.Dataset({"u": (("member", "y", "x"), fields)}, {"y": axis, "x": axis}),
        count,
        0.5,
        random,
    )
