"""Read the tables that are passed in Python as `open_observations` would have read their files."""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from xr_wenkf.containers import as_dataset, as_type_of
from xr_wenkf.io.files import open_file
from xr_wenkf.io.formats import is_netcdf
from xr_wenkf.io.products.description import NO_PRODUCT, Product, recognize, shipped
from xr_wenkf.io.products.reading import list_formulas, match_entry, read_as, restore_attributes
from xr_wenkf.observations.frames import from_frame
from xr_wenkf.observations.quality import explain_absent, find_flags
from xr_wenkf.observations.sets import PRODUCT, Observations


def as_cf_set(observations: Observations) -> Observations:
    """A set of observations whose values are a DataArray, or a Dataset in CF terms."""
    values = observations.values
    if isinstance(values, pd.DataFrame):
        values = _from_frame(values, observations.quality is True)
    if PRODUCT in values.attrs or (
        isinstance(values, xr.DataArray) and values.name in values.coords
    ):
        return replace(observations, values=values)
    table = _unpack(as_dataset(values))
    if PRODUCT not in table.variables:
        product = recognize(table)
        if product is None and observations.quality is True:
            product = _find_origin(table, is_alone=isinstance(values, xr.DataArray))
        table = read_as(table, product) if product else table
    if isinstance(values, xr.DataArray):
        return replace(observations, values=as_type_of(values, table))
    return replace(observations, values=table)


def _from_frame(frame: pd.DataFrame, needs_flags: bool) -> xr.Dataset:
    """A frame as a Dataset. One that was made from a product has lost the rules of its flags."""
    table = from_frame(frame)
    if PRODUCT not in frame or frame.empty:
        return table
    name = str(frame[PRODUCT].iloc[0])
    if product := next(
        (candidate for candidate in shipped().values() if candidate.name == name), None
    ):
        return restore_attributes(table, product)
    if needs_flags and name != NO_PRODUCT.name:
        raise ValueError(
            f"This table was read as {name}, and as a DataFrame it has lost its units and the "
            "rules of its flags. Pass the Dataset, or state the flags with quality=."
        )
    return table


def _unpack(table: xr.Dataset) -> xr.Dataset:
    """Decode the integers of a table that was opened with mask_and_scale=False."""
    is_packed = any(
        variable.dtype.kind in "iu" and {"scale_factor", "add_offset"} & set(variable.attrs)
        for variable in table.variables.values()
    )
    if not is_packed:
        return table
    return xr.decode_cf(table, decode_times=False, decode_timedelta=False)


def _find_origin(table: xr.Dataset, is_alone: bool) -> Product | None:
    """The product in the file that a table was cut from. A table without its flags is refused."""
    sources = (variable.encoding.get("source") for variable in table.data_vars.variables.values())
    try:
        path = Path(next(filter(None, sources), ""))
        if not is_netcdf(path):
            return None
        header = open_file(path)
        header.close()
    except (OSError, ValueError):  # the file may be gone by now
        return None
    product = recognize(header)
    for name, values in table.data_vars.items():
        if product:
            needed = _list_required(product, header, name)
        else:
            needed = find_flags(header, values, True) if is_alone else []
        if lost := [other for other in needed if other not in table.variables]:
            raise ValueError(explain_absent(name, lost))
    return product


def _list_required(product: Product, header: xr.Dataset, name: Hashable) -> list[Hashable]:
    """The variables of a file that its description takes for flags, or computes `name` from."""
    needed: list[Hashable] = []
    for entry in product.entries:
        if entry.table == "flags":
            needed += [
                other
                for other, variable in header.variables.items()
                if match_entry(entry, other, variable)
            ]
        elif name in header and match_entry(entry, name, header.variables[name]):
            formulas = list_formulas(entry.keys.get("value", ()), name)
            needed += [other for formula in formulas for other in formula.names if other in header]
    return list(dict.fromkeys(needed))
