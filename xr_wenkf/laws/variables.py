"""Put new values into variables and Datasets, with the metadata that they had."""

from collections.abc import Hashable

import xarray as xr

from xr_wenkf.containers import replace_variables, with_new_values

Variables = dict[Hashable, xr.Variable]


def with_changed(dataset: xr.Dataset, variables: Variables) -> xr.Dataset:
    """`dataset` with those `variables` that changed. Some may have gained the member dimension."""
    old = dataset.variables
    changed = {name: new for name, new in variables.items() if new is not old[name]}
    grown = {name: new for name, new in changed.items() if new.dims != old[name].dims}
    same_dims = {name: new for name, new in changed.items() if name not in grown}
    dataset = replace_variables(dataset, same_dims)
    return dataset.assign(grown) if grown else dataset


def like(variable: xr.Variable, values: xr.Variable) -> xr.Variable:
    """`values` with the metadata, the type and the order of dimensions of `variable`."""
    values = values.transpose(..., *variable.dims).astype(variable.dtype, copy=False)
    if variable.chunks and values.chunks and values.dims == variable.dims:
        values = values.chunk(dict(variable.chunksizes))
    return with_new_values(variable, values.data, values.dims)
