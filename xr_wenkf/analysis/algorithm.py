"""One analysis, from a labelled forecast to a labelled analysis."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.analysis.constrain import constrain
from xr_wenkf.analysis.estimate import Settings, settle
from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.screen import screen
from xr_wenkf.analysis.solve import choose_solver
from xr_wenkf.analysis.solver import Scheme
from xr_wenkf.analysis.update import Solution, update
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.placement import Placement, moved_to


@dataclass(frozen=True)
class Outcome:
    """The analysis, and what it did."""

    analysis: xr.Dataset
    report: Lazy[Report]
    forecast: Ensemble  # as the update reads it, so that diagnostics can share the reading


def solved(problem: Plan, options: Options) -> tuple[Solution, Lazy[Report]]:
    """The algorithm. Each line runs at once on NumPy arrays, or adds its tasks to a graph."""
    scheme = choose_solver(problem)
    innovations, settings = settled(scheme, problem, options)
    progress.stage("solving")
    weights = scheme.solve(innovations, settings)
    influence = scheme.influence(innovations, settings) if options.influence else Counter()
    return (settings, weights), problem.run.call(_report_of, settings, influence)


def settled(
    scheme: Scheme, problem: Plan, options: Options
) -> tuple[Lazy[list[Innovations]], Lazy[Settings]]:
    """Its first half: predict, screen, and estimate the method and the inflation."""
    run = problem.run
    progress.stage("predicting")
    innovations = screen(problem, scheme.predict())
    progress.stage("choosing the method")
    method = scheme.estimate(innovations) if options.estimates else run.constant(options.method)
    return innovations, run.call(settle, innovations, method, run.constant(options), problem.key)


def analyse(
    ensemble: Ensemble,
    placements: list[Placement],
    options: Options,
    carried: Mapping[Key, Inflation] | None = None,
    warn: bool = True,
) -> Outcome:
    """Solve every problem, and update every variable.

    `carried` holds the adaptive inflation of earlier cycles. With `warn`, a lazy analysis gives its
    warnings from its tasks, since no one will see its report.
    """
    if not placements:
        return Outcome(ensemble.dataset.copy(), Report(Counter(used=0)), ensemble)
    given = [p for p in placements if p.observed.predicted is not None]
    if options.archive is not None and options.members > 1 and 0 < len(given) < len(placements):
        first = analyse(ensemble, given, replace(options, archive=None), carried, warn)
        return _continued(first, [p for p in placements if p not in given], options, warn)
    plan = make_plan(ensemble, placements, replace(options, warn=warn))
    options, solutions, reports = plan.options, {}, []
    for problem in plan.parts:
        own = replace(options, inflation=(carried or {}).get(problem.key, options.inflation))
        solutions[problem.key], report = solved(problem, own)
        reports.append(report)
    updated, counts = update(plan, solutions)
    analysis, clipped = constrain(plan, updated)
    total = plan.run.call(sum, reports + counts + clipped, Report())
    return Outcome(analysis, total, plan.working.forecast)


def _continued(
    first: Outcome, placements: list[Placement], options: Options, warn: bool
) -> Outcome:
    """The states of an archive have no equivalents. So those go first, and then it joins in."""
    ensemble = Ensemble(first.analysis)
    options = replace(options, inflation=Inflation())
    last = analyse(ensemble, moved_to(placements, ensemble), options, warn=warn)
    run = Runner(not isinstance(last.report, Report))
    return Outcome(
        last.analysis, run.call(sum, [first.report, last.report], Report()), first.forecast
    )


def _report_of(settings: Settings, influence: Counter[str]) -> Report:
    return replace(settings.report, influence=influence)
