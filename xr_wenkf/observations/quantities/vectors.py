"""Rotate winds and currents from a grid's x and y to east and north, as they are observed."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.grids.curvilinear import wrap_degrees
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.projections import Projection
from xr_wenkf.grids.regridding import locate_axis, share_cells
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.warning import warn

Pair = tuple[Hashable, Hashable]  # the components along x and y, or east and north
_ANGLES = ("angle", "ANGLE")  # of the grid's x from east, in radians
_SINES = {"SINALPHA": "COSALPHA"}


def rotate(pair: Pair, number: int, is_stated: bool, state: xr.Dataset) -> xr.DataArray:
    """The eastward (0) or northward (1) component, on the grid points of `pair[number]`.

    `is_stated` means that the pair is known to lie along the grid, and is not only named so.
    """
    component, across = _read_pair(pair, number, state)
    if is_stated and component.grid.mesh and component.grid.mesh.spherical:
        warn(
            f"{pair} lie along the axes of a mesh, and are taken to point east and north. If the "
            "mesh is rotated, pass an operator that turns them."
        )
    angle = grid_angle(component)
    return _label_like(
        component, component.variable * np.cos(angle) + across * (np.sin(angle) * (2 * number - 1))
    )


def compute_speed(pair: Pair, state: xr.Dataset) -> xr.DataArray:
    """The length of a vector, on the grid points of its first component."""
    component, across = _read_pair(pair, 0, state)
    return _label_like(component, (component.variable**2 + across**2) ** 0.5)


def _read_pair(pair: Pair, number: int, state: xr.Dataset) -> tuple[Field, xr.Variable]:
    """One component, and the values of the other on its points."""
    ensemble = Ensemble(state)
    component, other = (Field.of(ensemble, name) for name in (pair[number], pair[1 - number]))
    if lie_on_sides(component, other):
        raise ValueError(
            f"{pair} lie on the sides of cells, and cannot be turned. Pass an operator."
        )
    return component, _interpolate_onto(other.variable.fillna(0), other, component)


def lie_on_sides(one: Field, other: Field) -> bool:
    """Whether two components lie on different sides of the cells of a mesh or a cube."""
    return bool(one.grid.mesh) and one.lines != other.lines


def _label_like(field: Field, values: xr.Variable) -> xr.DataArray:
    """Computed values with the units and on the grid points of a field."""
    array = field.ensemble.dataset[field.name]
    attrs = {key: value for key, value in array.attrs.items() if key in ("units", "grid_mapping")}
    if field.grid.surface:
        attrs["coordinates"] = " ".join(map(str, field.grid.surface.names))
    data = values.transpose(*array.dims).data.astype(array.dtype)
    return xr.DataArray(data, array.coords, array.dims, attrs=attrs)


def grid_angle(field: Field) -> xr.Variable:
    """The angle from east to the grid's x, counterclockwise: the file's own, if it has one."""
    if field.grid.mesh:  # whose winds point east and north
        return xr.Variable((), 0.0)
    ensemble = field.ensemble
    variables = ensemble.dataset.variables
    for name in (*_ANGLES, *_SINES):
        if name in variables and _SINES.get(name, name) in variables and ensemble.grid(name):
            angle: Any = ensemble.single(name).to_base_variable()
            if name in _SINES:
                angle = np.arctan2(angle, ensemble.single(_SINES[name]))
            elif str(variables[name].attrs.get("units")).startswith("deg"):
                angle = angle * (np.pi / 180)
            source = Field.of(ensemble, name)
            sine: Any = _interpolate_onto(np.sin(angle), source, field)
            cosine: Any = _interpolate_onto(np.cos(angle), source, field)
            return np.arctan2(sine, cosine)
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


def _interpolate_onto(values: xr.Variable, source: Field, target: Field) -> xr.Variable:
    """Values on the grid of `source`, interpolated along each axis to a staggered one."""
    for old, new in zip(source.grid.axes[-2:], target.grid.axes[-2:], strict=True):
        if old.dim != new.dim:
            by_index = share_cells(source.grid, target.grid) and old.size != new.size
            place = np.nan_to_num(locate_axis(old, new, by_index, margin=1))[new.restore]
            below = place.astype(int)
            fraction = xr.Variable(new.dim, place % 1)
            first, second = (
                values.isel({old.dim: xr.Variable(new.dim, old.order[index % old.size])})
                for index in (below, below + (place % 1 > 0))
            )
            values = first + fraction * (second - first)
    for dim, steps in _find_offsets(source, target).items():
        index = np.arange(values.sizes[dim])
        values = (values + values.isel({dim: (index + steps).clip(0, index[-1])})) / 2
    for dim, other in zip(source.extra, target.extra, strict=False):
        if dim != other and dim in values.dims and source.variable.ndim == target.variable.ndim:
            values = xr.Variable([other if d == dim else d for d in values.dims], values.data)
    return values


def _find_offsets(source: Field, target: Field) -> dict[Hashable, int]:
    """Where staggered grids share their dimensions, as NEMO's do: which way the target lies.

    Gives 1 or -1 for each stored dimension along which it is half a cell from the source.
    """
    old, new = source.grid.surface, target.grid.surface
    if not (old and new) or old.names == new.names or source.grid.plane != target.grid.plane:
        return {}
    middle = np.array(new.x.shape[1:]) // 2
    east, north = (values[0, middle[0], middle[1]].reshape(1) for values in (new.x, new.y))
    apart = np.ravel(old.locate(east, north, False, 0)) - middle
    signs = (int(axis.order[-1] > axis.order[0]) * 2 - 1 for axis in source.grid.axes[-2:])
    offsets = zip(source.grid.plane, apart, signs, strict=True)
    return {
        dim: int(np.sign(offset)) * sign
        for dim, offset, sign in offsets
        if 0.25 < abs(offset) < 0.75
    }
