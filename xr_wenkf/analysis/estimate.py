"""Estimate: fit the localization and the inflation to the members and the innovations."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from xr_wenkf import progress
from xr_wenkf.analysis.calibrate import Calibrated
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report, Statuses, report_statuses
from xr_wenkf.calibration.increments import StaticField
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.learning.learnt import CarriedEstimates, name_part
from xr_wenkf.calibration.learning.misfits import measure_misfits
from xr_wenkf.calibration.spread import adapt_inflation
from xr_wenkf.calibration.values import Calibration
from xr_wenkf.covariance.hybrid import Hybrid, Method, local_part
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.letkf.method import Local
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.innovations import Innovations, select_used


@dataclass(frozen=True)
class Estimates:
    """What the data settle: the method with all its radii, and the inflation."""

    method: Method | None  # None if no observation can move the forecast
    inflation: Inflation
    update: str
    vertical_radius: float | None
    seed: int
    keep_agreed: bool  # whether cells stay as they are where all members have the same value
    whole_values: list[Array]  # in a cycle, the observed values before a static part was taken off
    calibrated: Calibrated  # without its innovations
    report: Report  # of the screening and of these estimates

    @property
    def static(self) -> dict[str, StaticField]:
        """The static part of each observed variable's error."""
        return self.calibrated.static

    @property
    def local(self) -> Local | None:
        """The LETKF that moves the members, if one does."""
        return local_part(self.method)


def estimate(
    plan: Plan,
    innovations: Lazy[list[Innovations]],
    calibrated: Lazy[Calibrated],
    estimate_method: Callable[[Lazy[list[Innovations]]], Lazy[Method | None]],
) -> Lazy[Estimates]:
    """Fill in what the options leave open. `estimate_method` comes from the solver."""
    progress.stage("choosing the method")
    run, options = plan.run, plan.options
    is_open = options.has_open_method
    method = estimate_method(innovations) if is_open else run.constant(options.method)
    return run.call(_estimate, innovations, calibrated, method, run.constant(options), plan.key)


def _estimate(
    innovations: list[Innovations],
    calibrated: Calibrated,
    method: Method | None,
    options: Options,
    key: Key,
) -> Estimates:
    report = report_statuses(
        list(map(Statuses.of, innovations)), is_cycled=options.carried is not None
    )
    if not key:  # here, since a lazy analysis may never compute its report
        report.require_a_match()
    report += calibrated.report
    sets = select_used(innovations)
    inflation = calibrated.inflation or options.inflation_of(key)
    if not calibrated.static and not any(rows.unit.any() for rows in sets):
        method, report.identical = None, int(bool(sets))
    local = local_part(method)
    if method is not None:
        _record(report, key, method, calibrated.calibration, options)
        if inflation.variance is not None:
            if calibrated.inflation is None:  # else `calibrate` has adapted it
                is_local, is_single = local is not None, options.members == 1
                inflation = adapt_inflation(inflation, sets, is_local, is_single)
            report.learnt += CarriedEstimates(inflations={name_part(key): inflation})
    if options.carried is not None:
        report.factors = [inflation.factor]
        whole = calibrated.innovations or innovations
        report.misfits = measure_misfits(whole, inflation.factor, calibrated.stand_ins)
    if options.warn:
        report.announce(part=key)
    return Estimates(
        method=method,
        inflation=inflation,
        update=options.update or (local and local.update) or "stochastic",
        vertical_radius=options.vertical_radius or (local.vertical_radius if local else None),
        seed=options.seed,
        keep_agreed=options.method is None or local is not None,
        whole_values=[rows.values for rows in calibrated.innovations if calibrated.static],
        calibrated=replace(
            calibrated, innovations=[], report=replace(calibrated.report, verdicts=[])
        ),
        report=report,
    )


def _record(
    report: Report, key: Key, method: Method, calibration: Calibration | None, options: Options
) -> None:
    """Note what the data settled, in the form that can be passed back."""
    fitted = calibration.as_mapping() if calibration else None
    if method != options.method and isinstance(method, Local | Hybrid):
        report.methods[key] = replace(method, calibration=fitted)
        return
    if method != options.method:
        report.methods[key] = method
    if fitted and options.calibration is None:
        report.calibrations[key] = fitted
