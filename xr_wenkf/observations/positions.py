"""Separate a table's position, time and label columns from its observed values."""

from collections import Counter
from collections.abc import Collection, Hashable

import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.metadata.dates import find_misreading, looks_like_dates
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.roles import VERTICAL, role_of, role_of_name
from xr_wenkf.models.base import LEVEL
from xr_wenkf.models.names import quantity_of
from xr_wenkf.observations.error_columns import is_error
from xr_wenkf.observations.quality import is_flag
from xr_wenkf.observations.quantities.offers import fields_of
from xr_wenkf.observations.sets import SET_ASIDE

_LABELS = ("station", "station_id", "station_name", "id", "name", "site", "platform")


def align_positions(table: xr.Dataset) -> xr.Dataset:
    """Move positions and their flags from dimensions of their own to that of the times.

    OceanSITES and Copernicus files have LATITUDE(LATITUDE) beside TIME, with one entry for each
    time or one for all. A dimension that an observed variable has is a grid's, and stays.
    """
    roles = {name: role_of(name, column.attrs) for name, column in table.variables.items()}
    is_place = {name: role in ("longitude", "latitude") for name, role in roles.items()}
    if not any(is_place[name] and column.ndim == 1 for name, column in table.variables.items()):
        return table
    observed_dims = {
        dim
        for name, column in table.data_vars.variables.items()
        if not (roles[name] or is_flag(name, column.attrs))
        for dim in column.dims
    }
    columns_1d = {name: column for name, column in table.variables.items() if column.ndim == 1}
    time_dims = Counter(
        column.dims[0]
        for name, column in columns_1d.items()
        if roles[name] == "time" and column.dims[0] in observed_dims
    )
    if not time_dims:
        return table
    time_dim = time_dims.most_common(1)[0][0]
    moved = {}
    for name, column in columns_1d.items():
        if column.dims[0] not in observed_dims and (is_place[name] or is_flag(name, column.attrs)):
            if column.size == 1:
                moved[name] = xr.Variable((), column.values[0], column.attrs)
            elif column.size == table.sizes[time_dim]:
                moved[name] = xr.Variable(time_dim, column.data, column.attrs)
    return table.drop_vars(list(moved)).assign_coords(moved) if moved else table


def with_true_times(table: xr.Dataset) -> xr.Dataset:
    """Correct the times whose origin xarray has misread, while their encoding still shows it."""
    for name, time in table.variables.items():
        if (
            time.dtype.kind == "M"
            and role_of(name, time.attrs)
            and (shift := find_misreading(time))
        ):
            table = table.assign({name: (time.dims, time.values + shift, time.attrs)})
    return table


def with_positions(
    table: xr.Dataset, model: xr.Dataset | None = None, observed: Collection[Hashable] = ()
) -> xr.Dataset:
    """Make a table's position, time and label columns into coordinates.

    A height, a pressure or an `eta` may be a position or an observed value. Unless CF marks it as
    an axis, only the `model`, or the names of what is `observed`, can settle that.
    """
    roles = {name: role_of(name, v.attrs) for name, v in table.variables.items()}
    fields = {}
    if model is not None:
        fields = {name: model[name] for name in fields_of(model) if name in table.data_vars}
    if model is not None and (member := member_dimension(model)):  # a bathymetry is not observed
        fields = {
            name: field
            for name, field in fields.items()
            if member in field.dims or roles[name] not in VERTICAL
        }
    names = []
    for name, variable in table.data_vars.variables.items():
        role, attrs = roles[name], variable.attrs
        if name in observed or SET_ASIDE in attrs:
            is_position = False
        elif role not in VERTICAL:
            locates_rows = role not in (None, "member") or str(name).lower() in _LABELS
            may_be_observed = model is None and name == "eta"
            locates_rows = (locates_rows or looks_like_dates(variable)) and not may_be_observed
            is_position = "cf_role" in attrs or (locates_rows and name not in fields)
            is_position |= role in ("longitude", "latitude")
            is_position |= model is not None and (name in model.dims or name in model.coords)
        elif name not in fields:
            # `positive` is also the sign of a flux or of the sea surface.
            named = role_of_name(name) in VERTICAL or "axis" in attrs
            stated = "axis" in attrs or (named and "positive" in attrs)
            measured = named or quantity_of(name, attrs) != LEVEL
            is_surface = _is_sea_surface_height(attrs)
            is_position = stated or (model is not None and measured and not is_surface)
        else:
            is_only_vertical = sum(role in VERTICAL for role in roles.values()) == 1
            field_has_levels = any(role_of_name(dim) in VERTICAL for dim in fields[name].dims)
            others = (n for n, v in table.data_vars.items() if not roles[n] and v.dtype.kind == "f")
            has_other_values = len(fields) > 1 or any(not is_error(other, {}) for other in others)
            is_position = (
                is_only_vertical
                and field_has_levels
                and has_other_values
                and role_of_name(name) in VERTICAL
            )
        if is_position:
            names.append(name)
    return table.set_coords(names)


def names_a_site(name: Hashable, attrs: Attrs) -> bool:
    """Whether a column tells which station, platform or profile an observation comes from."""
    return str(name).lower() in _LABELS or attrs.get("cf_role") in ("timeseries_id", "profile_id")


def _is_sea_surface_height(attrs: Attrs) -> bool:
    standard = str(attrs.get("standard_name"))
    return standard.startswith("sea_surface") and "height" in standard
