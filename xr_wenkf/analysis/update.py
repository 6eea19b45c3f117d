"""Update: turn the weights into increments, and add them to each variable, chunk by chunk."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from types import EllipsisType

import numpy as np
import xarray as xr

from xr_wenkf import progress
from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.solvers.base import TileWeights, Weights
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.execution.pieces import Key, map_pieces
from xr_wenkf.execution.reading import is_large
from xr_wenkf.execution.tasks import Lazy, Task
from xr_wenkf.execution.tiles import Tile, whole_spans
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import FieldMetadata, Planes, flatten_planes, split_planes
from xr_wenkf.grids.stack import Stack
from xr_wenkf.laws.cellwise import Law
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.search import pick_law
from xr_wenkf.numerics.arrays import Array, Block, Indices, Lines, Mask, PlaneStack
from xr_wenkf.numerics.geometry.transfer import Transfer
from xr_wenkf.numerics.threads import thread_count
from xr_wenkf.warning import Told, once

_MANY_MEMBERS = 200
_BATCH_VALUES = 2**19  # for each thread


@dataclass(frozen=True)
class _Target:
    """A variable to update, within one tile."""

    metadata: FieldMetadata
    extra_sizes: dict[Hashable, int]
    lines: Lines
    transfer: Transfer
    core: tuple[slice, ...]
    cells: list[Indices]  # the indices of the core along each axis
    poles: Mask
    observed: bool
    reports_land: bool  # whether to warn of cells that are taken for land
    warn: Told | None


def update(
    plan: Plan, weights: Mapping[Key, Weights], laws: Lazy[Laws]
) -> tuple[dict[Hashable, xr.Variable], list[Lazy[Report]]]:
    """The new values of every target in the working ensemble, and counts of what happened."""
    if plan.run.lazy and is_large(plan.working.ensemble):
        plan.working.read_again(partial(_list_needed_weights, plan, weights))
    progress.stage("updating", sum(field.variable.size for field in plan.targets))
    updated, counts = {}, []
    for target in plan.targets:
        field = replace(target, ensemble=plan.working.ensemble)  # which may be a second reading
        law = pick_law(plan.run, laws, field.name)
        updated[field.name], field_counts = _update_field(field, plan, weights, law)
        counts += field_counts
    return updated, counts


def _list_needed_weights(
    plan: Plan, weights: Mapping[Key, Weights], field: Field, levels: Array
) -> list[Task]:
    """The tasks that must be done before these levels of a field are read again."""
    gridded = [target for target in plan.targets if any(target.axes)]
    matching = [target for target in gridded if target.name == field.name] or gridded[:1]
    combinations = itertools.product(weights.values(), plan.tiles, matching)
    tasks = [part.lookup(target, tile, levels) for part, tile, target in combinations]
    needed = [task for task in tasks if task is not None]
    return needed or [part.estimates for part in weights.values()]


def _update_field(
    field: Field, plan: Plan, weights: Mapping[Key, Weights], law: Lazy[Law]
) -> tuple[xr.Variable, list[Lazy[Report]]]:
    poles = field.poles()
    is_observed = field.name in plan.observed_names
    spans = plan.spans if any(field.axes) else whole_spans(field.lines)

    @cache
    def describe(tile: Tile) -> Lazy[_Target]:
        target = _Target(
            metadata=field.metadata(),
            extra_sizes=dict(zip(field.extra, field.extra_shape, strict=True)),
            lines=tile.lines(field.lines),
            transfer=tile.transfer(plan.transfer(field)),
            core=tile.core(field.lines),
            cells=tile.cells(field.lines),
            poles=poles[tile.spans[-2].window(len(poles))] if poles.any() else poles,
            observed=is_observed,
            reports_land=is_observed and not field.ensemble.model.zero_is_land,
            warn=plan.warns,
        )
        return plan.run.constant(target)

    def arguments(key: Key, tile: Tile, levels: Array) -> tuple[Task, ...]:
        return weights[key].lookup(field, tile, levels), weights[key].estimates, describe(tile), law

    return map_pieces(
        plan.run, _update_chunk, field, spans, plan.independent_dims, weights, arguments
    )


def _update_chunk(
    block: Block,
    active: Mask | None,
    levels: Array,
    numbers: Indices,
    weights: TileWeights | None,
    estimates: Estimates,
    target: _Target,
    law: Law,
) -> tuple[Block, Report]:
    """Update one chunk of a variable, and return the part that lies in the tile, with counts.

    `levels` and `numbers` give each plane's level, and its index among all planes of the variable.
    """
    report = Report()
    metadata = target.metadata
    name = metadata.name
    if law.period:
        metadata = replace(metadata, period=law.period)
    core: tuple[EllipsisType | slice, ...] = (..., *target.core)
    if (chosen := estimates.filter) is None:
        return block[core].copy(), report
    forecast, active = flatten_planes(block, active, len(target.lines))
    members, _, *grid = forecast.shape
    levels = levels.reshape(-1)
    largest_changes = np.zeros(levels.size)
    dtype = (weights and weights.dtype) or np.promote_types(block.dtype, np.float32)
    analysis = np.empty(forecast[core].shape, block.dtype)
    sources = weights.sources if weights else 1
    step = max(_BATCH_VALUES // (max(members, sources) * math.prod(grid)), 1) * thread_count()
    if members > _MANY_MEMBERS:  # one batch, since an LETKF then solves anew for each
        step = len(levels)
    static = None
    if name in estimates.calibrated.static:
        sizes_along = [*target.extra_sizes.values()]
        entries = list(np.unravel_index(numbers.ravel(), sizes_along)) if sizes_along else []
        static = estimates.calibrated.static[name].on(
            forecast[core], entries, target.cells, chosen.vertical_radius
        )
    for start in range(0, len(levels), step):
        part = slice(start, start + step)
        old, new = forecast[:, part], analysis[:, part]
        planes = split_planes(old, None if active is None else active[part], metadata, dtype)
        if chosen.keep_agreed:
            planes = planes.mask_no_spread(target.observed)
        changes = _compute_changes(old, planes, levels[part], weights, chosen.inflation, target)
        if static:
            static.add(changes[core], part, planes, target.core)
        np.add(old[core], changes[core], out=new, casting="same_kind")
        if target.extra_sizes:
            summed = np.abs(np.add.reduce(changes[core]))
            largest_changes[part] = summed.reshape(len(planes.scale), -1).max(1)
        if planes.valid is not None:
            np.copyto(new, old[core], where=~planes.valid[core])
        if planes.incomplete is not None:
            report.incomplete[name] += int(planes.incomplete[core].sum())
        if planes.land is not None and target.reports_land:
            report.land[name] += int(planes.land[core].sum())
        progress.advance(new.size)
    if target.extra_sizes and largest_changes.size:
        index = np.unravel_index(
            numbers.flat[largest_changes.argmax()], [*target.extra_sizes.values()]
        )
        plane = tuple(zip(target.extra_sizes, map(int, index), strict=True))
        report.strongest[name] = largest_changes.max(), plane
    if target.warn:
        with once(target.warn):
            report.announce()
    return analysis.reshape(block[core].shape), report


def _compute_changes(
    old: PlaneStack,
    planes: Planes,
    levels: Array,
    weights: TileWeights | None,
    inflation: Inflation,
    target: _Target,
) -> PlaneStack:
    """Analysis minus forecast for some planes, in the variable's units, with any inflation."""
    anomalies = planes.anomalies
    coverage = None
    inflation = inflation.for_variable(target.metadata.name)
    if weights:
        stack = Stack(
            anomalies=anomalies,
            valid=planes.valid,
            lines=target.lines,
            transfer=target.transfer,
            levels=levels,
            observed=target.observed,
            dry=planes.dry,
        )
        increments = weights.increments(stack)
        if inflation.needs_observations:
            coverage = weights.coverage(stack)
    else:
        increments = np.zeros_like(anomalies)
    for row in np.flatnonzero(target.poles):
        _average_at_pole(old[..., row, :], increments[..., row, :])
    scale = planes.scale_like(np.promote_types(old.dtype, increments.dtype))
    if not inflation.is_off:
        increments *= inflation.factor
        about_the_mean = math.sqrt(len(anomalies) - 1) * anomalies
        increments = inflation.apply(about_the_mean, increments, coverage)
    out = increments if scale.dtype == increments.dtype else None
    return np.multiply(increments, scale, out=out)


def _average_at_pole(forecast: Array, increments: Array) -> None:
    """Give all longitudes at a pole one increment, unless the forecast differs there (winds)."""
    with np.errstate(invalid="ignore"):
        spread = np.ptp(forecast, axis=0).max(-1, keepdims=True)
        is_uniform = (np.ptp(forecast, axis=-1, keepdims=True) <= 1e-3 * spread).all(0)
    np.copyto(increments, increments.mean(-1, keepdims=True), where=is_uniform)
