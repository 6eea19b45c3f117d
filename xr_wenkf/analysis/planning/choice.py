"""Choose the solver for a method or for "auto", from sizes alone, as docs/method.md says."""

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

_SPACING = 0.3  # radii between the nodes. Closer ones gain too little for their time
_AUTO_LOCAL = Local(spacing=_SPACING, update="square_root")
# Anomalies need fewer nodes than a mean does. A spacing of 0.5 begins to cost CRPS.
_ANOMALIES_ONLY = replace(_AUTO_LOCAL, spacing=0.4)
_EVERYWHERE = 1e15  # grid steps: the radius of an analysis without localization
_FEW_MEMBERS = 24  # with more, the LETKF alone is as accurate as with the wavelets, and quicker
_MEMBERS_TO_SHIFT = range(4, 65)  # fewer cannot be cross-validated, and more gain too little
# With this many, shifts serve the mean alone, which is several times quicker. Fewer need them for
# the anomalies too: without, a cycled ocean basin of 10 members has 18% more error.
_MEMBERS_TO_SHIFT_THE_MEAN = range(17, 65)
# The power of the taper that then leaves the anomalies about the spread that shifts would, unless
# the errors are under 1% of the spread. It was tuned with 20 and 30 members.
_ANOMALY_POWER = 1.25
_MANY_MEMBERS = 200  # beyond which sampling error calls for less and less localization
_CLOSEST_NODES = 0.125  # radii. Long radii make the nodes few, so they can lie closer
_MOST_PLANES_FOR_WAVELETS = 3  # their cost grows with the square of the observed planes
_MOST_OBSERVATIONS_FOR_WAVELETS = 3_000_000


def adapt_method(method: Method | None, plan: Plan) -> Method | None:
    """Where H(x) is precomputed, H cannot be applied, so replace the method by its LETKF form."""
    precomputed = [p for p in plan.placements if p.predicted is not None]
    if not precomputed:
        return method
    if not plan.grid.axes:
        if method not in (None, Sample()):
            raise ValueError(f"{method!r} needs a field on a grid. Use 'auto' or 'sample'.")
        return method
    if method == Sample():
        return Local(_EVERYWHERE)
    placeless = not any(p.positions for p in plan.placements)
    if method is None and (placeless or plan.members > _MANY_MEMBERS):
        return Local(_EVERYWHERE, update="square_root")
    if method is not None and (not isinstance(method, Local) or method.shift):
        raise ValueError(
            f"{method!r} needs to apply H itself, but {precomputed[0].observed.variable!r} comes "
            "as equivalents (precomputed H(x)). Use 'auto', 'letkf', 'sample' or an unshifted "
            "Local."
        )
    return method


def plan_solver(plan: Plan) -> Plan:
    """Fill in whether the LETKF runs, a solve with a covariance B, or both."""
    method = plan.method
    if not plan.grid.axes or plan.is_oi:
        return plan
    is_precomputed = any(p.predicted is not None for p in plan.placements)
    if has_perturbations(plan.placements):
        if local_part(method) or (method is None and is_precomputed):
            raise ValueError(
                "A local analysis (LETKF) tapers the observation errors, and cannot use "
                "perturbations. Give error_std or error_covariance, or use method='wavelet'."
            )
        return _with_covariance(plan)
    if isinstance(method, Local):
        return replace(plan, local=method)
    if isinstance(method, Hybrid):
        return _with_covariance(replace(plan, local=method.local, local_weight=method.local_weight))
    if method is not None:
        return _with_covariance(plan)
    return replace(plan, local=_AUTO_LOCAL) if is_precomputed else _plan_auto(plan)


def _plan_auto(plan: Plan) -> Plan:
    """The LETKF with shifts, unless few members on a plane need the wavelets' rank for the mean."""
    stretch = math.sqrt(max(plan.members / _MANY_MEMBERS, 1))
    spacing = round(max(_SPACING / stretch**2, _CLOSEST_NODES), 3)
    letkf = replace(
        plan,
        local=replace(_AUTO_LOCAL, spacing=spacing),
        estimates_shift=plan.members in _MEMBERS_TO_SHIFT,
        anomaly_power=_ANOMALY_POWER if plan.members in _MEMBERS_TO_SHIFT_THE_MEAN else None,
        stretch=stretch,
    )
    if (
        plan.forecast_members > _FEW_MEMBERS
        or plan.grid.mesh
        or not all(map(_suits_wavelets, plan.parts))
    ):
        return letkf
    # Shifted members serve the variables that are not observed better than wavelets do.
    if letkf.estimates_shift and any(len(part.state) > 1 for part in plan.parts):
        return _with_covariance(replace(letkf, local_weight=0.5))
    local = _ANOMALIES_ONLY if len(plan.grid.axes) > 1 else _AUTO_LOCAL
    return _with_covariance(replace(plan, local=local))


def _suits_wavelets(plan: Plan) -> bool:
    """Whether the fields are planes, and a solve with B is affordable."""
    has_levels = any(
        field.variable.sizes[dim] > 1
        for field in plan.state
        for dim in field.extra
        if dim not in dict(plan.key) and field.ensemble.role_of_dim(dim) != "time"
    )
    is_costly = plan.planes > _MOST_PLANES_FOR_WAVELETS or _is_crowded(plan)
    return not (has_levels or is_costly)


def _is_crowded(plan: Plan) -> bool:
    """Whether the observations are so many that they call for regions, which only the LETKF has."""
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
