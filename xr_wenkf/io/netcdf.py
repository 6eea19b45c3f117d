"""Open NetCDF files for reading: each only once in a process, and with small chunk caches."""

import contextlib
import inspect
import math
import mmap
import weakref
from collections.abc import Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.io.formats import is_hdf5
from xr_wenkf.io.lazy import Index, lazy_array
from xr_wenkf.io.stamps import Stamp
from xr_wenkf.numerics.arrays import Array

Lock = contextlib.AbstractContextManager[object]

# The NetCDF library is not thread-safe, so we call it under the lock that xarray's stores take.
LOCK = inspect.signature(xr.backends.NetCDF4DataStore).parameters["lock"].default
CACHED = "wenkf_cached"  # in the encoding of an ensemble: the bytes that its open files may hold
_FILTERS = "zlib", "szip", "zstd", "bzip2", "blosc", "fletcher32"
_MOST_CACHED = 2**26  # for a variable, as in the NetCDF library

# HDF5 crashes if a file is opened again after one of several handles to it has read strings and
# been closed (https://github.com/HDFGroup/hdf5/issues/5359). So our readers of a file share one
# handle; and since the user may hold another, ours reads no strings.
_managers = weakref.WeakValueDictionary[Stamp, xr.backends.CachingFileManager]()


def open_netcdf(path: Path, group: str | None, **decoding: Any) -> xr.Dataset:
    """Open a group lazily, without the variables that NetCDF allows and xarray does not."""
    manager = _share_manager(path)
    try:
        store = _Store(manager, group, "r")
        with manager.acquire_context() as root, LOCK:
            variables = (root[group] if group else root).variables
            unsupported = list_unsupported(
                {name: variable.dimensions for name, variable in variables.items()}
            )
        engine = xr.backends.StoreBackendEntrypoint
        dataset = xr.open_dataset(
            store, engine=engine, cache=False, drop_variables=unsupported, **decoding
        )
    except BaseException:
        manager.close()
        raise
    dataset.encoding["source"] = str(path.absolute())
    return dataset


class _Store(xr.backends.NetCDF4DataStore):
    def open_store_variable(self, name: str, var: netCDF4.Variable) -> xr.Variable:
        variable = super().open_store_variable(name, var)
        if var.dtype is str:
            group = var.group()
            read = partial(_read_strings, Path(group.filepath()), f"{group.path}/{name}", self.lock)
            variable.data = lazy_array(read, variable.shape, variable.dtype)
        return variable


def _read_strings(path: Path, name: str, lock: Lock, index: Index) -> Array:
    """Read from the file as an image in memory, which HDF5 shares with no other handle."""
    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as image,
        lock,
        netCDF4.Dataset(path, memory=image) as root,
    ):
        return np.asarray(root[name][index or ...], object)


def list_unsupported(dims: Mapping[Any, tuple[Hashable, ...]]) -> list[Any]:
    """The variables with a dimension twice, and the scalars that are named like a dimension."""
    in_use = set().union(*dims.values())
    repeating = [name for name in dims if len(set(dims[name])) < len(dims[name])]
    return repeating + [name for name in dims if not dims[name] and name in in_use]


def group_names(path: Path) -> list[str]:
    """The paths of all groups below the root."""
    if not is_hdf5(path):
        return []
    with _share_manager(path).acquire_context() as root:
        return [group.path for group in walk_groups(root)[1:]]


def walk_groups(root: netCDF4.Dataset) -> list[netCDF4.Dataset]:
    """An open file, followed by all the groups below it."""
    groups = [root]
    for group in groups:
        groups += group.groups.values()
    return groups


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
    cached_chunks = min(2 * math.prod(counts[-2:]), math.prod(counts))
    chunk_bytes = math.prod(chunks) * np.dtype(encoding["dtype"]).itemsize
    return min(cached_chunks * chunk_bytes, _MOST_CACHED)


def _share_manager(path: Path) -> xr.backends.CachingFileManager:
    """The manager that opens a file whenever it is needed and not open, on any worker."""
    path = path.resolve()
    manager = xr.backends.CachingFileManager(_open, str(path), mode="r", lock=LOCK)
    return _managers.setdefault(Stamp.of(path), manager)


def _open(path: str, mode: Literal["r"]) -> Any:
    file = netCDF4.Dataset(path, mode)
    for variable in file.variables.values():
        if variable.ndim > 1 and isinstance(chunks := variable.chunking(), list):
            layout = {"chunksizes": chunks, "dtype": variable.dtype}
            encoding = {**variable.filters(), **layout, "original_shape": variable.shape}
            variable.set_var_chunk_cache(cached_bytes(encoding))
    return file
