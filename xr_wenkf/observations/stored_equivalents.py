"""Extract precomputed H(x) from a table of observations, as IODA and DART files store it."""

import re
from collections.abc import Hashable

import xarray as xr

from xr_wenkf.observations.sets import PREDICTS, Observations


def take_equivalents(
    table: xr.Dataset, options: Observations
) -> tuple[xr.Dataset, dict[Hashable, xr.DataArray]]:
    """Split a table into its other columns, and its H(x) keyed by the observed column.

    H(x) that `predicted=` names has the key None, and serves whichever column is observed.
    """
    linked: dict[Hashable, list[Hashable]] = {}
    for name, column in table.data_vars.variables.items():
        if PREDICTS in column.attrs:
            linked.setdefault(column.attrs[PREDICTS], []).append(name)
    if isinstance(options.predicted, str):
        linked[None] = _find_columns(table, options.predicted)
    equivalents = {key: _stack(table, names) for key, names in linked.items()}
    rest = table.drop_vars([name for names in linked.values() for name in names])
    return rest, equivalents


def _find_columns(table: xr.Dataset, prefix: str) -> list[Hashable]:
    if prefix in table.data_vars:
        return [prefix]
    numbered = (
        re.fullmatch(rf"{re.escape(prefix)}[_ ]?(\d+)", str(name)) for name in table.data_vars
    )
    columns = sorted((int(match[1]), match[0]) for match in numbered if match)
    if not columns:
        raise ValueError(f"predicted={prefix!r} is not among the columns {list(table.data_vars)}.")
    return [name for _, name in columns]


def _stack(table: xr.Dataset, names: list[Hashable]) -> xr.DataArray:
    """Stack one column for each member along "member", in the order given."""
    columns = [table.variables[name].to_base_variable() for name in names]
    return xr.DataArray(xr.Variable.concat(columns, "member") if len(columns) > 1 else columns[0])
