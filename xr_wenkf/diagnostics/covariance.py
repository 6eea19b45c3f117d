"""The covariance that a method uses, as a map against a point or as a matrix."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Position
from xr_wenkf.analysis.planning.choice import plan_solver
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import gather_observations
from xr_wenkf.analysis.reading import read_window
from xr_wenkf.analysis.solvers.local import LocalSolver
from xr_wenkf.calibration.values import StaticOnly
from xr_wenkf.covariance.auto import choose_hybrid, measure_lags
from xr_wenkf.covariance.base import Covariance
from xr_wenkf.covariance.hybrid import Method, resolve_method
from xr_wenkf.covariance.prior import Prior
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.diagnostics.localized import LocalPair
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.coast import Coast
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.planes import FieldMetadata, Planes, as_planes
from xr_wenkf.grids.stack import Stack
from xr_wenkf.letkf.method import Local
from xr_wenkf.metadata.roles import role_of_name
from xr_wenkf.metadata.units import product_units
from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.geometry.transfer import Transfer
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.placement import Placement, place
from xr_wenkf.observations.status import STATUS_NAMES, Status
from xr_wenkf.observations.tables import ObservedVariable
from xr_wenkf.observations.windows import Window, scale_stencil

MOST_MATRIX_ENTRIES = 10**8


@dataclass(frozen=True)
class _Request:
    method: Covariance | None
    grid: Grid
    correlation: bool
    source: FieldMetadata
    target: FieldMetadata
    lines: tuple[Lines, Lines]  # of the source and of the target
    transfers: tuple[Transfer, Transfer]
    variational: bool
    local: Local | None = None
    local_weight: float = 0.0
    pair: LocalPair | None = None
    keep_agreed: bool = False


def covariance(
    ensemble: Ensemble,
    a: Hashable | None,
    b: Hashable | None,
    at: Position | None,
    method: object,
    correlation: bool,
) -> xr.DataArray:
    """`ds.wenkf.covariance`: the rows of B from `a`, taken as the observed variable, to `b`."""
    layout, chosen = ensemble.require_ensemble(), resolve_method(method)
    if chosen == StaticOnly():
        raise ValueError("The covariance of 'oi' is fitted to observations. See assimilate.")
    if a is None and len(layout.variables) > 1:
        raise ValueError(f"Name one of the variables {layout.variables}.")
    a = layout.variables[0] if a is None else a
    b = a if b is None else b
    roles = layout.grid_of(a).roles
    layout.grid_of(b)  # raises if `b` has no grid
    source, target = Field.of(ensemble, a), Field.of(ensemble, b, roles)
    if not any(target.axes):
        chosen = Sample()
    runner = Runner(is_lazy(source.variable.data) or is_lazy(target.variable.data))
    request = _make_request(source, target, chosen, correlation)
    build = _build_matrix if at is None else partial(_map_point, at=at)
    result = build(source, target, request, runner)
    units = product_units(*(field.variable.attrs.get("units") for field in (source, target)))
    result.name = "correlation" if correlation else "covariance"
    title = f"{result.name} of {b}"
    if a != b:
        title += f" with {a}"
    result.attrs = {"long_name": title, **({} if correlation else units)}
    return result


def _make_request(
    source: Field, target: Field, method: Method | None, correlation: bool
) -> Lazy[_Request]:
    """Fill in the method's open settings, as "auto" would for sparse observations of `source`."""
    empty = np.zeros(0)
    placement = Placement(
        observed=ObservedVariable.of_point(xr.DataArray(0.0), source.name),
        field=source,
        positions=dict.fromkeys(source.dims[1:], empty),
        status=empty.astype(np.int8),
        identity=empty.astype(np.uint64),
        values=empty,
        errors=empty,
        matrix=None,
        lattice=None,
    )
    plan = Plan.of([placement], [target])
    plan = plan_solver(replace(plan, method=method, groups={(): [placement]}))
    request = _Request(
        method=method if isinstance(method, Covariance) else None,
        grid=plan.raster or plan.grid,
        correlation=correlation,
        source=source.metadata(),
        target=target.metadata(),
        lines=(source.lines, target.lines),
        transfers=(plan.transfer(source), plan.transfer(target)),
        variational=plan.uses_covariance,
        local_weight=plan.local_weight if plan.uses_covariance else 1.0,
        keep_agreed=method is None or plan.local is not None,
    )
    if plan.local is None:
        return plan.run.constant(request)
    solver = LocalSolver(plan)
    local = plan.run.constant(plan.local)
    if plan.local.radius is None:
        local = solver.estimate_method(gather_observations(plan))
    request = replace(request, pair=LocalPair.of(source, target))
    return plan.run.call(_with_local, plan.run.constant(request), local, solver.coast)


def _with_local(request: _Request, local: Local, coast: Coast | None) -> _Request:
    pair = replace(request.pair, coast=coast) if request.pair else None
    return replace(request, local=local, pair=pair)


def _first_member(field: Field) -> xr.DataArray:
    """One member, for its dimensions and coordinates."""
    array, member = field.ensemble.dataset[field.name], field.ensemble.member
    along = [name for name, c in array.coords.items() if member in c.dims]
    return array.drop_vars(along).isel({member: 0})


def _as_rows(task: Lazy[Array], count: int, target: Field, runner: Runner) -> Data:
    """Rows of B as (row, *the stored dimensions of the target)."""
    data = runner.array(task, (count, *target.canonical().shape[1:]), float)
    member = target.ensemble.member
    return target.stored(data, (member, *target.ensemble.dims_of(target.name)))


def _map_point(
    source: Field,
    target: Field,
    request: Lazy[_Request],
    runner: Runner,
    at: Position,
) -> xr.DataArray:
    dataset = source.ensemble.dataset
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise ValueError(f"at must give one value for each coordinate, not {at!r}.")
    names = {*dataset.variables, *dataset.dims}
    if unknown := [name for name in at if name not in names and not role_of_name(name)]:
        raise ValueError(f"at has {unknown[0]!r}, which is not among {list(dataset.coords)}.")
    point = xr.DataArray(0.0, dict(at), name=source.name)
    placement = place(ObservedVariable.of_point(point, source.name), source)
    _require_used(placement.status[0], at)
    plan = Plan.of([placement], [target])
    window, planes = read_window(plan, source, plan.tiles[0], plan.picks[source])
    block, active = target.canonical(), runner.operand(target.active())
    location = runner.constant((at, window))
    sets = gather_observations(plan)
    task = runner.call(_multiply_point, sets, planes, request, location, block, active)
    like = _first_member(target)
    return xr.DataArray(_as_rows(task, 1, target, runner)[0], like.coords, like.dims)


def _build_matrix(
    source: Field, target: Field, request: Lazy[_Request], runner: Runner
) -> xr.DataArray:
    rows, columns = _first_member(source), _first_member(target)
    if rows.size * max(rows.size, columns.size) > MOST_MATRIX_ENTRIES:
        raise ValueError(
            f"A matrix of {rows.size:,} x {columns.size:,} entries is too large: the limit is "
            f"{MOST_MATRIX_ENTRIES:,}. Ask for a map against one point, with at=."
        )
    blocks = [runner.operand(d) for f in (source, target) for d in (f.canonical(), f.active())]
    shape = source.canonical().shape[1:]
    data = _as_rows(runner.call(_multiply_all, request, *blocks), math.prod(shape), target, runner)
    data = data.reshape(len(data), -1).T.reshape(-1, *shape)
    data = source.stored(data, (source.ensemble.member, *rows.dims)).reshape(columns.size, -1).T
    names = {name for name, c in columns.coords.items() if c.ndim} | set(columns.dims)
    columns = columns.rename({name: f"{name}_2" for name in names})
    coords = {**columns.coords, **rows.coords}
    matrix = data.reshape(*rows.shape, *columns.shape)
    return xr.DataArray(matrix, coords, (*rows.dims, *columns.dims))


def _require_used(status: int, at: Position) -> None:
    if status != Status.used:
        raise ValueError(f"The point {dict(at)} cannot be used: it is {STATUS_NAMES[status]}.")


def _multiply_point(
    sets: list[Innovations],
    planes: Planes,
    request: _Request,
    location: tuple[Position, Window],
    block: Array,
    active: Array | None,
) -> Array:
    at, window = location
    _require_used(sets[0].status[0], at)
    stencil, wet = window.stencil(window.locate(sets[0])[1], planes, sets[0].corners)
    _require_used(Status.used if wet[0] else Status.masked, at)
    scaled, unit = scale_stencil(stencil, planes)
    fields = np.zeros((1, *planes.mean.shape))
    scaled.add_adjoint(unit[None], fields)
    return _multiply(request, planes, window.levels, fields, block, active, np.nan)


def _multiply_all(
    request: _Request,
    source: Array,
    source_active: Array | None,
    block: Array,
    active: Array | None,
) -> Array:
    axes = len(request.lines[0])
    planes = as_planes(source, source_active, request.source, axes, np.dtype(float))
    weights = planes.scale_like(np.dtype(float)) * (True if planes.valid is None else planes.valid)
    fields = np.diag(np.broadcast_to(weights, planes.mean.shape).ravel())
    fields = fields.reshape(-1, *planes.mean.shape)
    return _multiply(request, planes, None, fields, block, active, 0)


def _multiply(
    request: _Request,
    source: Planes,
    levels: Array | None,
    fields: Array,
    block: Array,
    active: Array | None,
    masked: float,
) -> Array:
    """B z on the target, in its units, with the value `masked` in its masked cells.

    `levels` are those of the `source` planes, or None if the source is a whole variable.
    """
    planes = as_planes(block, active, request.target, len(request.lines[0]), np.dtype(float))
    source, target = replace(source, anomalies=source.anomalies.astype(float)), planes
    if request.keep_agreed:
        source, target = source.mask_no_spread(), planes.mask_no_spread()
        fields = fields if source.valid is None else fields * source.valid
    # Each part has its share, and then B z, z'B z and the target's variances.
    parts = []
    share = np.zeros(())
    if request.local and request.pair:
        *products, least_share = request.pair.times(request.local, source, levels, fields, target)
        share = 1 - (1 - request.local_weight) * (1 - least_share)
        parts.append((share, products))
    if request.variational:
        parts.append((1 - share, list(_multiply_prior(request, source, fields, target))))
    rows = np.asarray(sum(w * part[0] for w, part in parts))
    rows = rows * (True if target.valid is None else target.valid)
    if request.correlation:
        source_variance = sum(w * part[1].reshape(-1, *[1] * part[2].ndim) for w, part in parts)
        variances = np.asarray(source_variance * sum(w * part[2] for w, part in parts))
        rows = (rows / np.sqrt(np.where(variances > 0, variances, np.inf))).clip(-1, 1)
    else:
        rows *= planes.scale_like(rows.dtype)
    if planes.valid is not None:
        rows[:, ~planes.valid] = masked
    return rows.reshape(-1, *block.shape[1:])


def _multiply_prior(
    request: _Request, source: Planes, fields: Array, planes: Planes
) -> tuple[Array, Array, Array]:
    """B z from a Covariance, and for a correlation also z'B z and the target's variances."""
    grid = request.grid
    same = request.source.name == request.target.name
    sides = zip((source, planes), request.lines, request.transfers, strict=True)
    observed, target = (
        Stack(
            anomalies=side.anomalies,
            valid=side.valid,
            lines=lines,
            transfer=transfer,
            levels=0 * side.scale,
            observed=side is source or same,
        )
        for side, lines, transfer in sides
    )
    method = request.method
    if method is None:
        wet = source.valid if observed.transfer.is_identity else None
        statistics = measure_lags(observed.on_analysis_grid, wet, grid.lines, 0)
        method = choose_hybrid(statistics, len(source.anomalies), grid, tiled=False)
    prior = Prior(method, grid, [observed], None)
    projection = prior.project([fields])
    rows = prior.times(projection, len(fields), target)
    if not request.correlation:
        return rows, np.zeros(()), np.zeros(())
    at_source = prior.times(projection, len(fields), observed)
    source_variance = (at_source * fields).reshape(len(fields), -1).sum(1)
    return rows, source_variance, prior.variance(target)
