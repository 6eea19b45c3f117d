"""Enforce the laws that couple levels or variables, in a large lazy state.

Such a law needs whole columns, and is not known when the graph is built. A graph that gathered the
columns in case one is found would hold the whole state in memory. So one task receives the laws,
and usually has nothing to do. If any couples fields, that task builds and computes a second graph
for just those variables.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

from xr_wenkf import progress
from xr_wenkf.analysis.options import Needs, Options
from xr_wenkf.analysis.planning.build import plan_working_ensemble
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.result import Result
from xr_wenkf.analysis.working.ensemble import WorkingEnsemble
from xr_wenkf.execution.computing import compute_in_a_task
from xr_wenkf.execution.limits import Limits, get_limits, use_limits
from xr_wenkf.execution.reading import copy_reading, is_large
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.laws.enforcement import list_couplable
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.selection import VariableSelection
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.placement import Placement, rebind

TakeSteps = Callable[[Plan, list[Placement], Laws], Result]


class _Job(NamedTuple):
    """The inputs of the second graph, wrapped so that the task does not wait for their arrays."""

    take_steps: TakeSteps
    forecast: Ensemble
    observations: list[Placement]
    options: Options
    selection: VariableSelection
    limits: Limits


def analyse_coupled_fields(
    plan: Plan, observations: list[Placement], laws: Lazy[Laws], take_steps: TakeSteps
) -> Lazy[dict[Hashable, Array]] | None:
    """A task that gives the coupled variables. None if the main graph can enforce the laws."""
    scope = plan.law_scope
    if scope is None or not is_lazy(laws) or not is_large(scope.forecast):
        return None
    if not list_couplable(scope):
        return None
    # A scheduler must not get a key of the main graph again, where dask may have fused its task.
    forecast = Ensemble(copy_reading(scope.forecast.dataset), gridless=True)
    options = plan.options
    job = _Job(
        take_steps=take_steps,
        forecast=forecast,
        observations=rebind(observations, scope.forecast, forecast),
        options=replace(options, archive=options.archive and copy_reading(options.archive)),
        selection=plan.selection,
        limits=get_limits(),
    )
    return plan.run.call(_analyse, plan.run.constant(job), laws)


def _analyse(job: _Job, laws: Laws) -> dict[Hashable, Array]:
    names = [name for name in job.selection.analysed if name in laws.list_coupled()]
    if not names:
        return {}
    with use_limits(job.limits), progress.hide():
        working = WorkingEnsemble(job.forecast, job.observations, job.selection, job.options)
        plan = plan_working_ensemble(working, job.selection, job.options, None, Needs())
        analysis = job.take_steps(plan, job.observations, laws).analysis
        computed = compute_in_a_task([analysis[name].data for name in names])
    return dict(zip(names, computed, strict=True))
