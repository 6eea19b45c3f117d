"""Interpolate the model's vertical columns to the observations, and find each one's level."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import xarray as xr

from xr_wenkf.execution.tasks import map_whole
from xr_wenkf.grids.axes import snap
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.grids.regridding import locate_axis, share_cells
from xr_wenkf.grids.true_levels import Levels
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models.base import ALTITUDE, DEPTH, HEIGHT, LEVEL, PRESSURE, SEA_PRESSURE
from xr_wenkf.numerics.arrays import Array, Line
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.observations.locating.coordinates import Coordinates

DRY = -1.0  # the position of an observation in a column that has no levels
# How near a row must be to a single level: a share of the level's value, or else this many metres.
_NEAR, _NEAR_IN_PRESSURE, _NEAR_METRES = 0.1, 0.01, 5.0


def locate_in_columns(
    levels: Levels,
    targets: Array,
    coords: Coordinates,
    field: Field,
    known: dict[Hashable, Array],
    nearest: bool = False,
) -> Data:
    """Each height or pressure as a fractional level; NaN beyond the ends, or `nearest`."""
    values = levels.values
    if values.ndim > 1:
        locate = partial(_in_columns, coords.flat(targets), levels.quantity, nearest)
        return map_columns(values, levels.name, levels.dim, coords, field, known, locate)
    column = values.values.reshape(1, -1)
    if column.size == 1:
        near = _is_near(levels, column.item(), targets) | nearest
        return coords.flat(np.where(near, 0.0, np.nan))
    if not (np.all(np.diff(column) > 0) or np.all(np.diff(column) < 0)):
        raise ValueError(f"The vertical coordinate {levels.name!r} is not monotonic.")
    found = _fraction(column, targets.ravel(), levels.quantity, nearest)
    return coords.flat(found.reshape(targets.shape))


def _is_near(levels: Levels, value: float, targets: Array) -> Array:
    reach = abs(value) * {LEVEL: 1e-6, PRESSURE: _NEAR_IN_PRESSURE}.get(levels.quantity, _NEAR)
    if levels.quantity not in (LEVEL, PRESSURE):
        units = "decibar" if levels.quantity == SEA_PRESSURE else "m"
        reach = max(reach, _NEAR_METRES * conversion(units, levels.units, repr(levels.name))[0])
    if levels.quantity == DEPTH:
        value = abs(value)
    return np.abs(targets - value) <= reach * (1 + 1e-6)


def map_columns(
    values: xr.Variable,
    name: Hashable,
    dim: Hashable | None,
    coords: Coordinates,
    field: Field,
    known: dict[Hashable, Array],
    finish: Callable[[Array], Array],
) -> Data:
    """Interpolate `values` to the observations, and call `finish` on (observation, level).

    A column is NaN where no corner has a value. The result is lazy if `values` are. Their grid may
    be staggered against the field's.
    """
    ensemble, key = field.ensemble, f"{name} (at the observations)"
    values = xr.Variable(values.dims, values.data)
    if name in ensemble.dataset.variables:
        values.encoding = ensemble.dataset.variables[name].encoding
    horizontal = [role for role in field.grid.roles if role != "z"]
    own = Field.of(Ensemble(ensemble.dataset.assign({key: values})), key, horizontal)
    if absent := [d for d in own.extra if d != dim and d not in known and values.sizes[d] > 1]:
        raise ValueError(f"{name!r} has the dimension {absent[0]!r}, which {field.name!r} lacks.")
    positions = [known.get(d, np.zeros(())) for d in own.extra if d != dim]
    corners = None
    for axis in own.axes:
        other = axis and field.grid.axis(axis.role)
        if axis and axis.mesh and field.grid.mesh:
            index = np.nan_to_num(known[field.dims[-1]]).astype(np.intp)
            same = axis.mesh is field.grid.mesh
            positions.append(index if same else axis.mesh.nearest(field.grid.mesh.points[index])[1])
            corners = coords.corners if same else None
        elif not (axis and other):
            positions.append(np.zeros(()))
        elif axis.dim == other.dim:
            positions.append(known[other.dim])
        else:
            place = locate_axis(axis, other, share_cells(own.grid, field.grid))
            positions.append(np.interp(known[other.dim], np.arange(other.size), place))
    planes = own.canonical()
    if dim is not None:
        planes = np.moveaxis(planes[0], own.extra.index(dim), 0)
    lines = [Line(size, False) for size in planes.shape[1:]]
    flat = [np.nan_to_num(coords.flat(at)) for at in positions]
    stencil = Stencil.at(flat, lines)
    if corners:
        before = Stencil.at([0 * flat[0], *flat[:-1]], [Line(1, False), *lines[:-1]])
        stencil = before.then(corners, lines[-1].size)
    return map_whole(partial(_interpolate, stencil, finish), planes, coords.count)


def _interpolate(stencil: Stencil, finish: Callable[[Array], Array], planes: Array) -> Array:
    columns = np.full((len(planes), len(stencil.columns)), np.nan)
    for column, plane in zip(columns, planes, strict=True):
        if (gaps := is_missing(plane)).any():
            wet, found = stencil.wet(~gaps)
            column[found] = wet.apply(np.where(gaps, 0, plane).astype(float)[None])[0, found]
        else:
            column[:] = stencil.apply(plane.astype(float)[None])[0]
    return finish(columns.T)


def _in_columns(targets: Array, quantity: str, nearest: bool, columns: Array) -> Array:
    return np.where(np.isnan(columns).all(1), DRY, _fraction(columns, targets, quantity, nearest))


def _fraction(columns: Array, targets: Array, quantity: str, nearest: bool) -> Array:
    """Find each target's fractional index in its monotonic column; in log for a pressure."""
    columns, targets = columns.astype(float), targets.astype(float)
    if quantity in (DEPTH, ALTITUDE, HEIGHT) and np.nansum(columns) < 0:
        # An ocean that counts upward, or that stores its depths below zero.
        columns, targets, quantity = -columns, targets if quantity == DEPTH else -targets, DEPTH
    if quantity in (DEPTH, SEA_PRESSURE):  # the top cell of an ocean reaches the surface
        top = np.fmin.reduce(columns, axis=1)
        targets = np.where((targets >= 0) & (targets < top), top, targets)
    with np.errstate(all="ignore"):
        if quantity == PRESSURE and not (columns <= 0).any():
            columns, targets = np.log(columns), np.log(targets)
        found = np.full(len(targets), np.nan)
        for level in range(columns.shape[1] - 1):
            part = (targets - columns[:, level]) / (columns[:, level + 1] - columns[:, level])
            found = np.where(np.abs(part - 0.5) <= 0.5 + 1e-5, level + part.clip(0, 1), found)
        if columns.shape[1] == 1:
            found[np.isclose(targets, columns[:, 0], rtol=_NEAR_IN_PRESSURE, atol=0)] = 0
    if nearest:
        ends = np.nan_to_num(np.abs(columns - targets[:, None]), nan=np.inf).argmin(1)
        found = np.where(np.isnan(found) & ~np.isnan(targets), ends, found)
    return snap(found, 1e-7)
