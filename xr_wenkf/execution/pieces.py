"""Split a variable by independent entry, tile and chunk for the update, and join the results."""

import itertools
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from xr_wenkf.containers import with_new_values
from xr_wenkf.execution.chunks import assemble
from xr_wenkf.execution.reading import crop, read_after
from xr_wenkf.execution.slabs import LEVELS_TOGETHER
from xr_wenkf.execution.tasks import Lazy, Runner, Task
from xr_wenkf.execution.tiles import Span, Tile, list_tiles
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.levels import levels_from_surface, vertical_dim
from xr_wenkf.numerics.arrays import Array

Counts = TypeVar("Counts")
Key = tuple[tuple[Hashable, int], ...]  # an index along each of the independent dimensions
# Gives the last arguments of the task for some levels of a tile. Reading waits for the first one.
TaskArguments = Callable[[Key, Tile, Array], tuple[Task, ...]]


def map_pieces(
    run: Runner,
    function: Callable[..., tuple[Array, Counts]],
    field: Field,
    spans: list[list[Span]],
    apart: Sequence[Hashable],
    keys: Container[Key],
    arguments: TaskArguments,
) -> tuple[xr.Variable, list[Lazy[Counts]]]:
    """Apply `function(block, mask, levels, plane numbers, *arguments)` to each piece of a field.

    It returns the new values within the tile, and counts. Entries along the dimensions `apart`
    that are not among `keys` stay as they are.
    """
    levels = levels_from_surface(field)[(None, ..., *[None] * len(field.axes))]
    numbers = np.arange(levels.size).reshape(levels.shape)
    canonical = field.canonical()
    axis = 1 + field.extra.index(dim) if (dim := vertical_dim(field)) in field.extra else 0
    pieces, counts = [], []
    for key, tile in itertools.product(_list_keys(field, apart), list_tiles(spans)):
        picks = {dim: np.array([index]) for dim, index in key}
        arrays: list[Data] = [*crop(field, picks, tile, canonical), levels, numbers]
        for dim, index in picks.items():
            arrays[2:] = (array.take(index, 1 + field.extra.index(dim)) for array in arrays[2:])
        core = arrays[0][(..., *tile.core(field.lines))]
        if key not in keys:
            pieces.append(core)
            continue
        shape = (len(core), *core.shape[1 + len(field.extra) :])
        slabs = []
        runs = _find_runs(partial(arguments, key, tile), arrays[2], axis, run.lazy)
        for part, shared in runs:
            chunk = [_cut(data, axis, part) for data in arrays]
            if len(runs) > 1:
                chunk[1] = read_after(chunk[1], shared[0])
            values, count = run.unzip(run.map_planes(function, chunk, shared, shape))
            slabs.append(values)
            counts.append(count)
        pieces.append(assemble(slabs, [*[1] * axis, len(slabs)]))
    along = [field.variable.sizes[dim] if dim in apart else 1 for dim in field.extra]
    return as_stored(field, assemble(pieces, [1, *along, *map(len, spans)])), counts


def _list_keys(field: Field, apart: Sequence[Hashable]) -> Iterator[Key]:
    """Each combination of a field's indices along the independent dimensions, in C order."""
    dims = [dim for dim in field.extra if dim in apart]
    for index in itertools.product(*(range(field.variable.sizes[dim]) for dim in dims)):
        pairs = zip(dims, index, strict=True)
        yield tuple(sorted(pairs, key=lambda pair: apart.index(pair[0])))


def _find_runs(
    arguments: Callable[[Array], tuple[Task, ...]], levels: Array, axis: int, lazy: bool
) -> list[tuple[slice, tuple[Task, ...]]]:
    """Split the levels along `axis` into runs that wait for the same task."""
    if not lazy:
        return [(slice(None), arguments(levels))]
    runs: list[tuple[slice, tuple[Task, ...]]] = []
    for start in range(0, levels.shape[axis], LEVELS_TOGETHER):
        stop = start + LEVELS_TOGETHER
        shared = arguments(_cut(levels, axis, slice(start, stop)))
        if runs and runs[-1][1][0] is shared[0]:
            start = runs.pop()[0].start
        runs.append((slice(start, stop), shared))
    return runs if len(runs) > 1 else [(slice(None), runs[0][1])]


def _cut(data: Data, axis: int, part: slice) -> Data:
    return data if data is None or data.shape[axis] == 1 else data[(*[slice(None)] * axis, part)]


def as_stored(field: Field, data: Data) -> xr.Variable:
    """Put canonical `data` back in the stored order of the field, with its metadata."""
    variable, data = field.variable, field.stored(data)
    if any(axis and len(axis.restore) > axis.size for axis in field.axes):
        # A repeated column is updated only if it equalled the one that it repeats, up to rounding.
        twin = field.stored(field.canonical())
        with np.errstate(invalid="ignore"):
            twins = abs(twin - variable.data) <= 1e-6 * (abs(twin) + abs(data - twin))
        data = np.where(twins, data, variable.data)
    return with_new_values(variable, data, variable.dims)
