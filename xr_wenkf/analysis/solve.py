"""Solve: compute the weights from the innovations, with the solver that the Plan calls for."""

from collections import Counter
from dataclasses import replace

from xr_wenkf import progress
from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.solvers.base import Problem, Solver, Weights
from xr_wenkf.analysis.solvers.blended import BlendedSolver
from xr_wenkf.analysis.solvers.local import LocalSolver
from xr_wenkf.analysis.solvers.parameters import ParameterSolver, solve_parameters
from xr_wenkf.analysis.solvers.variational import VariationalSolver
from xr_wenkf.analysis.state import Feedback
from xr_wenkf.calibration.learning.carried import CarriedEstimates


def choose_solver(plan: Plan) -> Solver:
    """The LETKF, the solve with a covariance B, both blended, or the EnKF for parameters alone."""
    if plan.uses_covariance:
        return BlendedSolver(plan) if plan.local else VariationalSolver(plan)
    if plan.regions:
        from xr_wenkf.analysis.solvers.regional import RegionalSolver

        return RegionalSolver(plan)
    return LocalSolver(plan) if plan.local else ParameterSolver(plan)


def solve(problem: Problem) -> Weights:
    """The solver's weights for the gridded fields, and the plain EnKF's for any parameters."""
    progress.stage("solving")
    plan, solver, innovations, estimates = problem
    run = plan.run
    on_grids = solver.solve(innovations, estimates)
    parameters = None
    if set(plan.variables) & set(plan.working.forecast.layout.parameters) and not plan.is_oi:
        parameters = run.call(solve_parameters, innovations, solver.select_filter(estimates))
    influence = solver.influence(innovations, estimates) if plan.needs.influence else Counter()
    learnt = solver.learn(innovations, estimates)
    estimates, report = solver.conclude(estimates)
    return Weights(
        lookup=lambda field, tile, levels: (
            on_grids(field, tile, levels) if any(field.axes) else parameters
        ),
        estimates=estimates,
        report=run.call(_with_influence, report, influence),
        feedback=run.call(_with_radii, estimates, learnt),
    )


def _with_influence(report: Report, influence: Counter[str]) -> Report:
    return replace(report, influence=influence)


def _with_radii(estimates: Estimates, learnt: CarriedEstimates) -> Feedback:
    return estimates.feedback + Feedback(learnt)
