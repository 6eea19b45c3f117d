"""One variable of many files as one lazy array: of all members, or of the tiles of one."""

import uuid
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from xarray.core import indexing

from xr_wenkf.kernels.arrays import Array


class _Members:
    """An array-like over all members' files, so that one dask task reads a chunk of them all."""

    def __init__(self, parts: Sequence[xr.Variable], dims: tuple[Hashable, ...]) -> None:
        self._parts, self._dims = parts, dims
        self.shape = len(parts), *(parts[0].sizes[dim] for dim in dims)
        self.dtype, self.ndim = np.result_type(*(part.dtype for part in parts)), len(self.shape)

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        index = *index, *[slice(None)] * (self.ndim - len(index))
        where, numbers = dict(zip(self._dims, index[1:], strict=True)), np.arange(len(self._parts))
        chosen, shape = numbers[index[0]], np.broadcast_to(0, self.shape[1:])[index[1:]].shape
        out = np.empty((chosen.size, *shape), self.dtype)
        for position, number in enumerate(chosen.reshape(-1).tolist()):
            part = self._parts[number].isel(where).compute()
            out[position] = part.transpose(*self._dims, missing_dims="ignore").values
        return out.reshape(*chosen.shape, *shape)


def stack_members(
    parts: Sequence[xr.Variable], dim: Hashable, chunks: dict[Hashable, int] | None
) -> xr.Variable:
    """Stack the members' unread variables along a new first dimension, as one dask array.

    Without `chunks`, they are read at once.
    """
    first = parts[0]
    members = _Members([part.to_base_variable() for part in parts], first.dims)
    if chunks is None:
        return xr.Variable((dim, *first.dims), members[()], first.attrs)
    import dask.array

    data = dask.array.from_array(
        members,
        (-1, *(chunks[own] for own in first.dims)),
        # A name from the paths would let a cluster reuse the chunks of an earlier cycle.
        name=f"read-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * members.ndim, members.dtype),
    )
    return xr.Variable((dim, *first.dims), data, first.attrs)


class _Tiles(xr.backends.BackendArray):
    """The same variable in each tile's file, with the tiles before the last two dimensions."""

    def __init__(self, parts: Sequence[xr.Variable]) -> None:
        self._stack = _Members(parts, parts[0].dims)
        self.shape = *parts[0].shape[:-2], len(parts), *parts[0].shape[-2:]
        self.dtype = self._stack.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, index: tuple[int | slice, ...]) -> Array:
        *before, tiles, y, x = index
        values = self._stack[(tiles, *before, y, x)]
        position = sum(isinstance(entry, slice) for entry in before)
        return np.moveaxis(values, 0, position) if isinstance(tiles, slice) else values


def stack_tiles(parts: Sequence[xr.Variable], dim: Hashable) -> xr.Variable:
    """Stack the tiles' unread variables along a new dimension, and leave them unread."""
    first, tiles = parts[0], _Tiles([part.to_base_variable() for part in parts])
    dims = *first.dims[:-2], dim, *first.dims[-2:]
    return xr.Variable(dims, indexing.LazilyIndexedArray(tiles), first.attrs, first.encoding)
