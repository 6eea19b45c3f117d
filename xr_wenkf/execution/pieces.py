"""Take a variable apart into problems, tiles and chunks for the update, and join it again."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xr_wenkf.analysis.estimate import Settings
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.parts import keys_of
from xr_wenkf.analysis.planning.plan import Plan, cropped
from xr_wenkf.analysis.report import Key, Report
from xr_wenkf.analysis.solver import Weights, WeightsOn
from xr_wenkf.analysis.update import Target, update
from xr_wenkf.containers import with_new_values
from xr_wenkf.execution.chunks import assembled
from xr_wenkf.execution.reading import Gate, after
from xr_wenkf.execution.slabs import LEVELS_TOGETHER
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.levels import levels_from_surface, vertical_dim
from xr_wenkf.kernels.arrays import Array

Solution = tuple[Lazy[Settings], WeightsOn]  # of one problem


def updated(
    field: Field,
    plan: Plan,
    solutions: Mapping[Key, Solution],
    options: Options,
) -> tuple[xr.Variable, list[Lazy[Report]]]:
    """The analysis of a variable, and the reports of its parts."""
    run, separate = plan.runner, options.independent_dims
    tiles = plan.tiles if any(field.axes) else plan.tiles[:1]
    targets = [_target(field, tile, plan, options) for tile in tiles]
    constants = [run.constant(target) for target in targets]
    levels = levels_from_surface(field)[(None, ..., *[None] * len(field.axes))]
    numbers = np.arange(levels.size).reshape(levels.shape)
    canonical, pieces, reports = field.canonical(), [], []
    axis = 1 + field.extra.index(dim) if (dim := vertical_dim(field)) in field.extra else 0
    for key in keys_of(field, separate):
        picks, chosen, own_numbers = {dim: np.array([index]) for dim, index in key}, levels, numbers
        for dim, index in picks.items():
            chosen, own_numbers = (
                a.take(index, 1 + field.extra.index(dim)) for a in (chosen, own_numbers)
            )
        for tile, target, constant in zip(tiles, targets, constants, strict=True):
            block, mask = cropped(field, picks, tile, canonical)
            if key not in solutions:
                pieces.append(block[(..., *target.core)])
                continue
            (settings, weights_on), slabs = solutions[key], []
            core = block[(..., *target.core)].shape[block.ndim - len(field.axes) :]
            runs = _slabs(partial(weights_on, field, tile), chosen, axis, plan, field)
            for part, weights in runs:
                own, *companions = (
                    _cut(data, axis, part) for data in (block, mask, chosen, own_numbers)
                )
                if len(runs) > 1:
                    companions[0] = after(companions[0], weights)
                shared = weights, settings, constant
                slab, report = run.unzip(
                    run.map_planes(update, [own, *companions], shared, (len(own), *core))
                )
                slabs.append(slab)
                reports.append(report)
            pieces.append(assembled(slabs, [*[1] * axis, len(slabs)]))
    counts = [1, *(field.variable.sizes[dim] if dim in separate else 1 for dim in field.extra)]
    counts += [len(spans) if len(tiles) > 1 else 1 for spans in plan.spans]
    return _as_stored(field, assembled(pieces, counts)), reports


def _slabs(
    weights_on: Callable[[Array], Lazy[Weights | None]],
    levels: Array,
    axis: int,
    plan: Plan,
    field: Field,
) -> list[tuple[slice, Lazy[Weights | None]]]:
    """Runs of levels along `axis`, and the weights that each needs."""
    if not any(field.axes):
        return [(slice(None), None)]
    if not plan.runner.lazy:
        return [(slice(None), weights_on(levels))]
    runs: list[tuple[slice, Lazy[Weights | None]]] = []
    for start in range(0, levels.shape[axis], LEVELS_TOGETHER):
        weights = weights_on(_cut(levels, axis, slice(start, stop := start + LEVELS_TOGETHER)))
        if runs and runs[-1][1] is weights:
            start = runs.pop()[0].start
        runs.append((slice(start, stop), weights))
    return runs if len(runs) > 1 else [(slice(None), runs[0][1])]


def _cut(data: Data, axis: int, part: slice) -> Data:
    return data if data is None or data.shape[axis] == 1 else data[(*[slice(None)] * axis, part)]


def gate_of(plan: Plan, solutions: Mapping[Key, Solution]) -> Gate:
    """Planes wait for the weights that they need, on every tile and in every problem."""

    def gate(field: Field, levels: Array) -> list[Lazy[object]]:
        gridded = [target for target in plan.targets if any(target.axes)]
        own = next((target for target in gridded if target.name == field.name), None)
        tasks = [
            weights_on(target, tile, levels)
            for (_, weights_on), tile in itertools.product(solutions.values(), plan.tiles)
            for target in ([own] if own else gridded[:1])
        ]
        found = [task for task in tasks if task is not None]
        return found or [settings for settings, _ in solutions.values()]

    return gate


def _target(field: Field, tile: Tile, plan: Plan, options: Options) -> Target:
    lines, poles = field.lines, field.poles()
    core = tuple(slice(None) for _ in lines)
    if any(field.axes):
        core = tile.core(lines)
        if poles.any():
            poles = poles[tile.spans[-2].window(len(poles))]
        lines = tile.lines(lines)
    return Target(
        metadata=field.metadata(),
        extra_sizes=dict(zip(field.extra, field.extra_shape, strict=True)),
        lines=lines,
        transfer=tile.transfer(plan.transfer(field)),
        core=core,
        poles=poles,
        observed=any(field.name == p.observed.variable for p in plan.placements),
        is_parameter=not any(field.axes),
        bounds=options.bounds.get(field.name)
        if plan.working.ensemble is plan.working.forecast
        else None,
        warn=options.warn,
    )


def _as_stored(field: Field, data: Data) -> xr.Variable:
    """The analysis in place of its variable."""
    variable, data = field.variable, field.stored(data)
    if any(axis and len(axis.restore) > axis.size for axis in field.axes):
        # A repeated column follows its twin only if it held the same values.
        twins = field.stored(field.canonical()) == variable.data
        data = np.where(twins, data, variable.data)
    return with_new_values(variable, data, variable.dims)
