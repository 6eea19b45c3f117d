"""Give observations on a map projection their longitudes and latitudes."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.projections import (
    Projection,
    find_mapping,
    name_grid_mapping,
    name_mapping_of,
    same_grid_mapping,
)
from xr_wenkf.metadata.roles import role_of
from xr_wenkf.metadata.units import conversion
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.warning import warn

_DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}


def compute_degrees(values: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """The longitude and latitude of values with x, y and a grid mapping; else nothing."""
    coords = Coordinates(values)
    mapping = find_mapping(values)
    names = [coords.find([], [role]) for role in "yx"]
    if mapping is None or None in names:
        return {}
    y, x = (coords.variables[name].to_base_variable() for name in names)
    units = x.attrs.get("units")
    y = y * conversion(y.attrs.get("units"), units, f"the coordinate {names[0]!r}")[0]
    y, x = (coord.astype(float).set_dims(dict(y.sizes) | dict(x.sizes)) for coord in (y, x))
    projection = Projection(mapping, coords.variables[mapping].attrs, units)
    lon_lat = projection.inverse(y.values, x.transpose(*y.dims).values)
    return {
        role: xr.Variable(y.dims, np.where(np.isfinite(angles), angles, np.nan), {"units": degrees})
        for (role, degrees), angles in zip(_DEGREES.items(), lon_lat, strict=True)
    }


def in_degrees_alone(table: xr.Dataset) -> xr.Dataset:
    """A table on a map projection, with longitude and latitude in place of its x and y."""
    mapped = (column for column in table.data_vars.values() if find_mapping(column) is not None)
    if (values := next(mapped, None)) is None or not (degrees := compute_degrees(values)):
        return table
    roles = Coordinates(values).roles
    plain = table.drop_vars([name for name, role in roles.items() if role in ("x", "y")])
    return plain if set(_DEGREES) <= set(roles.values()) else plain.assign_coords(degrees)


def reproject(values: xr.DataArray, coords: Coordinates, field: Field) -> str | None:
    """Replace the x and y in `coords` by degrees, unless they are on the projection of `field`.

    Returns None if x and y stay. Otherwise it returns a phrase for the report, which is empty if
    the observations came with their degrees.
    """
    xy_names = [name for name, role in coords.roles.items() if role in ("x", "y")]
    if len(xy_names) < 2 or not field.grid.axes:
        return None
    mapping = find_mapping(values)
    model_mapping = field.ensemble.dataset.variables.get(name_mapping_of(field))
    has_degrees = set(_DEGREES) <= set(coords.roles.values())
    is_same = (
        model_mapping is not None
        and mapping
        and same_grid_mapping(model_mapping.attrs, values[mapping].attrs)
    )
    if is_same or _are_model_coordinates(
        values, xy_names, field, mapping is None or model_mapping is None
    ):
        return None
    if model_mapping is None and not _has_degrees(field):
        if mapping is not None:
            warn(
                f"{values.name!r} is on the projection {mapping!r}, but {field.name!r} has no "
                "grid_mapping and no longitudes, so their x and y are taken to be the same."
            )
        return None
    if mapping is None and not has_degrees:
        if (lost := name_grid_mapping(values)) and "source" in values.encoding:
            warn(
                f"{values.name!r} lacks its grid_mapping {lost!r}, so its x and y are taken for "
                "the model's. Pass its whole Dataset, or read it with open_observations."
            )
        return None
    degrees = {} if has_degrees else compute_degrees(values)
    for name in xy_names:
        del coords.variables[name], coords.roles[name]
    coords.variables |= degrees
    coords.roles |= {name: role_of(name, coord.attrs) for name, coord in degrees.items()}
    if not degrees:
        return ""
    return f"{', '.join(map(str, xy_names))} to degrees, by the grid_mapping {mapping}"


def _has_degrees(field: Field) -> bool:
    grid = field.grid
    positions = grid.mesh or grid.surface
    return positions.spherical if positions else grid.axes[-1].kind == "longitude"


def _are_model_coordinates(
    values: xr.DataArray, names: list[Hashable], field: Field, is_unstated: bool
) -> bool:
    """Whether x and y were cut from the model's own, where one side states no projection."""
    variables = field.ensemble.dataset.variables
    if not is_unstated or not all(name in variables for name in names):
        return False
    coords = values.coords.variables
    if not all(np.isin(coords[name].values, variables[name].values).all() for name in names):
        return False
    degrees = [n for n, coord in coords.items() if role_of(n, coord.attrs) in _DEGREES]
    if _has_degrees(field) and (degrees or find_mapping(values)):
        shared = (name in variables and coords[name].equals(variables[name]) for name in degrees)
        return bool(degrees) and all(shared)
    return True
