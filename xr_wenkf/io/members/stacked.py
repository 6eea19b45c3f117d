"""One variable of many files as one lazy array: of all members, or of the tiles of one."""

import uuid
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xr_wenkf.io.lazy import Index, lazy_array
from xr_wenkf.numerics.arrays import Array


class _Members:
    """An array-like over all members' files, so that one dask task reads a chunk of them all."""

    def __init__(self, parts: Sequence[xr.Variable], dims: tuple[Hashable, ...]) -> None:
        self._parts, self._dims = parts, dims
        self.shape = len(parts), *(parts[0].sizes[dim] for dim in dims)
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(part.dtype for part in parts))

    def __getitem__(self, index: Index) -> Array:
        index = *index, *[slice(None)] * (self.ndim - len(index))
        where = dict(zip(self._dims, index[1:], strict=True))
        chosen = np.arange(len(self._parts))[index[0]]
        shape = np.broadcast_to(0, self.shape[1:])[index[1:]].shape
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
        (-1, *(chunks[stored_dim] for stored_dim in first.dims)),
        # A name from the paths would let a cluster reuse the chunks of an earlier cycle.
        name=f"read-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * members.ndim, members.dtype),
    )
    return xr.Variable((dim, *first.dims), data, first.attrs)


def stack_tiles(parts: Sequence[xr.Variable], dim: Hashable) -> xr.Variable:
    """Stack the tiles' unread variables before their last two dimensions, and leave them unread."""
    first = parts[0]
    stack = _Members([part.to_base_variable() for part in parts], first.dims)
    dims = *first.dims[:-2], dim, *first.dims[-2:]
    shape = *first.shape[:-2], len(parts), *first.shape[-2:]
    data = lazy_array(partial(_read_tiles, stack), shape, stack.dtype)
    return xr.Variable(dims, data, first.attrs, first.encoding)


def _read_tiles(stack: _Members, index: Index) -> Array:
    *before, tiles, y, x = index
    values = stack[(tiles, *before, y, x)]
    position = sum(isinstance(entry, slice) for entry in before)
    return np.moveaxis(values, 0, position) if isinstance(tiles, slice) else values
