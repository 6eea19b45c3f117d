"""Estimate: fit the localization and the inflation to the members and the innovations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from xr_wenkf import progress
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report, Statuses, report_statuses
from xr_wenkf.analysis.state import Feedback
from xr_wenkf.calibration.calibrated import Calibrated
from xr_wenkf.calibration.learning.carried import CarriedEstimates, name_part
from xr_wenkf.calibration.learning.misfits import measure_misfits
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.calibration.spread import adapt_inflation
from xr_wenkf.calibration.values import Calibration
from xr_wenkf.covariance.hybrid import Hybrid, Method, local_part
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.filters import Filter
from xr_wenkf.letkf.method import Local
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.innovations import Innovations, Sets, select_used
from xr_wenkf.warning import Told, once


@dataclass(frozen=True)
class Estimates:
    """What is estimated from the data for one part: its filter, and its calibration."""

    filter: Filter[Method] | None  # None if no observation can move the forecast
    calibrated: Calibrated  # without its innovations and verdicts
    whole_values: list[Array]  # in a cycle, the observed values before a static part was taken off
    report: Report  # of the screening and of these estimates
    feedback: Feedback

    def select_local(self) -> Filter[Local] | None:
        """The LETKF that moves the members, if one does."""
        if self.filter is None or (local := local_part(self.filter.method)) is None:
            return None
        return cast(Filter[Local], replace(self.filter, method=local))


class _Request(NamedTuple):
    """The options that concern the filter. Unlike `Options`, it is light enough for a task."""

    method: Method | None
    update: str | None
    vertical_radius: float | None
    seed: int
    warns: Told | None


def estimate(
    plan: Plan,
    innovations: Sets,
    calibrated: Lazy[Calibrated],
    estimate_method: Callable[[Sets], Lazy[Method | None]],
) -> Lazy[Estimates]:
    """Fill in what the options leave open. `estimate_method` comes from the solver."""
    progress.stage("choosing the method")
    run, options = plan.run, plan.options
    local = local_part(plan.method)
    is_open = plan.method is None or (local is not None and local.radius is None)
    method = estimate_method(innovations) if is_open else run.constant(plan.method)
    seed = plan.cycle.draw_seed(options.seed) if plan.cycle else options.seed
    request = _Request(
        method=plan.method,
        update=options.update,
        vertical_radius=options.vertical_radius,
        seed=seed,
        warns=plan.warns,
    )
    settings = run.constant(plan.calibration)
    return run.call(_estimate, innovations, calibrated, method, run.constant(request), settings)


def _estimate(
    innovations: list[Innovations],
    calibrated: Calibrated,
    method: Method | None,
    request: _Request,
    settings: CalibrationSettings,
) -> Estimates:
    part = settings.part
    is_cycled = settings.carried is not None
    report = report_statuses(list(map(Statuses.of, innovations)), is_cycled)
    if not part:  # here, since a lazy analysis may never compute its report
        report.require_a_match()
    report += Report(unused=calibrated.unused, fits=calibrated.fits, verdicts=calibrated.verdicts)
    sets = select_used(innovations)
    learnt = calibrated.learnt
    inflation = calibrated.inflation or settings.inflation
    if not calibrated.static and not any(rows.unit.any() for rows in sets):
        method = None
        report.identical = int(bool(sets))

    chosen = None
    if method is not None:
        local = local_part(method)
        report += _report_choice(method, request.method, calibrated.calibration, settings)
        if inflation.variance is not None:
            if calibrated.inflation is None:  # else calibration has adapted it
                inflation = adapt_inflation(
                    inflation, sets, is_local=local is not None, is_single=settings.members == 1
                )
            report.inflations[part] = inflation.factor
            learnt += CarriedEstimates(inflations={name_part(part): inflation})
        chosen = Filter(
            method=method,
            inflation=inflation,
            update=request.update or (local and local.update) or "stochastic",
            vertical_radius=request.vertical_radius or (local.vertical_radius if local else None),
            seed=request.seed,
            keep_agreed=request.method is None or local is not None,
        )

    feedback = Feedback()
    if is_cycled:
        whole = calibrated.innovations or innovations
        misfits = measure_misfits(whole, inflation.factor, calibrated.static_variances)
        feedback = Feedback(learnt, tuple(misfits), (inflation.factor,))
    if request.warns:
        with once(request.warns):
            report.announce(part=part)
    return Estimates(
        filter=chosen,
        calibrated=replace(calibrated, innovations=[], verdicts=[]),
        whole_values=[rows.values for rows in calibrated.innovations if calibrated.static],
        report=report,
        feedback=feedback,
    )


def _report_choice(
    method: Method,
    requested: Method | None,
    calibration: Calibration | None,
    settings: CalibrationSettings,
) -> Report:
    """Report the estimated method and calibration, in a form that the user can pass back."""
    report = Report()
    fitted = calibration.as_mapping() if calibration else None
    if method != requested and isinstance(method, Local | Hybrid):
        report.methods[settings.part] = replace(method, calibration=fitted)
        return report
    if method != requested:
        report.methods[settings.part] = method
    if fitted and settings.given is None:
        report.calibrations[settings.part] = fitted
    return report
