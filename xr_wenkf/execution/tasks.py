"""Run a step at once on NumPy arrays, or as tasks in a dask graph."""

import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from xr_wenkf.aliases import Keywords
from xr_wenkf.execution.chunks import (
    chunk_across,
    chunk_as,
    chunk_by_planes,
    chunk_like,
    cut_strips,
)
from xr_wenkf.execution.cluster import open_parcels, send_ahead
from xr_wenkf.execution.limits import get_limits
from xr_wenkf.grids.fields import Data, is_lazy
from xr_wenkf.numerics.arrays import Array, Shape
from xr_wenkf.numerics.threads import run_together

T = TypeVar("T")
Task: TypeAlias = Any  # a dask.delayed, which is imported late
Lazy: TypeAlias = T | Task  # a value, or the task that gives it


@dataclass(frozen=True)
class Runner:
    """Runs functions at once, or with `lazy` adds them to a dask graph, through the same calls."""

    lazy: bool

    def constant(self, value: T) -> Lazy[T]:
        """Wrap a value so that the graph holds it once, however many tasks use it."""
        if not self.lazy or value is None:
            return value
        from dask.delayed import Delayed, delayed
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import DataNode

        if parcels := send_ahead(value):
            return delayed(open_parcels)(parcels)
        key = f"{type(value).__name__.lower()}-{uuid.uuid4().hex}"
        return Delayed(key, HighLevelGraph.from_collections(key, {key: DataNode(key, value)}))

    def operand(self, data: Data) -> Data:
        """Prepare a possibly lazy array to be passed whole to `call`."""
        if not is_lazy(data):
            return data
        # Dask would optimize each argument apart, and so read a chunk again for each that needs it.
        return _list_chunks(data.rechunk(-1))[0] if self.lazy else np.asarray(data)

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Call `function`, or add it as a task. Lists, tuples and dicts may hold lazy values."""
        if not self.lazy:
            return function(*arguments)
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import DataNode, TaskRef
        from dask.task_spec import Task as Call
        from dask.utils import funcname

        # dask.delayed would optimize the whole graph again for each list of tasks.
        needs: dict[object, Task] = {}

        def node(value: Data) -> object:
            if isinstance(value, Delayed):
                return TaskRef(needs.setdefault(value.key, value).key)
            if type(value) in (list, tuple):
                return Call(None, _pack, type(value), *map(node, value))
            if type(value) is dict:
                return Call(None, dict, node(list(value.items())))
            return node(self.operand(value)) if is_lazy(value) else DataNode(None, value)

        key = f"{funcname(function)}-{uuid.uuid4().hex}"
        task = Call(key, function, *map(node, arguments))
        return Delayed(key, HighLevelGraph.from_collections(key, {key: task}, list(needs.values())))

    def after(self, task: object, value: Lazy[T]) -> Lazy[T]:
        """Delay `value` until `task` has run. If `task` is no dask task, there is no delay."""
        return self.call(operator.getitem, [task, value], 1) if is_lazy(task) else value

    def pin(self, value: Lazy[T]) -> Lazy[T]:
        """Wrap `value` in a task that runs once, even if arrays made with it are read again."""
        return self.call(pinned, value if is_lazy(value) else self.constant(value))

    def together(self, *steps: Callable[[], T]) -> list[T]:
        """Call independent `steps`: on threads, or one by one if they only add tasks."""
        return [step() for step in steps] if self.lazy else run_together(steps)

    def compute(self, value: Task) -> Any:
        """The value of a result of `call`, computed now if it is a task."""
        return value.compute() if self.lazy else value

    def array(self, value: Lazy[Array], shape: Shape, dtype: DTypeLike) -> Data:
        """Wrap the result of a `call` as a dask array if it is a task."""
        if not self.lazy:
            return value
        import dask.array

        return dask.array.from_delayed(value, shape, dtype)

    def map_planes(
        self,
        function: Callable[..., object],
        arrays: Sequence[Data | None],
        shared: Sequence[object],
        shape: Shape,
        dtype: DTypeLike | None = None,
    ) -> Data:
        """Call `function(*chunks, *shared)` on chunks that hold all members of some whole planes.

        The first of `arrays` is (member, *extra, *grid), and the others broadcast against it.
        `shape` is (member, *grid) of the result, whose extra dimensions are those of the input.
        """
        if not self.lazy:
            return function(*map(self.operand, arrays), *shared)
        import dask.array as da

        block = chunk_by_planes(arrays[0], len(shape) - 1)
        extra = block.chunks[1 : block.ndim - len(shape) + 1]
        others = [chunk_like(data, extra) for data in arrays[1:]]
        chunks = (shape[:1], *extra, *((size,) for size in shape[1:]))
        meta = np.empty((0,) * block.ndim, dtype or block.dtype)
        return da.map_blocks(function, block, *others, *shared, chunks=chunks, meta=meta)

    def map_chunks(
        self,
        function: Callable[..., Array],
        arrays: Sequence[Data],
        shared: Sequence[object],
        whole: Sequence[int] = (),
    ) -> Data:
        """Call `function(*chunks, *shared)` on chunks that hold all of axis 0 and of axes `whole`.

        The result is like the first of `arrays`, against which the others broadcast.
        """
        if not self.lazy:
            return _map_batches(function, list(map(self.operand, arrays)), shared, whole)
        import dask.array as da

        first = chunk_across(arrays[0], [0, *whole])
        others = [chunk_as(data, first.chunks) for data in arrays[1:]]
        meta = np.empty((0,) * first.ndim, first.dtype)
        return da.map_blocks(function, first, *others, *shared, chunks=first.chunks, meta=meta)

    def list_planes(
        self, function: Callable[..., T], block: Data, axes: int, *shared: object
    ) -> list[Lazy[T]]:
        """The result of `function(chunk, *shared)` for chunks of all members and whole planes.

        `block` is (member, *extra, *grid), with `axes` axes of the grid. A plane that is too large
        for a task is cut into strips, which are the same for NumPy and for any chunks.
        """
        results = []
        for strip in cut_strips(block, axes):
            if self.lazy and is_lazy(strip):
                chunks = _list_chunks(chunk_by_planes(strip, axes))
                results += [self.call(function, chunk, *shared) for chunk in chunks]
            else:
                results.append(function(self.operand(strip), *shared))
        return results

    def overlay(self, data: Data, whole: Lazy[Array | None]) -> Data:
        """A lazy array with the chunks of `data`, and the values of `whole` unless that is None."""
        import dask.array as da

        meta = np.empty((0,) * data.ndim, data.dtype)
        return da.map_blocks(_overlay, da.asarray(data), whole, meta=meta)

    def unzip(self, pairs: Data) -> tuple[Data, Task]:
        """Split a `map_planes` of (array, counts) into the whole array and the total counts."""
        if not self.lazy:
            return pairs
        ones = tuple((1,) * count for count in pairs.numblocks)
        meta = np.empty((0,) * pairs.ndim, pairs.dtype)
        counts = pairs.map_blocks(_counts, pairs.ndim, chunks=ones, meta=meta.astype(object))
        return pairs.map_blocks(_values, meta=meta), self.call(_total, _list_chunks(counts))


def _map_batches(
    function: Callable[..., Array],
    arrays: list[Array],
    shared: Sequence[object],
    whole: Sequence[int],
) -> Array:
    """Call `function` on slices along the longest free axis, to keep its temporaries small."""
    first = arrays[0]
    free = set(range(1, first.ndim)) - {axis % first.ndim for axis in whole}
    if first.nbytes <= get_limits().chunk_bytes or not free:
        return function(*arrays, *shared)
    axis = max(free, key=lambda axis: first.shape[axis])
    result = np.empty_like(first)
    step = max(first.shape[axis] * get_limits().chunk_bytes // first.nbytes, 1)
    for start in range(0, first.shape[axis], step):
        part = *[slice(None)] * axis, slice(start, start + step)
        slices = [array[part] if array.shape[axis] > 1 else array for array in arrays]
        result[part] = function(*slices, *shared)
    return result


def pinned(value: T) -> T:
    """The identity. `bind` knows a task of this function by its name, and does not copy it."""
    return value


def _pack(kind: type, *values: object) -> object:
    return kind(values)


def _list_chunks(array: Data) -> list[Task]:
    """A dask array's chunks as tasks, unoptimized so that others can share their inputs."""
    return list(array.to_delayed(optimize_graph=False).ravel())


def _values(pair: tuple[Array, object]) -> Array:
    return pair[0]


def _counts(pair: tuple[Array, object], ndim: int) -> Array:
    return np.full((1,) * ndim, pair[1], object)


def _total(chunks: list[Array]) -> object:
    return reduce(operator.add, (chunk.item() for chunk in chunks))


def map_whole(function: Callable[[Array], Array], data: Data, size: int) -> Data:
    """Reduce a whole array to `size` floats, in one task if the array is lazy."""
    if not is_lazy(data):
        return function(data)
    import dask.array

    return dask.array.from_delayed(dask.delayed(function, pure=False)(data), (size,), float)


def _overlay(chunk: Array, whole: Array | None, block_info: Mapping[int, Keywords]) -> Array:
    if whole is None:
        return chunk
    return whole[tuple(slice(start, stop) for start, stop in block_info[0]["array-location"])]
