"""Copy the tasks of a lazy array, so that they run again, and only after some other tasks."""

from collections.abc import Container, Hashable
from functools import partial

import dask.array
from dask import graph_manipulation
from dask.blockwise import Blockwise
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode, TaskRef
from dask.typing import Key

from xr_wenkf.execution.tasks import Task, pinned
from xr_wenkf.grids.fields import Data


def bind(data: Data, tasks: Task | list[Task], seed: Hashable = None) -> Data:
    """A copy of `data` that waits for `tasks`. Copies with the same `seed` share their tasks."""
    layers = dict(data.dask.layers)
    keys = data.dask.get_all_external_keys()
    for name, layer in layers.items():
        if not isinstance(layer, Blockwise):
            tuples = {key: _as_tuple(task, keys) for key, task in layer.items()}
            layers[name] = MaterializedLayer(tuples)
    graph = HighLevelGraph(layers, data.dask.dependencies)
    copyable = dask.array.Array(graph, data.name, data.chunks, meta=data)
    kept = [Delayed(name, graph) for name in layers if name.startswith(f"{pinned.__name__}-")]
    return graph_manipulation.bind(copyable, tasks, omit=kept, seed=seed)


def _as_tuple(task: object, keys_in_graph: Container[Hashable]) -> object:
    """A task in the form whose inputs dask's `bind` renames.

    It does not look into the Task objects that come from rechunking and slicing, so their copies
    would ask for chunks that are gone. An input from outside the graph is a future.
    """
    if not isinstance(task, GraphNode) or not task.dependencies:
        return task
    keys = list(task.dependencies)
    inputs = [key if key in keys_in_graph else TaskRef(key) for key in keys]
    return partial(_run, task, keys), *inputs


def _run(task: GraphNode, keys: list[Key], *values: object) -> object:
    return task(dict(zip(keys, values, strict=True)))
