"""A DataArray as a Dataset of one variable, and back."""

from typing import TypeVar

import xarray as xr

UNNAMED = "values"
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
