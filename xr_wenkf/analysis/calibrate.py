"""Calibrate: estimate R, the inflation and a static B, and give gross errors less weight."""

import operator
from collections.abc import Callable

from xr_wenkf import progress
from xr_wenkf.analysis.geometry import make_space, read_ground
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.calibration.calibrated import Calibrated, Geography, fit_calibration
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.coast import Coast
from xr_wenkf.observations.innovations import Sets


def calibrate(
    plan: Plan, innovations: Sets, find_coast: Callable[[], Lazy[Coast | None]]
) -> tuple[Sets, Lazy[Calibrated]]:
    """The corrected innovations, and the fitted values. Without calibration, nothing changes."""
    run = plan.run
    if not _has_effect(plan):
        return innovations, run.constant(Calibrated())
    progress.stage("calibrating")
    geography = read_geography(plan, find_coast)
    outputs = run.call(fit_calibration, innovations, geography, run.constant(plan.calibration))
    return run.call(operator.getitem, outputs, 0), run.call(operator.getitem, outputs, 1)


def _has_effect(plan: Plan) -> bool:
    return plan.options.calibrate or any(placement.predictors for placement in plan.placements)


def read_geography(plan: Plan, find_coast: Callable[[], Lazy[Coast | None]]) -> Lazy[Geography]:
    """The geometry, the terrain and the coast, as far as calibration needs them."""
    run = plan.run
    if not (plan.grid.axes and _has_effect(plan)):
        return run.constant(Geography())
    if not plan.options.calibrate:
        return run.constant(Geography(make_space(plan)))
    return run.call(Geography, run.constant(make_space(plan)), read_ground(plan), find_coast())
