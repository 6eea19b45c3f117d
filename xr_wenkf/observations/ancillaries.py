"""Make a table's flags and errors coordinates, so that a selected variable keeps them."""

import contextlib
from collections.abc import Hashable

import xarray as xr

from xr_wenkf.observations.error_columns import is_error, linked_error
from xr_wenkf.observations.quality import find_flags, is_flag, list_links
from xr_wenkf.observations.sets import OWNERS, PREDICTS, SET_ASIDE


def attach_ancillaries(table: xr.Dataset) -> xr.Dataset:
    """Make the flags and errors coordinates, and link each column to those that apply to it.

    xarray attaches a coordinate to every column. One that applies to only some columns therefore
    lists them in its `OWNERS` attribute.
    """
    measured = [name for name, column in table.data_vars.items() if _is_measured(column)]
    owners: dict[Hashable, list[Hashable]] = {}
    for name in measured:
        ancillaries = find_flags(table, table[name], True)
        with contextlib.suppress(ValueError):  # error_std must then choose among several
            error = linked_error(table, table[name])
            if error is not None:
                ancillaries.append(error.name)
        for ancillary in ancillaries:
            owners.setdefault(ancillary, []).append(name)
    table = table.set_coords(list(owners)).copy()
    for ancillary, names in owners.items():
        if names != measured:
            table.variables[ancillary].attrs[OWNERS] = " ".join(map(str, names))
        for name in measured:
            attrs = table.variables[name].attrs
            links = list_links(attrs)
            if name in names:
                links.append(str(ancillary))
            attrs["ancillary_variables"] = " ".join(dict.fromkeys(links))
    return table


def _is_measured(column: xr.DataArray) -> bool:
    is_ancillary = is_flag(column.name, column.attrs) or is_error(column.name, column.attrs)
    return column.dtype.kind in "iuf" and not (
        is_ancillary or {PREDICTS, SET_ASIDE} & set(column.attrs)
    )
