"""Rotate winds and currents from a grid's x and y to east and north, to meet observations."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.grids.curvilinear import wrap_degrees
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.projections import Projection
from xr_wenkf.grids.regridding import locate_axis, share_cells
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.models.base import Derived
from xr_wenkf.models.library import common, description_of

_ALONG_GRID = {
    "x_wind": "y_wind",
    "grid_eastward_wind": "grid_northward_wind",
    "sea_water_x_velocity": "sea_water_y_velocity",
}
_ANGLES = ("angle", "ANGLE")  # of the grid's x from east, in radians
_SINES = {"SINALPHA": "COSALPHA"}


def grid_vectors(dataset: xr.Dataset) -> list[tuple[Hashable, Hashable]]:
    """The pairs of variables that are, or may well be, components along x and y."""
    standard = {name: str(v.attrs.get("standard_name")) for name, v in dataset.data_vars.items()}
    pairs: list[tuple[Hashable, Hashable]] = []
    for x, y in _ALONG_GRID.items():
        both = ([name for name in standard if standard[name] == kind] for kind in (x, y))
        pairs += zip(*both, strict=False)
    for pair in (pair for model in (description_of(dataset), *common()) for pair in model.vectors):
        if set(pair) <= set(standard) and not standard[pair[0]].startswith("eastward"):
            pairs.append(pair)
    return list(dict.fromkeys(pairs))


def earth_relative(dataset: xr.Dataset) -> Iterator[Derived]:
    """The eastward and northward fields that can be derived from each pair of components."""
    pairs = sorted(grid_vectors(dataset), key=lambda pair: -dataset.variables[pair[0]].ndim)
    for pair in pairs:
        kinds = ["wind_10m"] * (pair[0] == "U10") + ["wind", "sea_water_velocity"]
        for kind in kinds:
            for number, way in enumerate(("eastward", "northward")):
                compute = partial(_rotate, pair, number)
                yield Derived(f"{way}_{kind}", compute, str(pair[number]))


def _rotate(pair: tuple[Hashable, Hashable], number: int, state: xr.Dataset) -> xr.DataArray:
    """The eastward (0) or northward (1) component, on the grid points of `pair[number]`."""
    ensemble = Ensemble(state)
    own, other = (Field.of(ensemble, name) for name in (pair[number], pair[1 - number]))
    angle, array = grid_angle(own), state[own.name]
    if own.grid.mesh and own.lines != other.lines:
        raise ValueError(
            f"{pair} lie on the sides of cells, and cannot be turned. Pass an operator."
        )
    across = _onto(other.variable.fillna(0), other, own) * (np.sin(angle) * (2 * number - 1))
    turned = (own.variable * np.cos(angle) + across).transpose(*array.dims)
    units = {key: value for key, value in array.attrs.items() if key in ("units", "grid_mapping")}
    return xr.DataArray(turned.data.astype(array.dtype), array.coords, array.dims, attrs=units)


def grid_angle(field: Field) -> xr.Variable:
    """The angle from east to the grid's x, counterclockwise: the file's own, if it has one."""
    if field.grid.mesh:  # whose winds point east and north
        return xr.Variable((), 0.0)
    ensemble = field.ensemble
    variables = ensemble.dataset.variables
    for name in (*_ANGLES, *_SINES):
        if name in variables and _SINES.get(name, name) in variables and ensemble.grid(name):
            angle: Any = ensemble.single(name).to_base_variable()
            functions: tuple[Any, ...] = np.sin, np.cos
            if name in _SINES:
                angle = np.arctan2(angle, ensemble.single(_SINES[name]))
            elif str(variables[name].attrs.get("units")).startswith("deg"):
                angle = angle * (np.pi / 180)
            parts: list[Any] = [_onto(f(angle), Field.of(ensemble, name), field) for f in functions]
            return np.arctan2(*parts)
    if (degrees := _degrees(field)) is None:
        return xr.Variable((), 0.0)
    y, x = field.grid.axes[-2:]
    east, north = degrees
    middle = np.radians(north[:, 1:] + north[:, :-1]) / 2
    step = wrap_degrees(np.diff(east, axis=1)) * np.cos(middle)
    step = np.pad(step + 1j * np.diff(north, axis=1), ((0, 0), (1, 1)))
    angle = np.angle(x.sign * (step[:, 1:] + step[:, :-1]))
    return xr.Variable((y.dim, x.dim), angle[np.ix_(y.restore, x.restore)])


def _degrees(field: Field) -> tuple[Array, Array] | None:
    """The longitudes and latitudes of a grid that may be turned."""
    if (surface := field.grid.surface) and surface.spherical:
        return surface.x[0], surface.y[0]
    if field.grid.axes[-1].kind == "plain" and (projection := Projection.of(field)):
        along = (axis.sign * axis.values for axis in field.grid.axes[-2:])
        return projection.inverse(*np.meshgrid(*along, indexing="ij"))
    return None


def _onto(values: xr.Variable, source: Field, target: Field) -> xr.Variable:
    """Values on the grid of `source`, interpolated along each axis to a staggered one."""
    for old, new in zip(source.grid.axes[-2:], target.grid.axes[-2:], strict=True):
        if old.dim != new.dim:
            by_index = share_cells(source.grid, target.grid) and old.size != new.size
            place = np.nan_to_num(locate_axis(old, new, by_index, margin=1))[new.restore]
            below, part = place.astype(int), xr.Variable(new.dim, place % 1)
            first, second = (
                values.isel({old.dim: xr.Variable(new.dim, old.order[index % old.size])})
                for index in (below, below + (place % 1 > 0))
            )
            values = first + part * (second - first)
    for dim, other in zip(source.extra, target.extra, strict=False):
        if dim != other and dim in values.dims and source.variable.ndim == target.variable.ndim:
            values = xr.Variable([other if d == dim else d for d in values.dims], values.data)
    return values
