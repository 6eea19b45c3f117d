"""One analysis, step by step. Each step has a module of its own name beside this one."""

import xarray as xr

from xr_wenkf.analysis.align import align, discount
from xr_wenkf.analysis.back_transform import back_transform
from xr_wenkf.analysis.calibrate import calibrate
from xr_wenkf.analysis.estimate import Estimates, estimate
from xr_wenkf.analysis.increments import note_increments
from xr_wenkf.analysis.model_error.additive import add_model_error
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.recentre import recentre
from xr_wenkf.analysis.report import Report, report, report_laws
from xr_wenkf.analysis.screen import screen
from xr_wenkf.analysis.solve import choose_solver, solve
from xr_wenkf.analysis.solvers.base import Sets, Solver
from xr_wenkf.analysis.update import update
from xr_wenkf.execution.tasks import Lazy, Task
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.laws.derivation import derive
from xr_wenkf.laws.enforcement import enforce_laws
from xr_wenkf.laws.search import find_laws
from xr_wenkf.observations.placement import Placement


def predict_and_estimate(plan: Plan, after: Task = None) -> tuple[Solver, Sets, Lazy[Estimates]]:
    """The steps before the solve, for one part. `estimate_method` and `influence` stop here.

    The estimates, and so all later steps, wait for the task `after`.
    """
    solver = choose_solver(plan)
    plan = solver.sample
    predicted = predict(plan, solver.estimate_shift(), solver.windows)
    innovations, calibrated = calibrate(plan, screen(plan, predicted), lambda: solver.coast)
    innovations = discount(plan, innovations)
    estimates = estimate(plan, innovations, calibrated, solver.estimate_method)
    return solver, innovations, plan.run.after(after, estimates)


def analyse(
    forecast: Ensemble, observations: list[Placement], options: Options
) -> tuple[xr.Dataset, Lazy[Report]]:
    """The analysis ensemble, and what was done. On dask arrays, each step only adds its tasks."""
    plan, weights = make_plan(forecast, observations, options), {}
    laws = find_laws(plan)
    plan, moves = align(plan, observations, options, laws)
    for part in plan.parts:  # one, unless there are independent_dims
        weights[part.key] = solve(part, *predict_and_estimate(part, laws))
    updated, counts = update(plan, weights, laws)
    analysis, clipped = back_transform(plan, updated)
    analysis, increments = add_model_error(plan, analysis, options.model_error, laws)
    analysis = recentre(plan, analysis, options.centre, laws)
    analysis, sums = enforce_laws(plan, analysis, laws)
    analysis, limits = derive(plan, analysis)
    findings = [*(each.report for each in weights.values()), *counts, *clipped, *increments]
    findings += [*moves, report_laws(plan, laws, [*sums, *limits])]
    return note_increments(plan, analysis, laws), report(plan, observations, analysis, findings)
