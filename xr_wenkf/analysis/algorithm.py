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
from xr_wenkf.analysis.planning.choice import (
    Recipe,
    method_for,
    prepare_plan,
    recipe_for,
    scheme_for,
)
from xr_wenkf.analysis.planning.parts import Problem, separate
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Key, Report
from xr_wenkf.analysis.screen import screen
from xr_wenkf.analysis.solver import Scheme
from xr_wenkf.analysis.working.ensemble import WorkingEnsemble
from xr_wenkf.covariance.hybrid import local_part
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.execution.pieces import Solution, gate_of, updated
from xr_wenkf.execution.reading import is_large
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.levels import levels_from_surface
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.placement import Placement, moved_to, require_errors


@dataclass(frozen=True)
class Outcome:
    """The analysis, and what it did."""

    analysis: xr.Dataset
    report: Lazy[Report]
    forecast: Ensemble  # as the update reads it, so that diagnostics can share the reading


@dataclass(frozen=True)
class Analysis:
    """All that is settled before any value is read."""

    plan: Plan
    problems: list[Problem]
    recipe: Recipe
    options: Options


def solved(problem: Problem, known: Analysis, options: Options) -> tuple[Solution, Lazy[Report]]:
    """The algorithm. Each line runs at once on NumPy arrays, or adds its tasks to a graph."""
    scheme = scheme_for(problem, options, known.recipe)
    innovations, settings = settled(scheme, problem, options)
    progress.stage("solving")
    weights = scheme.solve(innovations, settings)
    influence = scheme.influence(innovations, settings) if options.influence else Counter()
    return (settings, weights), problem.runner.call(_report_of, settings, influence)


def settled(
    scheme: Scheme, problem: Problem, options: Options
) -> tuple[Lazy[list[Innovations]], Lazy[Settings]]:
    """Its first half: predict, screen, and estimate the method and the inflation."""
    run = problem.runner
    progress.stage("predicting")
    innovations = screen(problem.plan, scheme.predict())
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
    known = planned(ensemble, placements, options)
    plan, run = known.plan, known.plan.runner
    options, solutions, reports = replace(known.options, warn=warn and run.lazy), {}, []
    for problem in known.problems:
        own = replace(options, inflation=(carried or {}).get(problem.key, options.inflation))
        solutions[problem.key], report = solved(problem, known, own)
        reports.append(report)
    stage, changed, plan.options = plan.working, {}, options
    if run.lazy and is_large(stage.ensemble):
        stage.read_again(gate_of(plan, solutions))
    progress.stage("updating", sum(field.variable.size for field in plan.targets))
    for field in plan.targets:
        own_field = replace(field, ensemble=stage.ensemble)
        changed[field.name], counts = updated(own_field, plan, solutions, options)
        reports += counts
    analysis, counts = constrain(plan, changed)
    return Outcome(analysis, run.call(sum, reports + counts, Report()), stage.forecast)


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


def planned(ensemble: Ensemble, placements: list[Placement], options: Options) -> Analysis:
    """The plan of an analysis, its separate problems and its parts; or an error."""
    require_errors(placements)
    stage = WorkingEnsemble(ensemble, placements, options)
    options, method = replace(options, archive=None), options.method
    plan = Plan(
        stage.placements,
        [Field.of(stage.ensemble, name) for name in options.variables],
        own_grid=isinstance(method, Spectral) and method._is_diagonal,
        mixture=stage.mixture,
    )
    plan.working = stage
    faces = plan.reference.grid.dims[:-2] if plan.reference.grid.mesh else ()  # are one surface
    apart = tuple(dim for dim in options.independent_dims if dim not in faces)
    options = replace(options, method=(method := method_for(method, plan)), independent_dims=apart)
    _check(plan, options)
    problems = separate(plan, options.independent_dims)
    recipe = recipe_for(method, problems, plan, options.members)
    prepare_plan(plan, problems, method, recipe)
    return Analysis(plan, problems, recipe, options)


def _check(plan: Plan, options: Options) -> None:
    fields = plan.fields
    extra = {dim for field in fields for dim in field.extra}
    for dim in options.independent_dims:
        if dim not in extra or any(dim in field.dims[1 + len(field.extra) :] for field in fields):
            raise ValueError(
                f"independent_dims={dim!r} has no effect. It must be among the dimensions "
                f"that are not transformed: {sorted(map(str, extra))}."
            )
    local = local_part(options.method)
    tapered = options.vertical_radius or (local and local.vertical_radius)
    if tapered and not any(levels_from_surface(f).any() for f in fields):
        raise ValueError("vertical_radius has no effect: no variable has several levels.")
    sets = [placement.observed.options for placement in plan.placements]
    if options.update not in (None, "stochastic") and any(
        s.perturbations is not None for s in sets
    ):
        raise ValueError(f"perturbations have no effect with update={options.update!r}.")
