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
    indices: dict[Hashable, Array],
    nearest: bool = False,
) -> Data:
    """Each height or pressure as a fractional level. Beyond the ends: NaN, or the `nearest`."""
    values = levels.values
    if values.ndim > 1:
        locate = partial(_in_columns, coords.flat(targets), levels.quantity, nearest)
        return map_columns(values, levels.name, levels.dim, coords, field, indices, locate)
    column = values.values.reshape(1, -1)
    if column.size == 1:
        near = _is_near(levels, column.item(), targets) | nearest
        return coords.flat(np.where(near, 0.0, np.nan))
    if not (np.all(np.diff(column) > 0) or np.all(np.diff(column) < 0)):
        raise ValueError(f"The vertical coordinate {levels.name!r} is not monotonic.")
    fractions = _fractional_index(column, targets.ravel(), levels.quantity, nearest)
    return coords.flat(fractions.reshape(targets.shape))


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
    indices: dict[Hashable, Array],
    finish: Callable[[Array], Array],
) -> Data:
    """Interpolate `values` to the observations, and call `finish` on (observation, level).

    A column is NaN where no corner has a value. The result is lazy if `values` are. Their grid may
    be staggered against the field's.
    """
    ensemble = field.ensemble
    key = f"{name} (at the observations)"
    values = xr.Variable(values.dims, values.data)
    if name in ensemble.dataset.variables:
        values.encoding = ensemble.dataset.variables[name].encoding
    horizontal = [role for role in field.grid.roles if role != "z"]
    source = Field.of(Ensemble(ensemble.dataset.assign({key: values})), key, horizontal)
    if absent := [d for d in source.extra if d != dim and d not in indices and values.sizes[d] > 1]:
        raise ValueError(f"{name!r} has the dimension {absent[0]!r}, which {field.name!r} lacks.")
    positions = [indices.get(d, np.zeros(())) for d in source.extra if d != dim]
    corners = None
    for axis in source.axes:
        field_axis = field.grid.axis(axis.role) if axis else None
        if axis and axis.mesh and field.grid.mesh:
            index = np.nan_to_num(indices[field.dims[-1]]).astype(np.intp)
            same = axis.mesh is field.grid.mesh
            positions.append(index if same else axis.mesh.nearest(field.grid.mesh.points[index])[1])
            corners = coords.corners if same else None
        elif not (axis and field_axis):
            positions.append(np.zeros(()))
        elif axis.dim == field_axis.dim:
            positions.append(indices[field_axis.dim])
        else:
            place = locate_axis(axis, field_axis, share_cells(source.grid, field.grid))
            positions.append(np.interp(indices[field_axis.dim], np.arange(field_axis.size), place))
    planes = source.canonical()
    if dim is not None:
        planes = np.moveaxis(planes[0], source.extra.index(dim), 0)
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
            wet, has_wet_corner = stencil.wet(~gaps)
            column[has_wet_corner] = wet.apply(np.where(gaps, 0, plane).astype(float)[None])[
                0, has_wet_corner
            ]
        else:
            column[:] = stencil.apply(plane.astype(float)[None])[0]
    return finish(columns.T)


def _in_columns(targets: Array, quantity: str, nearest: bool, columns: Array) -> Array:
    return np.where(
        np.isnan(columns).all(1), DRY, _fractional_index(columns, targets, quantity, nearest)
    )


def _fractional_index(columns: Array, targets: Array, quantity: str, nearest: bool) -> Array:
    """Find each target's fractional index in its monotonic column; in log for a pressure."""
    columns, targets = columns.astype(float), targets.astype(float)
    if quantity in (DEPTH, ALTITUDE, HEIGHT) and np.nansum(columns) < 0:
        # An ocean that counts upward, or that stores its depths below zero.
        columns = -columns
        if quantity != DEPTH:
            targets = -targets
        quantity = DEPTH
    if quantity in (DEPTH, SEA_PRESSURE):  # the top cell of an ocean reaches the surface
        top = np.fmin.reduce(columns, axis=1)
        targets = np.where((targets >= 0) & (targets < top), top, targets)
    with np.errstate(all="ignore"):
        if quantity == PRESSURE and not (columns <= 0).any():
            columns, targets = np.log(columns), np.log(targets)
        index = np.full(len(targets), np.nan)
        for level in range(columns.shape[1] - 1):
            fraction = (targets - columns[:, level]) / (columns[:, level + 1] - columns[:, level])
            index = np.where(
                np.abs(fraction - 0.5) <= 0.5 + 1e-5, level + fraction.clip(0, 1), index
            )
        if columns.shape[1] == 1:
            index[np.isclose(targets, columns[:, 0], rtol=_NEAR_IN_PRESSURE, atol=0)] = 0
    if nearest:
        ends = np.nan_to_num(np.abs(columns - targets[:, None]), nan=np.inf).argmin(1)
        index = np.where(np.isnan(index) & ~np.isnan(targets), ends, index)
    return snap(index, 1e-7)
