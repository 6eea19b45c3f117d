"""Make the Plan of an analysis, and refuse options that do not fit the data."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from xr_wenkf.alignment.moving import Motion
from xr_wenkf.analysis.options import Needs, Options
from xr_wenkf.analysis.planning.choice import adapt_method, plan_solver
from xr_wenkf.analysis.planning.observation_grid import find_observation_grid
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.state import CycleState
from xr_wenkf.analysis.working.ensemble import WorkingEnsemble
from xr_wenkf.calibration.findings import UNANCHORED
from xr_wenkf.calibration.learning.biases import has_anchor
from xr_wenkf.calibration.values import StaticOnly
from xr_wenkf.covariance.auto import TILED_REACH
from xr_wenkf.covariance.hybrid import local_part
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.execution.limits import get_limits
from xr_wenkf.execution.memory import ProblemSize
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.reading import is_large
from xr_wenkf.execution.tiles import Reach, can_be_tiled, cut_spans
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field, is_lazy
from xr_wenkf.grids.levels import levels_from_surface
from xr_wenkf.laws.bounds import check_bounds
from xr_wenkf.laws.selection import VariableSelection, select_variables
from xr_wenkf.letkf.method import LONGEST_SHIFT, Local
from xr_wenkf.observations.placement import Placement, has_perturbations, require_errors
from xr_wenkf.observations.quantities.described import list_inputs
from xr_wenkf.observations.status import Status
from xr_wenkf.warning import warn

_OUTLIERS = "outlier_threshold needs it first"


def make_plan(
    forecast: Ensemble,
    placements: list[Placement],
    options: Options,
    cycle: CycleState | None = None,
    needs: Needs | None = None,
) -> Plan:
    """Decide all that depends only on coordinates and sizes. No lazy field is read."""
    _check_observations(placements, options, cycle)
    check_bounds(forecast, options.bounds)
    selection = _select(forecast, placements, options)
    working = WorkingEnsemble(forecast, placements, selection, options)
    return plan_working_ensemble(working, selection, options, cycle, needs or Needs())


def replan(plan: Plan, placements: list[Placement], motion: Motion) -> Plan:
    """The Plan for the same analysis of members that `motion` moves."""
    working = WorkingEnsemble(
        plan.working.forecast, placements, plan.selection, plan.options, motion
    )
    return plan_working_ensemble(working, plan.selection, plan.options, plan.cycle, plan.needs)


def plan_working_ensemble(
    working: WorkingEnsemble,
    selection: VariableSelection,
    options: Options,
    cycle: CycleState | None,
    needs: Needs,
) -> Plan:
    """The Plan once the variables are selected. Unlike `make_plan`, it gives no warning."""
    placements = working.placements
    method = options.method
    reference = None
    is_calibrated = options.calibrate or any(placement.predictors for placement in placements)
    if isinstance(method, Spectral) and method._is_diagonal and not is_calibrated:
        reference, placements = find_observation_grid(placements) or (None, placements)
    targets = [Field.of(working.ensemble, name) for name in selection.analysed]
    plan = Plan.of(placements, targets, working, reference)
    faces = plan.grid.dims[:-2] if plan.grid.mesh else ()  # the faces of a cube are one surface
    plan = replace(
        plan,
        options=options,
        cycle=cycle,
        needs=needs,
        selection=selection,
        method=adapt_method(method, plan),
        independent_dims=tuple(dim for dim in options.independent_dims if dim not in faces),
    )
    _check_effect(plan)
    groups: dict[Key, list[Placement]] = {}
    for placement in placements:
        for key, part in _split_by_key(placement, plan.independent_dims):
            groups.setdefault(key, []).append(part)
    return _cut_tiles(plan_solver(replace(plan, groups=groups)))


def _select(forecast: Ensemble, placements: list[Placement], options: Options) -> VariableSelection:
    """Sort the variables into those that are analysed, derived and left alone."""
    if not options.laws:
        return VariableSelection(options.variables)
    inputs = {
        placement.observed.variable: list_inputs(placement.observed.operator)
        or [placement.observed.variable]
        for placement in placements
    }
    return select_variables(forecast, options.variables, options.named, inputs)


def measure_plan(plan: Plan) -> ProblemSize:
    """The sizes that decide how much memory a Plan needs."""
    method = plan.method
    return ProblemSize(
        members=plan.members,
        observations=sum(len(p.status) for p in plan.placements),
        itemsize=max(plan.reference.variable.dtype.itemsize, 4),
        tiles=len(plan.tiles),
        points=math.prod(line.size for line in plan.tiles[0].lines(plan.grid.lines)),
        state_bytes=sum(target.variable.nbytes for target in plan.targets),
        is_kept=not is_large(plan.working.forecast),
        planes=max((part.planes for part in plan.parts), default=0) if plan.uses_covariance else 0,
        bases=method.shifts if isinstance(method, Spectral) else 4,
        slab_levels=max((part.slabs.thickness for part in plan.parts[:1] if plan.local), default=0),
        columns=plan.members * plan.copies,
        weight_rows=plan.weight_rows,
        most_weight_bytes=get_limits().limit_weights(plan.members),
    )


def _check_observations(
    placements: list[Placement], options: Options, cycle: CycleState | None
) -> None:
    """Refuse observations that lack the errors, positions or direct H that the options need."""
    require_errors([p for p in placements if p.observed.options.outlier_threshold], _OUTLIERS)
    if not options.calibrate:
        require_errors(
            placements, "calibration is off (turn it on with calibrate=True or --calibrate)"
        )
    for placement in placements:
        name, has_place = placement.observed.variable, bool(placement.field.grid.axes)
        if placement.predicted is not None:
            has_place = any(dim in placement.positions for dim in placement.field.grid.dims)
        if placement.predictors and not has_place:
            raise ValueError(f"bias needs the positions of the observations of {name!r}.")
        is_derived = placement.predicted is not None or placement.observed.operator is not None
        if options.is_oi and (is_derived or not has_place):
            raise ValueError(
                f"method='oi' needs direct observations of a field on a grid, and those of "
                f"{name!r} are not. Without members, nothing links them to the model's variables."
            )
    was_anchored = cycle is not None and has_anchor(cycle.learnt.age())
    are_biased = (p.predictors and not p.predictors.is_datum for p in placements)
    if placements and all(are_biased) and not was_anchored:
        warn(f"Every set has a bias, so no set anchors the fit. {UNANCHORED}")


def _check_effect(plan: Plan) -> None:
    options = plan.options
    fields = [*plan.targets, *plan.sources.values()]
    extra = {dim for field in fields for dim in field.extra}
    for dim in plan.independent_dims:
        if dim not in extra or any(dim in field.dims[1 + len(field.extra) :] for field in fields):
            raise ValueError(
                f"independent_dims={dim!r} has no effect. It must be among the dimensions "
                f"that are not axes of a grid: {sorted(map(str, extra))}."
            )
    local = local_part(plan.method)
    tapered = options.vertical_radius or (local and local.vertical_radius)
    if tapered and not any(levels_from_surface(f).any() for f in fields):
        raise ValueError("vertical_radius has no effect: no variable has several levels.")
    if has_perturbations(plan.placements) and options.update not in (None, "stochastic"):
        raise ValueError(f"perturbations have no effect with update={options.update!r}.")


def _cut_tiles(plan: Plan) -> Plan:
    """Use tiles if a plane is too large for one task, and the errors and the grids allow them."""
    on_observation_grid = plan.reference not in plan.sources
    has_error_matrix = any(p.matrix is not None for p in plan.placements)
    if not plan.grid.axes or on_observation_grid or has_error_matrix:
        return plan
    method = plan.method
    reach = Reach(LONGEST_SHIFT)
    planes = 1
    if plan.uses_covariance and not isinstance(method, Local | StaticOnly):
        reach = method._reach(plan.raster or plan.grid) if method else TILED_REACH
        planes = max((part.planes for part in plan.parts), default=1)
    poles = any(field.poles().any() for field in plan.targets)
    spans = cut_spans(plan.grid.lines, plan.members * planes, reach, poles)
    gridded = (field for field in (*plan.targets, *plan.sources.values()) if any(field.axes))
    lines = plan.grid.lines
    fit = (all(f.axes) and can_be_tiled(f.lines, plan.transfer(f), lines) for f in gridded)
    return replace(plan, spans=spans) if math.prod(map(len, spans)) > 1 and all(fit) else plan


def _split_by_key(
    placement: Placement, independent_dims: Sequence[Hashable]
) -> Iterator[tuple[Key, Placement]]:
    dims = [dim for dim in independent_dims if dim in placement.field.extra]
    if not dims:
        yield (), placement
        return
    usable = placement.status == Status.used
    indices = []
    for dim in dims:
        if (position := placement.positions.get(dim)) is None:
            raise ValueError(
                f"With independent_dims, the observations of {placement.observed.variable!r} must "
                f"say which entry of {dim!r} they belong to, by a coordinate or by window."
            )
        if is_lazy(position) or (position[usable] % 1).any():
            raise ValueError(
                f"Observations of {placement.field.name!r} lie between the entries of "
                f"{dim!r}, so it cannot be among independent_dims."
            )
        fallback = position[usable][0] if usable.any() else 0
        indices.append(np.where(usable, position, fallback).clip(0).astype(int))
    flat = np.ravel_multi_index(indices, [placement.field.variable.sizes[dim] for dim in dims])
    order = np.argsort(flat, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
        if len(rows):
            key = tuple((dim, int(i[rows[0]])) for dim, i in zip(dims, indices, strict=True))
            yield key, placement[rows]
