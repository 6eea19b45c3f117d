"""Size the chunk cache of compressed NetCDF-4 variables, for reading plane by plane."""

import copy
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs

CACHED = "wenkf_cached"  # in the encoding of an ensemble: the bytes that its open files may hold
_FILTERS = "zlib", "szip", "zstd", "bzip2", "blosc", "fletcher32"
_MOST_CACHED = 2**26  # for a variable, as in the NetCDF library


def is_filtered(encoding: Attrs) -> bool:
    """Whether a NetCDF variable is compressed, or has checksums."""
    return any(map(encoding.get, _FILTERS))


def cached_bytes(encoding: Attrs) -> int:
    """The cache that a variable needs so that no chunk is decompressed twice in a row.

    The library's own cache would come to hold all that was read of every member.
    """
    if not is_filtered(encoding) or not (chunks := encoding.get("chunksizes")):
        return 0
    shape = encoding["original_shape"]
    counts = [math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True)]
    kept = min(2 * math.prod(counts[-2:]), math.prod(counts))
    one = math.prod(chunks) * np.dtype(encoding["dtype"]).itemsize
    return min(kept * one, _MOST_CACHED)


def netcdf_store(path: Path, group: str | None) -> Any:
    """An xarray store that sets these cache sizes whenever it opens the file, on any worker."""
    store: Any = xr.backends.NetCDF4DataStore.open(os.path.abspath(path), group=group)  # noqa: PTH100
    store.close()
    # xarray has no option for this. The copy is known by its new opener, as later copies will be.
    store._manager._opener = _open
    store._manager = copy.copy(store._manager)
    return store


def _open(*arguments: Any, **options: Any) -> Any:
    import netCDF4

    file = netCDF4.Dataset(*arguments, **options)
    for variable in file.variables.values() if file.disk_format == "HDF5" else ():
        if variable.ndim > 1 and isinstance(chunks := variable.chunking(), list):
            encoding = variable.filters() | {"chunksizes": chunks, "dtype": variable.dtype}
            size = cached_bytes(encoding | {"original_shape": variable.shape})
            variable.set_var_chunk_cache(size)
    return file
