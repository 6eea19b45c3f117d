"""Small synthetic ensembles and observations."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xr_wenkf  # noqa: F401


def smooth(shape, axes=2, width=2.0, seed=0):
    """Random fields of unit variance, correlated along the last `axes`."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    widths = [0] * (len(shape) - axes) + [width] * axes
    fields = gaussian_filter(noise, widths, mode="wrap")
    return fields / fields.std()


def line(size=32, members=8, seed=0, periodic=False):
    """Two related variables on one axis."""
    u = smooth((members, size), 1, seed=seed)
    v = 0.5 * u + 0.3 * smooth((members, size), 1, seed=seed + 100)
    dims = ("member", "x")
    ensemble = xr.Dataset({"u": (dims, u), "v": (dims, v)}, {"x": np.arange(size, dtype=float)})
    return ensemble.wenkf.label(periodic="x") if periodic else ensemble


def plane(ny=17, nx=23, members=8, seed=0):
    u = smooth((members, ny, nx), seed=seed)
    v = 0.5 * u + 0.3 * smooth(u.shape, seed=seed + 100)
    dims = ("member", "y", "x")
    coords = {"y": np.arange(ny, dtype=float), "x": np.arange(nx, dtype=float)}
    return xr.Dataset({"u": (dims, u), "v": (dims, v)}, coords)


def globe(nlat=19, nlon=36, members=8, seed=0):
    """A global field with single-valued poles."""
    t = 280 + smooth((members, nlat, nlon), seed=seed)
    t[:, [0, -1]] = t[:, [0, -1], :1]
    coords = {"lat": np.linspace(-90, 90, nlat), "lon": np.arange(nlon) * 360 / nlon}
    return xr.Dataset({"t": (("member", "lat", "lon"), t, {"units": "K"})}, coords)


def volume(levels=(1000.0, 850.0, 500.0), ny=12, nx=14, members=8):
    t = smooth((members, len(levels), ny, nx), 3, 1.5)
    coords = {"y": np.arange(ny, dtype=float), "x": np.arange(nx, dtype=float)}
    coords["level"] = "level", list(levels), {"units": "hPa"}
    return xr.Dataset({"t": (("member", "level", "y", "x"), t)}, coords)


def staggered(size=24, members=10, seed=0):
    """A height at cell centres, and a velocity on the faces that follows it."""
    fine = smooth((members, size, 2 * size + 1), width=4, seed=seed)
    coords = {
        "y": np.arange(size) + 0.5,
        "x": np.arange(size) + 0.5,
        "x_face": np.arange(size + 1.0),
    }
    variables = {
        "h": (("member", "y", "x"), fine[..., 1::2]),
        "u": (("member", "y", "x_face"), 2 * fine[..., ::2]),
    }
    return xr.Dataset(variables, coords)


def points(name, values, units=None, **positions):
    values = np.atleast_1d(np.asarray(values, float))
    coords = {key: ("obs", np.broadcast_to(at, values.shape)) for key, at in positions.items()}
    return xr.DataArray(values, coords, "obs", name, {"units": units} if units else {})


def scattered(ensemble, name, count, seed=1):
    """Values near the ensemble's, at random places on its 1-D coordinates."""
    random, field = np.random.default_rng(seed), ensemble[name]
    where = {d: random.uniform(field[d].min(), field[d].max(), count) for d in field.dims[1:]}
    return points(name, float(field.mean()) + random.standard_normal(count), **where)


def gridded(ensemble, name, seed=1):
    """A field like a member, but none of them."""
    like = ensemble[name].isel(member=0, drop=True)
    return like.copy(
        data=float(like.mean()) + smooth(like.shape, min(like.ndim, 2), seed=seed + 50)
    )


def increment(forecast, analysis):
    return (analysis - forecast).mean("member", skipna=False)
