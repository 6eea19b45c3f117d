"""Open NetCDF files for reading plane by plane: directly if possible, or with small caches."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core import indexing

from xr_wenkf.aliases import Attrs
from xr_wenkf.io.classic import read_header
from xr_wenkf.io.contiguous import Stored, find_in_hdf5, stamp
from xr_wenkf.kernels.arrays import Array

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
    name = os.path.abspath(path)  # noqa: PTH100
    manager = xr.backends.CachingFileManager(_open, name, mode="r", lock=NETCDF4_PYTHON_LOCK)
    try:
        return _Store(manager, group, "r")
    except BaseException:
        manager.close()
        raise


class _Store(xr.backends.NetCDF4DataStore):
    """Reads the fields that have no chunks without the library."""

    def open_store_variable(self, name: str, var: Any) -> xr.Variable:
        variable = super().open_store_variable(name, var)
        path, stored = Path(self._filename), None
        if var.ndim < 2 or variable.dtype.kind not in "iuf" or not variable.dtype.isnative:
            return variable
        if self.format.startswith("NETCDF3"):
            stored = header.variables.get(name) if (header := read_header(path)) else None
        elif variable.encoding.get("contiguous"):
            stored = find_in_hdf5(path, f"{self._group or ''}/{name}", var.shape, variable.dtype)
        if stored is None:
            return variable
        data = indexing.LazilyIndexedArray(_DirectArray(stored, variable))
        return xr.Variable(variable.dims, data, variable.attrs, variable.encoding)


class _DirectArray(xr.backends.BackendArray):
    """A variable that is read directly. If its file changes, it is left to the `library`."""

    def __init__(self, stored: Stored, library: xr.Variable) -> None:
        self._stored, self._library, self._stamp = stored, library, stamp(stored.path)
        self.shape, self.dtype = stored.shape, library.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, index: tuple[int | slice, ...]) -> Array:
        if self._stamp and stamp(self._stored.path) == self._stamp:
            with contextlib.suppress(OSError):  # not every file system can map a file
                return self._stored.read(index)
        return self._library[index].values


def _open(*arguments: Any, **options: Any) -> Any:
    import netCDF4

    file = netCDF4.Dataset(*arguments, **options)
    for variable in file.variables.values() if file.disk_format == "HDF5" else ():
        if variable.ndim > 1 and isinstance(chunks := variable.chunking(), list):
            encoding = variable.filters() | {"chunksizes": chunks, "dtype": variable.dtype}
            size = cached_bytes(encoding | {"original_shape": variable.shape})
            variable.set_var_chunk_cache(size)
    return file
