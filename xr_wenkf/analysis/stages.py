"""Analyse in two stages where an archive meets sets with precomputed H(x).

The archive has no H(x) for those sets, so they go first, without it. Only that stage inflates.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from xr_wenkf.analysis.algorithm import take_steps
from xr_wenkf.analysis.increments import compute_increments
from xr_wenkf.analysis.options import Needs, Options
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.analysis.report import add_up, report_departures
from xr_wenkf.analysis.result import Result
from xr_wenkf.analysis.state import CycleState, join_feedback
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.tasks import Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.laws.derivation import derive
from xr_wenkf.laws.found import Laws
from xr_wenkf.observations.placement import Placement, move_to


class Stage(NamedTuple):
    """The observations and the options of one analysis."""

    observations: list[Placement]
    options: Options


def list_stages(forecast: Ensemble, observations: list[Placement], options: Options) -> list[Stage]:
    """The analyses to run in turn. Usually there is only one."""
    precomputed = [p for p in observations if p.observed.predicted is not None]
    rest = [p for p in observations if p.observed.predicted is None]
    if options.archive is None or forecast.layout.members == 1 or not (precomputed and rest):
        return [Stage(observations, options)]
    return [
        Stage(precomputed, replace(options, archive=None, recentre=None)),
        Stage(rest, replace(options, inflation=Inflation())),
    ]


def take_first_stage(
    forecast: Ensemble,
    observations: list[Placement],
    options: Options,
    state: CycleState | None = None,
    needs: Needs | None = None,
) -> tuple[Result, Ensemble, Stage]:
    """The Result of the first of two stages, its analysis, and the second stage placed in that."""
    first, second = list_stages(forecast, observations, options)
    widened = replace(first.options, variables=_list_read(forecast, observations, options))
    plan = make_plan(forecast, first.observations, widened, state, needs)
    result = take_steps(plan, first.observations)
    prior = Ensemble(result.analysis)
    return result, prior, Stage(move_to(second.observations, prior), second.options)


def _list_read(
    forecast: Ensemble, observations: list[Placement], options: Options
) -> tuple[Hashable, ...]:
    """The variables that the second stage reads. `variables=` only chooses which are kept."""
    read = {*options.variables, *(options.archive or ()), *(p.field.name for p in observations)}
    return tuple(name for name in forecast.layout.variables if name in read)


def analyse_in_stages(
    forecast: Ensemble,
    observations: list[Placement],
    options: Options,
    state: CycleState | None,
    needs: Needs,
) -> Result:
    """Run the second stage on the result of the first, and add up their findings."""
    first, _ = list_stages(forecast, observations, options)
    stage_needs = replace(needs, departures=False)
    early, prior, second = take_first_stage(forecast, observations, options, state, stage_needs)
    plan = make_plan(prior, second.observations, second.options, state, stage_needs)
    late = take_steps(plan, second.observations)

    analysis = late.analysis
    increments = early.increments | {
        name: change + early.increments.get(name, 0) for name, change in late.increments.items()
    }
    if set(options.variables) != set(_list_read(forecast, observations, options)):
        plan = make_plan(forecast, first.observations, first.options, state, stage_needs)
        chosen = {name: analysis[name].variable for name in plan.variables}
        analysis = derive(plan.law_scope, replace_variables(forecast.dataset, chosen), Laws())[0]
        kept = {name: increments[name] for name in plan.variables if name in increments}
        increments = compute_increments(plan, analysis, Laws()) | kept
    reports = [early.report, late.report]
    if needs.departures:
        reports.append(report_departures(observations, forecast, analysis))
    run = Runner(is_lazy(late.report))
    return Result(
        analysis=analysis,
        report=run.call(add_up, reports),
        feedback=run.call(join_feedback, [early.feedback, late.feedback]),
        increments=increments,
    )
