"""Run a step at once on NumPy arrays, or as tasks in a dask graph."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from xr_wenkf.analysis.report import Report
from xr_wenkf.execution.cluster import opened, sent_ahead
from xr_wenkf.grids.fields import Data, is_lazy
from xr_wenkf.kernels.threads import side_by_side

T = TypeVar("T")
Lazy: TypeAlias = T | Any  # a value, or the dask task that gives it

CHUNK_BYTES = 2**25


@dataclass(frozen=True)
class Runner:
    """The same calls give values where `lazy` is false, and dask collections where it is true."""

    lazy: bool

    def constant(self, value: Any) -> Any:
        """A value that the graph holds once, however many tasks use it."""
        if not self.lazy or value is None:
            return value
        from dask.delayed import Delayed, delayed
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import DataNode

        if parcels := sent_ahead(value):
            return delayed(opened)(parcels)
        key = f"{type(value).__name__.lower()}-{uuid.uuid4().hex}"
        return Delayed(key, HighLevelGraph.from_collections(key, {key: DataNode(key, value)}))

    def operand(self, data: Data) -> Data:
        """An array as an argument of `call`."""
        if not is_lazy(data):
            return data
        # Dask would optimize each argument apart, and so read a chunk again for each that needs it.
        return _unfused(data.rechunk(-1))[0] if self.lazy else np.asarray(data)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)`, where lists, tuples and dicts may hold lazy values."""
        if not self.lazy:
            return function(*arguments)
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import DataNode, Task, TaskRef
        from dask.utils import funcname

        # dask.delayed would optimize the whole graph again for each list of tasks.
        needs: dict[object, Any] = {}

        def node(value: Any) -> Any:
            if isinstance(value, Delayed):
                return TaskRef(needs.setdefault(value.key, value).key)
            if type(value) in (list, tuple):
                return Task(None, _packed, type(value), *map(node, value))
            if type(value) is dict:
                return Task(None, dict, node(list(value.items())))
            return node(self.operand(value)) if is_lazy(value) else DataNode(None, value)

        key = f"{funcname(function)}-{uuid.uuid4().hex}"
        task = Task(key, function, *map(node, arguments))
        return Delayed(key, HighLevelGraph.from_collections(key, {key: task}, list(needs.values())))

    def together(self, *steps: Callable[[], Any]) -> list[Any]:
        """The results of steps that do not depend on each other: on threads, or as tasks."""
        return [step() for step in steps] if self.lazy else side_by_side(steps)

    def computed(self, value: Any) -> Any:
        """The result of a `call`, now."""
        return value.compute() if self.lazy else value

    def array(self, value: Any, shape: tuple[int, ...], dtype: Any) -> Data:
        """The result of a `call`, as an array."""
        if not self.lazy:
            return value
        import dask.array

        return dask.array.from_delayed(value, shape, dtype)

    def map_planes(
        self,
        function: Callable[..., tuple[Any, Report]],
        block: Data,
        companions: Sequence[Data | None],
        shared: Sequence[Any],
        core: tuple[int, ...],
        members: int | None = None,
    ) -> tuple[Data, Any]:
        """`function(chunk, *companions, *shared)` on chunks of whole planes with all members.

        It returns the `core` of each plane, for all or for some `members`, and a report. The
        companions broadcast against the block, and every chunk waits for all that is `shared`.
        """
        if not self.lazy:
            return function(block, *map(self.operand, companions), *shared)
        import dask.array as da

        block = in_whole_planes(block, len(core))
        extra = block.chunks[1 : block.ndim - len(core)]
        aligned = [chunked_like(data, extra) for data in companions]
        chunks = ((members or len(block),), *extra, *((size,) for size in core))
        meta = np.empty((0,) * block.ndim, block.dtype)
        pairs = da.map_blocks(function, block, *aligned, *shared, chunks=chunks, meta=meta)
        ones = tuple((1,) * count for count in block.numblocks)
        reports = pairs.map_blocks(_report, block.ndim, chunks=ones, meta=meta.astype(object))
        return pairs.map_blocks(_analysis, meta=meta), self.call(_total, _unfused(reports))


def _packed(kind: type, *values: Any) -> Any:
    return kind(values)


def in_whole_planes(block: Data, axes: int) -> Data:
    """A lazy block (member, *extra, *grid) whose chunks hold all members of a few planes."""
    import dask.array as da

    stop = block.ndim - axes
    plane = block.shape[0] * math.prod(block.shape[stop:]) * block.dtype.itemsize
    room = max(CHUNK_BYTES // plane, 1)
    extra: list[tuple[int, ...]] = []
    for axis in range(stop - 1, 0, -1):
        sizes = block.chunks[axis] if is_lazy(block) else (block.shape[axis],)
        pieces = [min(room, size - start) for size in sizes for start in range(0, size, room)]
        extra.insert(0, tuple(pieces))
        room = max(room // max(pieces), 1)
    chunks = (-1, *extra, *[-1] * axes)
    return block.rechunk(chunks) if is_lazy(block) else da.from_array(block, chunks, name=False)


def chunked_like(data: Data | None, extra: tuple[tuple[int, ...], ...]) -> Data | None:
    """An array that broadcasts against a block, cut as the block's `extra` dimensions are."""
    if data is None:
        return None
    import dask.array as da

    given = {axis: sizes for axis, sizes in enumerate(extra, 1) if data.shape[axis] > 1}
    chunks = tuple(given.get(axis, -1) for axis in range(data.ndim))
    return data.rechunk(chunks) if is_lazy(data) else da.from_array(data, chunks)


def _unfused(array: Data) -> list[Any]:
    """The chunks with their keys kept, so that the graph shares its tasks with the analysis."""
    return list(array.to_delayed(optimize_graph=False).ravel())


def _analysis(pair: tuple[Any, Report]) -> Any:
    return pair[0]


def _report(pair: tuple[Any, Report], ndim: int) -> Any:
    return np.full((1,) * ndim, pair[1], object)


def _total(chunks: list[Any]) -> Report:
    return Report.total(chunk.item() for chunk in chunks)


def assembled(pieces: list[Data], counts: Sequence[int]) -> Data:
    """Join pieces that lie in C order on a lattice with `counts` along each axis."""
    for axis, count in reversed(list(enumerate(counts))):
        if count > 1:
            pieces = [
                np.concatenate(pieces[i : i + count], axis) for i in range(0, len(pieces), count)
            ]
    return pieces[0]
