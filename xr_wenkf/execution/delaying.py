"""A dask.delayed that gathers its graph only when that is asked for.

Each plain one holds a copy of the whole graph behind it, so thousands take quadratic time.
"""

from collections.abc import Sequence
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task


class LightDelayed(Delayed):
    """One task, and the collections that it `needs`."""

    __slots__ = ("_graph", "_needs", "_task")

    def __init__(self, task: Task, needs: Sequence[Delayed]) -> None:
        self._key = self._layer = task.key
        self._length = None
        self._graph: HighLevelGraph | None = None
        self._task, self._needs = MaterializedLayer({task.key: task}), needs

    @property
    def _dask(self) -> HighLevelGraph:  # type: ignore[override]
        if self._graph is None:
            self._graph = self._gather()
        return self._graph

    def _gather(self) -> HighLevelGraph:
        layers: dict[Any, Any] = {}
        dependencies: dict[Any, Any] = {}
        waiting: list[Delayed] = [self]
        while waiting:
            if (own := waiting.pop())._layer in layers:
                continue
            if isinstance(own, LightDelayed):
                layers[own.key] = own._task
                dependencies[own.key] = {need._layer for need in own._needs}
                waiting += own._needs
            else:
                layers |= own.dask.layers
                dependencies |= own.dask.dependencies
        return HighLevelGraph(layers, dependencies)

    def __reduce__(self) -> tuple[Any, ...]:
        return Delayed, (self.key, self.dask)
