"""One analysis, from a labelled forecast to a labelled analysis."""

import operator
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import xarray as xr

from xr_wenkf.analysis.choice import Recipe, prepare_plan, recipe_for, scheme_for
from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.plan import Plan
from xr_wenkf.analysis.problems import Problem, separate
from xr_wenkf.analysis.report import Key, Report
from xr_wenkf.analysis.scheme import WeightsOn
from xr_wenkf.analysis.settings import Settings, settle
from xr_wenkf.analysis.targets import updated
from xr_wenkf.analysis.tasks import Lazy
from xr_wenkf.containers import replaced
from xr_wenkf.covariance.hybrid import local_part
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.levels import levels_from_surface
from xr_wenkf.observations.departures import screen
from xr_wenkf.observations.placement import Placement, require_errors


@dataclass(frozen=True)
class Outcome:
    """The analysis, and what it did."""

    analysis: xr.Dataset
    report: Lazy[Report]


def solved(problem: Problem, options: Options, recipe: Recipe) -> tuple[Lazy[Settings], WeightsOn]:
    """The algorithm. Each line runs at once on NumPy arrays, or adds its tasks to a graph."""
    run, scheme = problem.runner, scheme_for(problem, options, recipe)
    departures = run.call(screen, scheme.predict())
    method = scheme.estimate(departures) if options.estimates else run.constant(options.method)
    settings = run.call(settle, departures, method, run.constant(options), problem.key)
    return settings, scheme.solve(departures, settings)


def analyse(
    geometry: Geometry,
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
        return Outcome(geometry.dataset.copy(), Report(Counter(used=0)))
    plan, problems, recipe = planned(geometry, placements, options)
    run, options = plan.runner, replace(options, warn=warn and plan.runner.lazy)
    solutions = {}
    for problem in problems:
        inflation = (carried or {}).get(problem.key, options.inflation)
        solutions[problem.key] = solved(problem, replace(options, inflation=inflation), recipe)
    reports = [run.call(operator.attrgetter("report"), s) for s, _ in solutions.values()]
    changed = {}
    for field in plan.targets:
        changed[field.name], counts = updated(field, plan, solutions, options)
        reports += counts
    return Outcome(replaced(geometry.dataset, changed), run.call(Report.total, reports))


def planned(
    geometry: Geometry, placements: list[Placement], options: Options
) -> tuple[Plan, list[Problem], Recipe]:
    """The plan of an analysis, its separate problems and its parts; or an error."""
    require_errors(placements)
    method = options.method
    plan = Plan(
        placements,
        [Field.of(geometry, name) for name in options.variables],
        own_grid=isinstance(method, Spectral) and method._is_diagonal,
    )
    _check(plan, options)
    problems = separate(plan, options.independent_dims)
    recipe = recipe_for(method, problems, plan)
    prepare_plan(plan, problems, method, recipe)
    return plan, problems, recipe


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
