"""Convert between DataArray and Dataset, and put new values under a variable's metadata."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_wenkf.aliases import Attrs

UNNAMED = "values"
STALE_ATTRIBUTES = ("actual_range", "checksum")
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
IS_INCREMENT = "wenkf_is_increment"  # in an increment's encoding: False if it is just zeros
Container = TypeVar("Container", xr.Dataset, xr.DataArray)


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The Dataset itself, or one that holds the DataArray."""
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name=UNNAMED if data.name is None else data.name)


def as_type_of(original: Container, dataset: xr.Dataset) -> Container:
    """Return `dataset` as a DataArray if `original` is one, and else unchanged."""
    if isinstance(original, xr.Dataset):
        return dataset
    array = dataset[UNNAMED if original.name is None else original.name].copy(deep=False)
    array.name = original.name
    return array


def with_new_values(
    variable: xr.Variable, data: ArrayLike, dims: tuple[Hashable, ...]
) -> xr.Variable:
    """A Variable of `data` with the metadata of `variable`, minus stale ranges and packing."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in STALE_ATTRIBUTES}
    result = xr.Variable(dims, data, attrs, dict(variable.encoding), fastpath=True)
    if np.dtype(result.encoding.get("dtype", float)).kind != "f":
        unpack(result)  # new values may leave the range of the integers, which would wrap silently
    return result


def unpack(variable: xr.Variable) -> None:
    """Drop a variable's packing, so that it is written as floats, and its packed valid range."""
    variable.encoding = {k: v for k, v in variable.encoding.items() if k not in PACKING}
    variable.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRIBUTES}


def replace_variables(dataset: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """`dataset.assign(variables)` for variables of unchanged shape, without its slow alignment."""
    result = dataset.copy()
    for name, new in variables.items():
        variable = result.variables[name]
        variable.data, variable.attrs, variable.encoding = new.data, new.attrs, new.encoding
    return result


def with_history(attrs: Attrs, line: str) -> Attrs:
    """Attributes with one more line of history."""
    earlier = str(attrs.get("history", "")).rstrip("\n")
    return {**attrs, "history": f"{earlier}\n{line}" if earlier else line}
