"""The shape of a chunk: all members of a few whole planes, in a few tens of megabytes."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from xr_wenkf.execution.limits import get_limits
from xr_wenkf.grids.fields import Data, is_lazy
from xr_wenkf.numerics.arrays import Array, Indices


def chunk_by_planes(block: Data, axes: int) -> Data:
    """A lazy block (member, *extra, *grid) whose chunks hold all members of a few planes."""
    import dask.array as da

    stop = block.ndim - axes
    plane_bytes = block.shape[0] * math.prod(block.shape[stop:]) * block.dtype.itemsize
    most_planes = max(get_limits().chunk_bytes // plane_bytes, 1)
    extra: list[tuple[int, ...]] = []
    for axis in range(stop - 1, 0, -1):
        sizes = block.chunks[axis] if is_lazy(block) else (block.shape[axis],)
        pieces = [
            min(most_planes, size - start)
            for size in sizes
            for start in range(0, size, most_planes)
        ]
        extra.insert(0, tuple(pieces))
        most_planes = max(most_planes // max(pieces), 1)
    chunks = (-1, *extra, *[-1] * axes)
    return block.rechunk(chunks) if is_lazy(block) else da.from_array(block, chunks, name=False)


def chunk_like(data: Data | None, extra: tuple[tuple[int, ...], ...]) -> Data | None:
    """Chunk an array that broadcasts against a block as the block's `extra` dimensions are."""
    if data is None:
        return None
    rest = ((size,) for size in data.shape[1 + len(extra) :])
    return chunk_as(data, (data.shape[:1], *extra, *rest))


def chunk_across(data: Data, axes: Sequence[int]) -> Data:
    """A lazy array whose chunks hold all of `axes`, and are as they were if they did already."""
    import dask.array as da

    data = data if is_lazy(data) else da.from_array(data, -1, name=False)
    whole = {axis % data.ndim for axis in axes}
    if all(data.numblocks[axis] == 1 for axis in whole):
        return data
    chunks = {axis: -1 if axis in whole else "auto" for axis in range(data.ndim)}
    # Work on whole columns is in double precision, with several temporary arrays.
    return data.rechunk(chunks, block_size_limit=get_limits().chunk_bytes // 4)


def chunk_as(data: Data, chunks: tuple[tuple[int, ...], ...]) -> Data:
    """Give `chunks` to an array, along the axes where it does not broadcast."""
    import dask.array as da

    wanted = tuple(sizes if n > 1 else -1 for sizes, n in zip(chunks, data.shape, strict=True))
    return data.rechunk(wanted) if is_lazy(data) else da.from_array(data, wanted, name=False)


def assemble(pieces: list[Data], counts: Sequence[int]) -> Data:
    """Join pieces that lie in C order on a lattice with `counts` along each axis."""
    for axis, count in reversed(list(enumerate(counts))):
        if count > 1:
            starts = range(0, len(pieces), count)
            pieces = [np.concatenate(pieces[i : i + count], axis) for i in starts]
    return pieces[0]


def group_planes(
    picks: list[Indices], shape: Sequence[int], plane_bytes: int
) -> list[list[Indices]]:
    """Split the entries picked along each extra dimension into groups that each fit a chunk."""
    most_planes = get_limits().chunk_bytes // plane_bytes
    along: list[list[Array]] = []
    for entries, picked in zip(shape[::-1], picks[::-1], strict=True):
        size = min(max(most_planes, 1), entries)
        most_planes //= size
        along.insert(0, np.split(picked, np.flatnonzero(np.diff(picked // size)) + 1))
    return list(map(list, itertools.product(*along)))


def cut_strips(block: Data, axes: int) -> list[Data]:
    """Cut (member, *extra, *grid) along the longest axis of the grid, if a plane exceeds a tile."""
    first = block.ndim - axes
    count = math.ceil(len(block) * math.prod(block.shape[first:]) / get_limits().tile_values)
    if count <= 1 or not axes:
        return [block]
    axis = max(range(first, block.ndim), key=lambda axis: block.shape[axis])
    step = math.ceil(block.shape[axis] / count)
    before = [slice(None)] * axis
    return [block[(*before, slice(at, at + step))] for at in range(0, block.shape[axis], step)]
