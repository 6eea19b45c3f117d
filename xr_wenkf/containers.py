"""xarray's containers: a DataArray as a Dataset and back, and new values under old metadata."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

UNNAMED = "values"
STALE_ATTRIBUTES = ("actual_range", "checksum")
PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
Container = TypeVar("Container", xr.Dataset, xr.DataArray)


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The Dataset itself, or one that holds the DataArray."""
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name=UNNAMED if data.name is None else data.name)


def like(original: Container, dataset: xr.Dataset) -> Container:
    """`dataset` as the type of `original`."""
    if isinstance(original, xr.Dataset):
        return dataset
    array = dataset[UNNAMED if original.name is None else original.name].copy(deep=False)
    array.name = original.name
    return array


def with_new_values(variable: xr.Variable, data: Any, dims: tuple[Hashable, ...]) -> xr.Variable:
    """`data` with the metadata of `variable`, less what new values outdate."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in STALE_ATTRIBUTES}
    encoding = dict(variable.encoding)
    if np.dtype(encoding.get("dtype", float)).kind != "f":
        # New values may leave the range of packed integers, which would then wrap silently.
        encoding = {key: value for key, value in encoding.items() if key not in PACKING}
    return xr.Variable(dims, data, attrs, encoding, fastpath=True)


def replaced(dataset: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """`dataset.assign(variables)` for variables of unchanged shape, without its slow alignment."""
    result = dataset.copy()
    for name, new in variables.items():
        own = result.variables[name]
        own.data, own.attrs, own.encoding = new.data, new.attrs, new.encoding
    return result


def with_history(attrs: Mapping[Any, Any], line: str) -> dict[Any, Any]:
    """Attributes with one more line of history."""
    earlier = str(attrs.get("history", "")).rstrip("\n")
    return {**attrs, "history": f"{earlier}\n{line}" if earlier else line}
