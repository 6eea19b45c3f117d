"""Find the observations of a NetCDF-4 or HDF5 file that keeps its variables in groups."""

import re
from collections.abc import Hashable
from pathlib import Path

import xarray as xr

from xr_wenkf.grids.projections import is_grid_mapping
from xr_wenkf.io.files import open_file
from xr_wenkf.io.products.description import Product, recognize
from xr_wenkf.metadata.roles import role_of

_POSITION_ROLES = {"longitude", "latitude", "time"}


def choose_groups(
    path: Path, names: list[str], wanted: str | None, given: Product | None
) -> list[str | None]:
    """Which of the groups `names` to read. None is the root.

    Unless one is `wanted`, that is every sweep or pass of a known product, or else the root, or
    else the only group that holds values.
    """
    if wanted is not None:
        name = "/" + wanted.strip("/")
        if name != "/" and name not in names:
            listed = [group_path[1:] for group_path in names]
            hint = f"Its groups are {listed}." if names else "It has no groups."
            raise ValueError(f"{path} has no group {wanted!r}. {hint}")
        return [None if name == "/" else name]
    if not names:
        return [None]
    with open_file(path) as root:
        if recognize(root, given):
            return [None]
        products, with_values = [], []
        for name in names:
            with open_file(path, name) as group:
                product = recognize(group.assign(_list_inherited(group, root)), given)
                if product and re.fullmatch(product.groups, name[1:]):
                    products.append(name)
                if _holds_values(group):
                    with_values.append(name)
        if products or _holds_values(root) or not with_values:
            return [*products] or [None]
    if len(with_values) > 1:
        raise ValueError(
            f"{path} keeps its variables in the groups {[name[1:] for name in with_values]}. "
            "Name one with group= or --group."
        )
    return [*with_values]


def with_inherited_coordinates(
    table: xr.Dataset, path: Path, group: str, names: list[str]
) -> xr.Dataset:
    """Add to a group the coordinates of the groups above it, and missing positions from others."""
    above = [name for name in reversed(names) if group.startswith(f"{name}/")]
    elsewhere = [name for name in names if name not in (*above, group)]
    for name in (*above, None, *elsewhere):
        is_above = name is None or name in above
        roles = {role_of(key, variable.attrs) for key, variable in table.variables.items()}
        lacking = _POSITION_ROLES - roles
        if not is_above and (recognize(table) or not lacking):
            break
        with open_file(path, name) as other:
            inherited = {
                key: variable.load()
                for key, variable in _list_inherited(table, other).items()
                if is_above or role_of(key, variable.attrs) in lacking
            }
            table = table.assign_coords(inherited)
            if is_above:
                table.attrs = other.attrs | table.attrs
    return table


def _list_inherited(table: xr.Dataset, other: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The coordinates and projections of another group that fit a table, and that it lacks."""
    return {
        name: variable.to_base_variable()
        for name, variable in other.variables.items()
        if name not in table.variables
        and all(table.sizes.get(dim) == size for dim, size in variable.sizes.items())
        and (name in other.dims or role_of(name, variable.attrs) or is_grid_mapping(variable.attrs))
    }


def _holds_values(table: xr.Dataset) -> bool:
    return any(
        column.ndim and column.dtype.kind in "iuf" and not role_of(name, column.attrs)
        for name, column in table.data_vars.variables.items()
    )
