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
from xr_wenkf.analysis.options import Needs
from xr_wenkf.analysis.planning.build import replan
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.result import Result
from xr_wenkf.execution.computing import compute_in_a_task
from xr_wenkf.execution.limits import Limits, get_limits, use_limits
from xr_wenkf.execution.reading import is_large
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.laws.enforcement import list_couplable
from xr_wenkf.laws.found import Laws
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.placement import Placement

TakeSteps = Callable[[Plan, list[Placement], Laws], Result]


class _Job(NamedTuple):
    """The inputs of the second graph, wrapped so that the task does not wait for their arrays."""

    take_steps: TakeSteps
    plan: Plan
    observations: list[Placement]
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
    unread = replan(replace(plan, needs=Needs()), observations)
    job = _Job(take_steps=take_steps, plan=unread, observations=observations, limits=get_limits())
    return plan.run.call(_analyse, plan.run.constant(job), laws)


def _analyse(job: _Job, laws: Laws) -> dict[Hashable, Array]:
    names = [name for name in job.plan.variables if name in laws.list_coupled()]
    if not names:
        return {}
    with use_limits(job.limits), progress.hide():
        plan = replan(job.plan, job.observations)
        analysis = job.take_steps(plan, job.observations, laws).analysis
        computed = compute_in_a_task(analysis[names])
    return {name: computed[name].values for name in names}
