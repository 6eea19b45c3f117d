"""Solve: compute the weights from the innovations, with the solver that the Plan calls for."""

from collections import Counter
from dataclasses import replace

from xr_wenkf import progress
from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.solvers.base import Sets, Solver, Weights
from xr_wenkf.analysis.solvers.blended import BlendedSolver
from xr_wenkf.analysis.solvers.local import LocalSolver
from xr_wenkf.analysis.solvers.parameters import ParameterSolver, solve_parameters
from xr_wenkf.analysis.solvers.variational import VariationalSolver
from xr_wenkf.calibration.learning.learnt import CarriedEstimates
from xr_wenkf.execution.tasks import Lazy


def choose_solver(plan: Plan) -> Solver:
    """The LETKF, the solve with a covariance B, both blended, or the EnKF for parameters alone."""
    if plan.uses_covariance:
        return BlendedSolver(plan) if plan.local else VariationalSolver(plan)
    if plan.regions:
        from xr_wenkf.analysis.solvers.regional import RegionalSolver

        return RegionalSolver(plan)
    return LocalSolver(plan) if plan.local else ParameterSolver(plan)


def solve(plan: Plan, solver: Solver, innovations: Sets, estimates: Lazy[Estimates]) -> Weights:
    """The solver's weights for the gridded fields, and the plain EnKF's for any parameters."""
    progress.stage("solving")
    run, options = plan.run, plan.options
    on_grids, parameters = solver.solve(innovations, estimates), None
    if set(options.variables) & set(plan.working.forecast.layout.parameters) and not options.is_oi:
        parameters = run.call(solve_parameters, innovations, estimates)
    influence = solver.influence(innovations, estimates) if options.influence else Counter()
    learnt = solver.learn(innovations, estimates)
    estimates, report = solver.conclude(estimates)
    return Weights(
        lambda field, *piece: on_grids(field, *piece) if any(field.axes) else parameters,
        estimates,
        run.call(_report, report, influence, learnt),
    )


def _report(report: Report, influence: Counter[str], learnt: CarriedEstimates) -> Report:
    return replace(report, influence=influence, learnt=report.learnt + learnt)
