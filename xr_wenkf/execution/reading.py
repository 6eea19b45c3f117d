"""Read a large lazy state twice, to predict and to update, so as not to keep it in between.

Dask would keep a chunk that two tasks need, and its idle threads would read every other chunk
during a solve. So each pass has its own reading tasks, and each of those waits until its chunk can
be used. A "gate" is the function that names the tasks to wait for.

Dask's threads run the newest ready task first, so a task that is ready before the solves would wait
for them all, and hold its chunks. Every task of the second pass therefore depends on some weights.
"""

import itertools
import uuid
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import xarray as xr

from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.limits import get_limits
from xr_wenkf.execution.tasks import Task
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field, is_lazy, take
from xr_wenkf.grids.levels import levels_along, levels_from_surface, vertical_dim
from xr_wenkf.numerics.arrays import Array, Indices

Gate = Callable[[Field, Array], list[Task]]  # the tasks that planes on some levels wait for


class Reader:
    """The first reading of the fields, which the prediction and the estimates share."""

    def __init__(self) -> None:
        self._data: dict[object, tuple[Field, Data]] = {}
        self._levels_read: dict[Hashable, Array] = {}
        self._gate: tuple[Gate, str] | None = None

    def canonical(self, field: Field) -> Data:
        """All the data of a field, in canonical order."""
        if (key := (id(field.variable), field.axes)) not in self._data:
            data = field.variable.data
            if self._gate:
                gate, seed = self._gate
                data = apply_gate(field, gate, seed)
            self._data[key] = field, field.canonical(xr.Variable(field.variable.dims, data))
        return self._data[key][1]

    def read(self, field: Field, picks: list[Indices], tile: Tile) -> tuple[Data, Data | None]:
        """The data and the mask of some planes of a field, within a tile and its halo."""
        self._levels_read[field.name] = levels_from_surface(field)[np.ix_(*picks)]
        return crop(field, dict(zip(field.extra, picks, strict=True)), tile, self.canonical(field))

    def wait_for(self, tasks: list[Task]) -> None:
        """Delay later reads until `tasks` are done, except of levels that were already read."""
        early = dict(self._levels_read)

        def gate(field: Field, levels: Array) -> list[Task]:
            return [] if np.isin(levels, early.get(field.name, ())).any() else tasks

        self._data = {}
        self._gate = gate, uuid.uuid4().hex


def crop(
    field: Field, picks: Mapping[Hashable, Indices], tile: Tile, canonical: Data
) -> tuple[Data, Data | None]:
    """Cut a field's `canonical` data and its mask to some planes, within a tile and its halo."""
    indices = [picks.get(dim) for dim in field.extra]
    arrays = [canonical, field.active()]
    for span, axis in zip(tile.spans, field.axes, strict=True):
        indices.append(None if span.is_whole or not axis else span.window(axis.size))
    for number, index in enumerate(indices, 1):
        for which, data in enumerate(arrays):
            if index is not None and data is not None and data.shape[number] > 1:
                arrays[which] = take(data, index, number)
    return arrays[0], arrays[1]


def is_large(ensemble: Ensemble) -> bool:
    """Whether the ensemble's lazy fields exceed `Limits.kept_bytes`, and so must be read twice."""
    arrays = (ensemble.dataset.variables[name] for name in ensemble.layout.variables)
    return sum(array.nbytes for array in arrays if array.chunks) > get_limits().kept_bytes


def delay_reading(ensemble: Ensemble, gate: Gate, seed: str) -> Ensemble:
    """A copy of the ensemble whose lazy chunks are read only after the tasks that `gate` names."""
    names = (name for grid in ensemble.layout.grids for name in grid.variables)
    fields = (Field.of(ensemble, name) for name in names)
    lazy = (field for field in fields if field.variable.chunks)
    gated = {field.name: field.variable.copy(data=apply_gate(field, gate, seed)) for field in lazy}
    return Ensemble(replace_variables(ensemble.dataset, gated), gridless=True)


def read_after(data: Data | None, task: Task) -> Data | None:
    """A copy of a lazy array that is not read until `task` is done."""
    from xr_wenkf.execution.binding import bind

    return bind(data, task) if is_lazy(data) and task is not None else data


def apply_gate(field: Field, gate: Gate, seed: str, data: Data = None) -> Data:
    """A field's data, or other `data` on its dimensions, with each chunk delayed by `gate`.

    Calls with one `seed` share tasks.
    """
    from xr_wenkf.execution.binding import bind

    if data is None:
        data = field.variable.data
    dim = vertical_dim(field)
    if not is_lazy(data):
        return data

    def waiting(tasks: list[Task]) -> Data:
        copy_seed = seed, *(task.key for task in tasks)
        return bind(data, tasks, copy_seed) if tasks else data

    if dim is None:
        return waiting(gate(field, np.unique(levels_from_surface(field))))
    axis = field.variable.dims.index(dim)
    chunks = np.split(levels_along(field.ensemble, dim), np.cumsum(data.chunks[axis])[:-1])
    gates = [gate(field, levels) for levels in chunks]
    runs = []
    for _, run in itertools.groupby(range(len(gates)), lambda i: [task.key for task in gates[i]]):
        first, *others = run
        blocks = (*[slice(None)] * axis, slice(first, first + len(others) + 1))
        runs.append(waiting(gates[first]).blocks[blocks])
    return runs[0] if len(runs) == 1 else np.concatenate(runs, axis)


def take_top_and_bottom(
    data: Data | None, field: Field, axes: int, fixed: Mapping[Hashable, int] | None = None
) -> Data | None:
    """The highest and the lowest plane of canonical `data`, whose planes have `axes` axes.

    Other dimensions give their first entry, unless an entry is `fixed`.
    """
    if data is None:
        return None
    for axis, dim in enumerate(field.dims[1 : len(field.dims) - axes], 1):
        last = data.shape[axis] - 1
        if fixed and dim in fixed:
            entries = [min(fixed[dim], last)]
        elif dim == vertical_dim(field) or dim not in field.extra:
            entries = [0, last]
        else:
            entries = [0]
        data = take(data, np.unique(entries), axis)
    return data


def copy_reading(dataset: xr.Dataset) -> xr.Dataset:
    """The same values, from tasks that have keys of their own."""
    from xr_wenkf.execution.binding import bind

    seed = uuid.uuid4().hex
    copies = {
        name: variable.copy(data=bind(variable.data, [], seed))
        for name, variable in dataset.variables.items()
        if variable.chunks
    }
    return replace_variables(dataset, copies)
