"""Choose the solver for a method or for "auto", from sizes alone. docs/auto.md has the reasons."""

import math
from dataclasses import replace

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.planning.regions import find_usable
from xr_wenkf.covariance.hybrid import Hybrid, Method, local_part
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.grids.regridding import build_raster, build_transfer, raster_transfer
from xr_wenkf.letkf.method import Local
from xr_wenkf.numerics.geometry.transfer import Transfer
from xr_wenkf.observations.placement import has_perturbations

_AUTO_LOCAL = Local(spacing=0.3, update="square_root")
_ANOMALIES_ONLY = replace(_AUTO_LOCAL, spacing=0.4)  # anomalies need fewer nodes than a mean
_EVERYWHERE = 1e15  # grid steps: the radius of an analysis without localization
_FEW_MEMBERS = 24
_MOST_PLANES_FOR_WAVELETS = 3  # their cost grows with the square of the observed planes
_MOST_OBSERVATIONS_FOR_WAVELETS = 3_000_000
_MOST_MEMBERS_TO_SHIFT = 64
_MOST_MEMBERS_TO_SHIFT_ANOMALIES = 16  # the cost grows with their square, and the gain falls
_ANOMALY_POWER = 1.25  # which leaves about the spread that the shifted members would
_MOST_MEMBERS_FOR_NODES = 200  # a node holds the square of the members
_MOST_MEMBERS_FOR_WAVELETS = 500  # each member's solve with the hybrid takes all members
_FOR_MANY_MEMBERS = replace(_AUTO_LOCAL, spacing=0.125)  # its radii are long, so nodes are few


def adapt_method(method: Method | None, plan: Plan) -> Method | None:
    """Where H(x) is precomputed, H cannot be applied, so replace the method by its LETKF form."""
    given = [p for p in plan.placements if p.predicted is not None]
    if not given:
        return method
    if not plan.grid.axes:
        if method not in (None, Sample()):
            raise ValueError(f"{method!r} needs a field on a grid. Use 'auto' or 'sample'.")
        return method
    if method == Sample():
        return Local(_EVERYWHERE)
    placeless = not any(p.positions for p in plan.placements)
    if method is None and (placeless or plan.members > _MOST_MEMBERS_FOR_NODES):
        return Local(_EVERYWHERE, update="square_root")
    if method is not None and (not isinstance(method, Local) or method.shift):
        raise ValueError(
            f"{method!r} needs to apply H itself, but {given[0].observed.variable!r} comes as "
            "equivalents (precomputed H(x)). Use 'auto', 'letkf', 'sample' or an unshifted Local."
        )
    return method


def plan_solver(plan: Plan) -> Plan:
    """Fill in whether the LETKF runs, a solve with a covariance B, or both."""
    method = plan.method
    if not plan.grid.axes or plan.is_oi:
        return plan
    if method is None and any(p.predicted is not None for p in plan.placements):
        method = _AUTO_LOCAL
    perturbed = has_perturbations(plan.placements)
    if perturbed and local_part(method):
        raise ValueError(
            "A local analysis (LETKF) tapers the observation errors, and cannot use perturbations. "
            "Give error_std or error_covariance, or use method='wavelet'."
        )
    if isinstance(method, Local):
        return replace(plan, local=method)
    if isinstance(method, Hybrid):
        return _with_covariance(replace(plan, local=method.local, local_weight=method.local_weight))
    if method is None and not perturbed and plan.members > _MOST_MEMBERS_FOR_WAVELETS:
        stretch = math.sqrt(plan.members / _MOST_MEMBERS_FOR_NODES)
        return replace(plan, local=_FOR_MANY_MEMBERS, stretch=stretch)
    if method is not None or perturbed or plan.members > _MOST_MEMBERS_FOR_NODES:
        return _with_covariance(plan)
    shifts = 3 < plan.members <= _MOST_MEMBERS_TO_SHIFT
    shifted = replace(plan, local=_AUTO_LOCAL, estimates_shift=shifts)
    if shifts and plan.members > _MOST_MEMBERS_TO_SHIFT_ANOMALIES:
        shifted = replace(shifted, anomaly_power=_ANOMALY_POWER)
    if plan.grid.mesh or any(_is_deep(part) or _is_crowded(part) for part in plan.parts):
        return shifted
    if plan.working.forecast.layout.members > _FEW_MEMBERS:
        return _with_covariance(replace(shifted, local_weight=0.6))
    if shifts and any(len(part.state) > 1 for part in plan.parts):
        return _with_covariance(replace(shifted, local_weight=0.5))
    local = _ANOMALIES_ONLY if len(plan.grid.axes) > 1 else _AUTO_LOCAL
    return _with_covariance(replace(plan, local=local))


def _is_deep(plan: Plan) -> bool:
    """Whether a field has levels, or so many planes are observed that B would be costly."""
    layers = (
        math.prod(
            field.variable.sizes[dim]
            for dim in field.extra
            if dim not in dict(plan.key) and field.ensemble.role_of_dim(dim) != "time"
        )
        for field in plan.state
    )
    return max(layers, default=1) > 1 or plan.planes > _MOST_PLANES_FOR_WAVELETS


def _is_crowded(plan: Plan) -> bool:
    """Whether the observations are so many that they should be solved by region, as B cannot."""
    plain = [p for p in plan.placements if not p.observed.options.superobs]
    if sum(len(p.status) for p in plain) <= _MOST_OBSERVATIONS_FOR_WAVELETS:
        return False
    return sum(int(find_usable(p).sum()) for p in plain) > _MOST_OBSERVATIONS_FOR_WAVELETS


def _with_covariance(plan: Plan) -> Plan:
    """B is defined on one regular grid, so every other grid needs an interpolation to that one."""
    raster = build_raster(plan.reference) if plan.grid.mesh else None
    regular = raster.grid if raster else None
    fields = [*plan.targets, *plan.sources.values()]
    grids = {field.axes: field for field in reversed(fields) if any(field.axes)}
    if plan.method == Sample() and not raster:  # the plain EnKF needs no grid
        grids = {}
    transfers: dict[object, Transfer] = {
        axes: raster_transfer(field, raster) if raster else build_transfer(field, plan.reference)
        for axes, field in grids.items()
    }
    return replace(plan, uses_covariance=True, raster=regular, transfers=transfers)
