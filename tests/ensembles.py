"""Small synthetic ensembles and observations."""

import numpy as np
import pandas as pd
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


LAT, LON = np.arange(20.0, 32), np.arange(10.0, 24)


def region(mean=20.0, name="t", **attrs):
    """One plane in degrees, whose ensemble mean is exactly `mean`."""
    noise = smooth((6, len(LAT), len(LON)))
    values = mean + 0.3 * (noise - noise.mean(0))
    return xr.Dataset({name: (("member", "lat", "lon"), values, attrs)}, {"lat": LAT, "lon": LON})


def layers(dim, levels, profile, **attrs):
    """Levels whose ensemble mean is exactly `profile`."""
    ensemble = xr.concat([region(value) for value in profile], dim).transpose("member", ...)
    if levels is None:
        return ensemble
    return ensemble.assign_coords({dim: (dim, np.asarray(levels, float), attrs)})


def flat(value, **attrs):
    """A static field of `region`."""
    return ("lat", "lon"), np.full((len(LAT), len(LON)), float(value)), attrs


def rows(**columns):
    """A table in `region`, with units after a double underscore: depth__m."""
    size = max(map(np.size, columns.values()))
    named = {n.replace("__", " (") + ")" * ("__" in n): v for n, v in columns.items()}
    named = {"lat": 25.0, "lon": 15.0} | named
    return pd.DataFrame({name: np.broadcast_to(v, size) for name, v in named.items()})
