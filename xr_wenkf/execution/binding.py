"""Copy the tasks of a lazy array, so that they run again, and only after some other tasks."""

from collections.abc import Hashable
from typing import Any

import dask.array
from dask import graph_manipulation, task_spec
from dask.base import clone_key
from dask.blockwise import Blockwise
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

from xr_wenkf.execution.tasks import Task, pinned
from xr_wenkf.grids.fields import Data

_NODES = task_spec.Task, task_spec.Alias, task_spec.DataNode


class _Clonable(MaterializedLayer):
    """A layer whose copy reads the copies of its inputs.

    Dask's own `clone` follows the inputs of tasks that are tuples, but not of Task objects. Those
    come from rechunking and slicing, and their copies would ask for chunks that are gone.
    """

    def clone(self, keys: set[Any], seed: Hashable, bind_to: Any = None) -> tuple[Layer, bool]:
        nodes = {key: own for key, own in self.items() if isinstance(own, _NODES) and key in keys}
        others = MaterializedLayer({key: own for key, own in self.items() if key not in nodes})
        copied, is_bound = others.clone(keys, seed, bind_to)
        tasks = dict(copied)
        for key, node in nodes.items():
            new = clone_key(key, seed)
            inputs: Any = {own: clone_key(own, seed) for own in node.dependencies if own in keys}
            tasks[new] = node.substitute(inputs, key=new)
            if bind_to is not None and not inputs:
                waits = graph_manipulation.chunks.bind, node, task_spec.TaskRef(bind_to)
                tasks[new], is_bound = task_spec.Task(new, *waits), True
        return MaterializedLayer(tasks), is_bound


def bind(data: Data, tasks: Task | list[Task], seed: Hashable = None) -> Data:
    """A copy of `data` that waits for `tasks`. Copies with one `seed` share their own tasks."""
    graph = data.dask
    layers = {
        name: layer if isinstance(layer, Blockwise) else _Clonable(layer)
        for name, layer in graph.layers.items()
    }
    graph = HighLevelGraph(layers, graph.dependencies)
    clonable = dask.array.Array(graph, data.name, data.chunks, meta=data)
    kept = [Delayed(name, graph) for name in layers if name.startswith(f"{pinned.__name__}-")]
    return graph_manipulation.bind(clonable, tasks, omit=kept, seed=seed)
