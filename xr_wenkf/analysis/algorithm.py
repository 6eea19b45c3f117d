"""The steps of one analysis, in their order. docs/architecture.md says what each does."""

from xr_wenkf.analysis.align import align, discount
from xr_wenkf.analysis.back_transform import back_transform
from xr_wenkf.analysis.calibrate import calibrate
from xr_wenkf.analysis.clipping import clip_to_bounds
from xr_wenkf.analysis.coupled import analyse_coupled_fields
from xr_wenkf.analysis.estimate import estimate
from xr_wenkf.analysis.increments import compute_increments
from xr_wenkf.analysis.model_error.additive import add_model_error
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.recentre import recentre
from xr_wenkf.analysis.report import report, report_laws
from xr_wenkf.analysis.result import Result
from xr_wenkf.analysis.screen import screen
from xr_wenkf.analysis.solve import choose_solver, solve
from xr_wenkf.analysis.solvers.base import Problem
from xr_wenkf.analysis.state import join_feedback
from xr_wenkf.analysis.update import update
from xr_wenkf.execution.tasks import Task
from xr_wenkf.laws.derivation import derive
from xr_wenkf.laws.enforcement import enforce_laws
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.search import find_laws
from xr_wenkf.observations.placement import Placement


def pose_problem(plan: Plan, after: Task = None) -> Problem:
    """The steps before the solve, for one part. All later steps wait for the task `after`."""
    solver = choose_solver(plan)
    sample = solver.sample  # which is the whole part, unless its observations are very many
    innovations = predict(sample, solver.estimate_shift(), solver.windows)
    innovations = screen(sample, innovations)
    innovations, calibrated = calibrate(sample, innovations, lambda: solver.coast)
    innovations = discount(sample, innovations)
    estimates = estimate(sample, innovations, calibrated, solver.estimate_method)
    return Problem(plan, solver, innovations, plan.run.after(after, estimates))


def take_steps(plan: Plan, observations: list[Placement], laws: Laws | None = None) -> Result:
    """Analyse a Plan, finding the `laws` unless they are given. On dask arrays it adds tasks."""
    coupled = None
    if laws is None:
        laws = find_laws(plan.law_scope, at_once=plan.needs.computes_at_once)
        coupled = analyse_coupled_fields(plan, observations, laws, take_steps)
    plan, moves = align(plan, observations, laws)
    gate = laws if coupled is None else coupled
    weights = {part.key: solve(pose_problem(part, after=gate)) for part in plan.parts}
    updated, counts = update(plan, weights, laws)
    analysis, mixtures = back_transform(plan, updated)
    analysis, feedback = add_model_error(plan, analysis, plan.model_error, laws)
    analysis = recentre(plan, analysis, laws)
    analysis, clipped = clip_to_bounds(plan, analysis)
    analysis, sums = enforce_laws(plan.law_scope, analysis, laws, coupled)
    analysis, limits = derive(plan.law_scope, analysis, laws)

    findings = [part.report for part in weights.values()]
    findings += [*counts, *mixtures, *clipped, *moves, report_laws(plan, laws, [*sums, *limits])]
    return Result(
        analysis=analysis,
        report=report(plan, observations, analysis, findings),
        feedback=plan.run.call(join_feedback, [*(p.feedback for p in weights.values()), feedback]),
        increments=compute_increments(plan, analysis, laws),
    )
