"""`analyse`, the one driver of the accessor, the command, `cycle` and `iterate`."""

from collections import Counter
from dataclasses import replace

from xr_wenkf import progress
from xr_wenkf.analysis.algorithm import pose_problem, take_steps
from xr_wenkf.analysis.align import align
from xr_wenkf.analysis.options import Needs, Options
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.result import Result
from xr_wenkf.analysis.solvers.base import Problem
from xr_wenkf.analysis.stages import Stage, analyse_in_stages, list_stages, take_first_stage
from xr_wenkf.analysis.state import CycleState
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.laws.search import find_laws
from xr_wenkf.observations.placement import Placement, number_rows


def analyse(
    forecast: Ensemble,
    observations: list[Placement],
    options: Options,
    state: CycleState | None = None,
    needs: Needs | None = None,
) -> Result:
    """Analyse a forecast with the observations placed in it. A cycle also gives its `state`."""
    needs = needs or Needs()
    call = _describe_call(observations, options, state)
    if not observations:
        return Result(forecast.dataset.copy(), Report(Counter(used=0)), call=call)
    if needs.departures:
        observations = number_rows(observations)
    is_lazy = any(forecast.dataset.variables[name].chunks for name in options.variables)
    with progress.hide() if is_lazy else progress.show():
        if len(list_stages(forecast, observations, options)) > 1:
            result = analyse_in_stages(forecast, observations, options, state, needs)
        else:
            plan = make_plan(forecast, observations, options, state, needs)
            result = take_steps(plan, observations)
    return replace(result, call=call)


def pose_problems(
    forecast: Ensemble, observations: list[Placement], options: Options, needs: Needs | None = None
) -> list[Problem]:
    """The steps of `analyse` up to the solve, for diagnostics that need no analysis."""
    if not observations:
        raise ValueError("No observations were given.")
    if needs and needs.departures:
        observations = number_rows(observations)
    first, *later = list_stages(forecast, observations, options)
    problems = _pose_stage(forecast, first, needs)
    if later:
        _, prior, second = take_first_stage(forecast, observations, options)
        problems += _pose_stage(prior, second, needs)
    return problems


def _pose_stage(forecast: Ensemble, stage: Stage, needs: Needs | None) -> list[Problem]:
    plan = make_plan(forecast, stage.observations, stage.options, needs=needs)
    if stage.options.align:
        plan = align(plan, stage.observations, find_laws(plan.law_scope, at_once=False))[0]
    return list(map(pose_problem, plan.parts))


def _describe_call(
    observations: list[Placement], options: Options, state: CycleState | None
) -> str:
    sets = []
    for placement in observations:
        words = [f"{len(placement.status)} of {placement.observed.variable}"]
        words += [f"{name}={text}" for name, text in placement.observed.options._options().items()]
        sets.append(" ".join(words))
    seed = state.draw_seed(options.seed) if state else options.seed
    arguments = [f"<{', '.join(sets)}>", *options.arguments, f"seed={seed}"]
    return f"assimilate({', '.join(arguments)})"
