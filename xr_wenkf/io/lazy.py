"""Lazily indexed arrays without dask, built as xarray's guide to adding a backend prescribes."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from xarray.core import indexing

from xr_wenkf.numerics.arrays import Array, Shape

Index = tuple[int | slice, ...]


class _Array(xr.backends.BackendArray):
    def __init__(self, read: Callable[[Index], Array], shape: Shape, dtype: np.dtype) -> None:
        self._read, self.shape, self.dtype = read, shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)


def lazy_array(
    read: Callable[[Index], Array], shape: Shape, dtype: np.dtype
) -> indexing.LazilyIndexedArray:
    """The data for a Variable that calls `read` only for the values that are asked for."""
    return indexing.LazilyIndexedArray(_Array(read, shape, dtype))
