"""A large lazy state is read twice, to predict and to update, and is not kept in between.

Dask would keep a chunk that two tasks need, and its idle threads would read all the others while a
solve runs. So each pass has reading tasks of its own, which wait for what their chunk needs next.

Its threads run the newest ready task first. One that is ready before the solves would wait for them
all, with every chunk that needs it. So all tasks of the second pass follow from some weights.
"""

import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from xr_wenkf.containers import replaced
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.levels import levels_along, vertical_dim
from xr_wenkf.kernels.arrays import Array

KEPT_BYTES = 2**28  # a state of up to this is read once, and kept

Gate = Callable[[Field, Array], list[Any]]  # the tasks that planes on some levels wait for


def is_large(ensemble: Ensemble) -> bool:
    """Whether the lazy fields are too many to keep."""
    arrays = (ensemble.dataset.variables[name] for name in ensemble.layout.variables)
    return sum(array.nbytes for array in arrays if array.chunks) > KEPT_BYTES


def hold_back(ensemble: Ensemble, gate: Gate, seed: str) -> Ensemble:
    """The same ensemble, with its lazy fields behind a gate."""
    names = (name for grid in ensemble.layout.grids for name in grid.variables)
    fields = (Field.of(ensemble, name) for name in names)
    gated: Mapping[Hashable, Any] = {
        field.name: field.variable.copy(data=behind(field, gate, seed))
        for field in fields
        if field.variable.chunks
    }
    return Ensemble(replaced(ensemble.dataset, gated), gridless=True)


def after(data: Data | None, task: Any) -> Data | None:
    """The same array, which is not read before a task is done."""
    from dask.graph_manipulation import bind

    return bind(data, task, assume_layers=False) if is_lazy(data) and task is not None else data


def behind(field: Field, gate: Gate, seed: str) -> Data:
    """The stored data of a field. Copies with one `seed` and one gate share their tasks."""
    from dask.graph_manipulation import bind

    data, dim = field.variable.data, vertical_dim(field)
    if not is_lazy(data):
        return data

    def waiting(tasks: list[Any]) -> Data:
        own = seed, *(task.key for task in tasks)
        return bind(data, tasks, seed=own, assume_layers=False) if tasks else data

    if dim is None:
        return waiting(gate(field, np.zeros(1)))
    axis = field.variable.dims.index(dim)
    chunks = np.split(levels_along(field.ensemble, dim), np.cumsum(data.chunks[axis])[:-1])
    gates, runs = [gate(field, levels) for levels in chunks], []
    for _, run in itertools.groupby(range(len(gates)), lambda i: [task.key for task in gates[i]]):
        first, *others = run
        blocks = (*[slice(None)] * axis, slice(first, first + len(others) + 1))
        runs.append(waiting(gates[first]).blocks[blocks])
    return runs[0] if len(runs) == 1 else np.concatenate(runs, axis)
