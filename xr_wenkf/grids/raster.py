"""The regular grid that stands in for a mesh, where a method needs rows and columns."""

import math

import numpy as np
import xarray as xr

from xr_wenkf.grids.curvilinear import EARTH_RADIUS_KM, degrees_of
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.pairs import surface_of, weights_at
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.geometry.transfer import DEFAULT_REGULARIZATION, Factor, Transfer

_MOST_CELLS = 4  # for each point of a mesh that fills little of its box


def raster_of(field: Field) -> Field:
    """An empty field on a regular grid that spans the mesh of `field`, and is as fine."""
    mesh = field.grid.mesh
    assert mesh is not None
    (x, y), step, is_ring = mesh.points.T[:2], mesh.step, False
    names, attrs = ("y", "x"), {"units": units} if (units := field.grid.axes[0].units) else {}
    if mesh.spherical:
        (x, y), step = degrees_of(mesh.points), math.degrees(step / EARTH_RADIUS_KM)
        names, attrs = ("latitude", "longitude"), {"units": "degrees"}
        ring = np.sort(x)
        gaps = np.diff(ring, append=ring[0] + 360)
        west, is_ring = ring[(gaps.argmax() + 1) % len(ring)], gaps.max() < 3 * step
        x = (x - west) % 360 + west
    nearest = np.clip(0, y.min(), y.max())
    stretch = 1 / max(math.cos(math.radians(nearest)), 0.05) if mesh.spherical else 1
    cells = np.ptp(x) * np.ptp(y) / (stretch * step**2)
    step *= math.sqrt(max(cells / (_MOST_CELLS * len(x)), 1))
    along = _spanning(y, step), _spanning(x, stretch * step)
    if is_ring:
        count = 16 * math.ceil(360 / (16 * stretch * step))
        along = along[0], np.arange(count) * 360 / count
    coords = {name: (name, values, attrs) for name, values in zip(names, along, strict=True)}
    empty = np.broadcast_to(np.float32(0), [len(values) for values in along])
    return Field.of(Geometry(xr.Dataset({"raster": (names, empty)}, coords)), "raster")


def _spanning(values: Array, step: float) -> Array:
    """The middles of equal cells from the least value to the greatest."""
    count = max(math.ceil(np.ptp(values) / step), 2)
    return values.min() + (np.arange(count) + 0.5) * np.ptp(values) / count


def onto_raster(field: Field, raster: Field) -> Transfer:
    """P from a mesh to a raster. Its pseudoinverse reaches every point of the mesh."""
    own, cells = surface_of(field.grid), surface_of(raster.grid)
    assert own is not None and cells is not None
    matrix = weights_at(field.grid, cells).matrix(own.x.size)
    pairs = zip(raster.grid.axes, (own.y[0], own.x[0]), strict=True)
    places = np.array([np.nan_to_num(axis.locate(at, 1e9)) / axis.size for axis, at in pairs])
    every, shape = np.ones(own.x.size, bool), cells.x.shape[1:]
    return Transfer([Factor(matrix, field.lines, shape, every, DEFAULT_REGULARIZATION, places)])
