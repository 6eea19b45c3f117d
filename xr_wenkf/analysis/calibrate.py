"""Calibrate: fit the errors, the spread and a static covariance, and weigh down gross errors.

The solve then gets the innovations less the instruments' bias and the static part, with the fitted
errors. `update` adds the static part back. Together that is the analysis whose B is the sum of the
members' covariance and the static one.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from xr_wenkf import progress
from xr_wenkf.analysis.calibration.bias import Design
from xr_wenkf.analysis.calibration.corrections import Corrections, list_factors, scale_errors
from xr_wenkf.analysis.calibration.fitting.choice import choose_calibration
from xr_wenkf.analysis.calibration.fitting.groups import list_obstacles
from xr_wenkf.analysis.calibration.increments import StaticField
from xr_wenkf.analysis.calibration.landscape import Ground, Landscape, read_ground
from xr_wenkf.analysis.calibration.model import Model
from xr_wenkf.analysis.calibration.neighbours import check_neighbours
from xr_wenkf.analysis.calibration.rows import gather_rows
from xr_wenkf.analysis.calibration.space import Space
from xr_wenkf.analysis.calibration.spread import choose_inflation
from xr_wenkf.analysis.calibration.summary import list_unused, list_verdicts, summarize_sets
from xr_wenkf.analysis.learning.errors import learn_errors, recall_errors
from xr_wenkf.analysis.learning.learnt import Learnt, name_sets
from xr_wenkf.analysis.local.coast import Coast
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report, is_gross
from xr_wenkf.covariance.calibration import Calibration
from xr_wenkf.covariance.inflation import Inflation
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.observations.innovations import Innovations


@dataclass(frozen=True)
class Calibrated:
    """What calibration hands to the later steps, beside the innovations."""

    calibration: Calibration | None = None  # None where it is off
    inflation: Inflation | None = None  # None where that is left to `estimate`
    static: dict[str, StaticField] = field(default_factory=dict)
    report: Report = field(default_factory=Report)
    # In a cycle, what the spread is judged by: the sets with their static part still in them,
    # and for a single state the variance of that part.
    innovations: list[Innovations] = field(default_factory=list)
    stand_ins: dict[str, float] = field(default_factory=dict)


def calibrate(
    plan: Plan, innovations: Lazy[list[Innovations]], find_coast: Callable[[], Lazy[Coast | None]]
) -> tuple[Lazy[list[Innovations]], Lazy[Calibrated]]:
    """The innovations for the solve, and what was fitted. They pass unchanged if nothing is."""
    run, options, has_grid = plan.run, plan.options, bool(plan.grid.axes)
    if not options.calibrate and not any(p.predictors for p in plan.placements):
        return innovations, run.constant(Calibrated())
    progress.stage("calibrating")
    space = run.constant(Space.of(plan)) if has_grid else None
    land = (read_ground(plan), find_coast()) if has_grid and options.calibrate else (None, None)
    known = run.constant(options), plan.key, plan.local is not None
    both = run.call(_calibrate, innovations, space, *land, *known)
    return run.call(operator.getitem, both, 0), run.call(operator.getitem, both, 1)


def _calibrate(
    sets: list[Innovations],
    space: Space | None,
    ground: Ground | None,
    coast: Coast | None,
    options: Options,
    key: Key,
    is_local: bool,
) -> tuple[list[Innovations], Calibrated]:
    landscape, raw = Landscape(space, ground, coast), gather_rows(sets, space) if space else []
    names, carried = name_sets(sets, key), options.carried or Learnt()
    inflation, design = options.inflation_of(key), Design.of(raw, sets, names, carried)
    given = [Model.as_given(rows, inflation.factor) for rows in design.remove_roughly(raw)]
    obstacles = list_obstacles(raw, sets, options)
    recalled = recall_errors(sets, names, carried) if options.fits_calibration else {}
    calibration = options.calibration or choose_calibration(
        given, sets, obstacles, landscape, options, recalled
    )
    fitted = None if options.has_fixed_inflation else calibration.inflation
    factors = list_factors(calibration, sets, obstacles)
    models = [own.calibrate(calibration, factors, fitted, landscape) for own in given]
    if options.calibrate:
        added = check_neighbours(models)
        models = [replace(m, added=own) for m, own in zip(models, added, strict=True)]
    models, biases, coefficients = design.remove(raw, models, options.carried is not None)
    corrections = Corrections.of(sets, factors, models, biases)
    corrected = [own.apply(rows) for own, rows in zip(corrections, sets, strict=True)]
    learnt, whole = Learnt(biases=coefficients), []
    if options.carried is not None:
        whole = list(map(Corrections.apply_to_all, corrections, sets))
        if options.fits_calibration and options.members > 1:
            learnt += learn_errors(models, sets, factors, names, carried)

    known = models, corrected, options, is_local, obstacles
    chosen = choose_inflation(fitted, inflation, *known) if fitted else None
    applied = chosen.factor if chosen else 0
    static = {m.rows.name: StaticField.of(m, landscape, applied) for m in models if m.is_static}
    for own in static.values():
        corrected = list(map(own.take_off, corrected))
    if chosen and fitted:
        # The members may keep more spread than was fitted. The errors in the solve then grow by
        # the same factor, so that the Kalman gain stays the fitted one.
        weaker = max(chosen.factor / fitted, 1.0)
        corrected = [replace(scale_errors(r, weaker), inflation=chosen.factor) for r in corrected]

    report = Report(gross={rows.name for rows in sets if rows.has_errors and is_gross(rows)})
    unfitted = {number: reason for number, reason in obstacles.items() if number not in recalled}
    report.fits = summarize_sets(sets, corrections, calibration, unfitted, options)
    report.unused = list_unused(options.calibration, sets, models)
    report.verdicts = list(map(list_verdicts, sets, corrections)) if options.departures else []
    held = calibration if options.calibrate else None
    report.learnt = learnt
    stand_ins = {m.rows.name: m.static_variance for m in models if options.members == 1}
    return corrected, Calibrated(held, chosen, static, report, whole, stand_ins)
