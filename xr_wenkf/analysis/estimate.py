"""Estimate: fit the localization and the inflation to the members and the innovations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xr_wenkf import progress
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report, is_gross, report_statuses
from xr_wenkf.covariance.hybrid import Method, local_part
from xr_wenkf.covariance.inflation import Inflation
from xr_wenkf.covariance.local import Local
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.kernels.arrays import join
from xr_wenkf.observations.innovations import Innovations, select_used

# The LETKF's adaptive inflation is at least 1 + this / N^1.5. Sampling error takes spread in every
# cycle, and where the observation errors dwarf the spread the innovations show that too late.
_SAMPLING_LOSS = 0.5
_LEAST_OF_AN_ARCHIVE = 0.1  # the least forecast error of a single state, in archive spreads


@dataclass(frozen=True)
class Estimates:
    """What the data settle: the method with all its radii, and the inflation."""

    method: Method | None  # None if no observation can move the forecast
    inflation: Inflation
    update: str
    vertical_radius: float | None
    seed: int
    keep_agreed: bool  # whether cells stay as they are where all members have the same value
    report: Report  # of the screening and of these estimates

    @property
    def local(self) -> Local | None:
        """The LETKF that moves the members, if one does."""
        return local_part(self.method)


def estimate(
    plan: Plan,
    innovations: Lazy[list[Innovations]],
    estimate_method: Callable[[Lazy[list[Innovations]]], Lazy[Method | None]],
) -> Lazy[Estimates]:
    """Fill in what the options leave open. `estimate_method` comes from the solver."""
    progress.stage("choosing the method")
    run, options = plan.run, plan.options
    is_open = options.has_open_method
    method = estimate_method(innovations) if is_open else run.constant(options.method)
    return run.call(_estimate, innovations, method, run.constant(options), plan.key)


def _estimate(
    innovations: list[Innovations], method: Method | None, options: Options, key: Key
) -> Estimates:
    report = report_statuses(innovations, is_cycled=options.carried is not None)
    sets = select_used(innovations)
    inflation = (options.carried or {}).get(key, options.inflation)
    if not any(rows.unit.any() for rows in sets):
        method, report.identical = None, int(bool(sets))
    local = local_part(method)
    if method is not None:
        report.gross = {rows.name for rows in sets if is_gross(rows)}
        if method != options.method:
            report.methods[key] = method
        if inflation.variance is not None:
            inflation = _fit_inflation(inflation, sets, local is not None, options.members == 1)
            report.inflations[key] = inflation
    if options.warn:
        report.announce()
    return Estimates(
        method=method,
        inflation=inflation,
        update=options.update or (local and local.update) or "stochastic",
        vertical_radius=options.vertical_radius or (local.vertical_radius if local else None),
        seed=options.seed,
        keep_agreed=options.method is None or local is not None,
        report=report,
    )


def _fit_inflation(
    inflation: Inflation, sets: list[Innovations], is_local: bool, is_single: bool
) -> Inflation:
    innovation = join([rows.innovation() for rows in sets], 0)
    trace = sum(np.sum(rows.predicted() ** 2, dtype=float) for rows in sets)
    misfit = float(innovation @ innovation)
    if is_single:  # an archive varies more than a forecast errs
        return inflation.learn(len(innovation), misfit, trace, _LEAST_OF_AN_ARCHIVE)
    members = sets[0].members
    least = 1 + is_local * _SAMPLING_LOSS / members**1.5
    inflation = inflation.damp(least) if is_local else inflation
    return inflation.learn(len(innovation), misfit, trace * (1 + 1 / members), least)
