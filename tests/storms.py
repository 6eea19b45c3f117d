"""Simulated features that the members have in the wrong place, and a measure of their place."""

import numpy as np
import xarray as xr

from tests.ensembles import smooth

SIZE, MEMBERS = 64, 12


def bump(y, x, shape=(SIZE, SIZE), widths=(4.0, 4.0), angle=0.0, periodic=False):
    """A Gaussian of height 1 about (y, x), whose axes are turned by `angle`."""
    down, right = np.indices(shape) - np.reshape([y, x], (2, 1, 1))
    if periodic:
        right = (right + shape[1] / 2) % shape[1] - shape[1] / 2
    turned = (right + 1j * down) * np.exp(-1j * angle)
    return np.exp(-0.5 * ((turned.imag / widths[0]) ** 2 + (turned.real / widths[1]) ** 2))


def scatter_centres(centre=(32, 32), spread=3.0, seed=0, members=MEMBERS):
    offsets = np.random.default_rng(seed).standard_normal((members, 2))
    return centre + spread * (offsets - offsets.mean(0))


def as_ensemble(planes, noise=0.01, seed=0):
    values = np.array(planes) + noise * smooth(np.shape(planes), width=5, seed=seed)
    coords = {"y": np.arange(values.shape[1] * 1.0), "x": np.arange(values.shape[2] * 1.0)}
    return xr.Dataset({"h": (("member", "y", "x"), values)}, coords)


def bumps(centre=(32, 32), spread=3.0, seed=0, noise=0.01, **shape):
    return as_ensemble(
        [bump(*c, **shape) for c in scatter_centres(centre, spread, seed)], noise, seed
    )


def observe(like, values, count=400, error=0.02, seed=0):
    """Simulated observations of `values`, a member like those of `like`, at some cells or all."""
    random = np.random.default_rng(seed)
    truth = like.isel(member=0, drop=True).copy(data=values)
    if count:
        truth = truth.isel(
            {d: ("obs", random.integers(n, size=count)) for d, n in truth.sizes.items()}
        )
    return truth + random.normal(0, error, truth.shape)


def find_centres(values):
    """The centroid (..., 2) of the top half of each plane, in cells."""
    values = np.nan_to_num(np.asarray(values))
    top = (values - values.max((-2, -1), keepdims=True) / 2).clip(0)
    moments = [(top * index).sum((-2, -1)) for index in np.indices(values.shape[-2:])]
    return np.stack(moments, -1) / top.sum((-2, -1))[..., None]
