"""Solve: compute the weights, with the solver that the Plan names."""

from dataclasses import replace

from xr_wenkf.analysis.blend import Blend
from xr_wenkf.analysis.local.solver import LocalScheme
from xr_wenkf.analysis.parameters import Gridless
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.solver import Scheme
from xr_wenkf.analysis.variational.solver import Variational
from xr_wenkf.covariance.hybrid import Hybrid


def choose_solver(plan: Plan) -> Scheme:
    """The solver for one part of an analysis."""
    options = plan.options
    if not plan.grid.axes:
        return Gridless(plan)
    if plan.local is None:
        return Variational(plan, keep_agreed=options.method is None)
    radius = options.vertical_radius or plan.local.vertical_radius
    local = LocalScheme(plan, replace(plan.local, vertical_radius=radius), plan.estimates_shift)
    if not plan.uses_covariance:
        return local
    hybrid = options.method if isinstance(options.method, Hybrid) else None
    return Blend(plan, hybrid, local, plan.local_weight)
