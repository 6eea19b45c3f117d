"""Calibrate: fit the errors, the spread and a static covariance, and weigh down gross errors.

The solve then gets the innovations less the instruments' bias and the static part, with the fitted
errors. `update` adds the static part back. Together that is the analysis whose B is the sum of the
members' covariance and the static one.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from xr_wenkf import progress
from xr_wenkf.analysis.geometry import make_space, read_ground
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.calibration.bias import Design
from xr_wenkf.calibration.corrections import Corrections, list_factors, scale_errors
from xr_wenkf.calibration.fitting.choice import choose_calibration
from xr_wenkf.calibration.fitting.groups import list_obstacles
from xr_wenkf.calibration.increments import StaticField
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.landscape import Ground, Landscape
from xr_wenkf.calibration.learning.errors import learn_errors, recall_errors
from xr_wenkf.calibration.learning.learnt import CarriedEstimates, name_sets
from xr_wenkf.calibration.model import Model
from xr_wenkf.calibration.neighbours import check_neighbours
from xr_wenkf.calibration.rows import gather_rows
from xr_wenkf.calibration.space import Space
from xr_wenkf.calibration.spread import choose_inflation
from xr_wenkf.calibration.summary import list_unused, list_verdicts, summarize_sets
from xr_wenkf.calibration.values import Calibration
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.coast import Coast
from xr_wenkf.numerics.arrays import Array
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
    factors: list[float] | None = None  # on each set's errors; None where nothing is corrected
    biases: dict[int, Array] = field(default_factory=dict)  # the coefficients, by set
    fitted: float | None = None  # the inflation that the innovations suggest


Land = tuple[Space | None, Ground | None, Coast | None]  # what a Landscape is made of


def calibrate(
    plan: Plan, innovations: Lazy[list[Innovations]], find_coast: Callable[[], Lazy[Coast | None]]
) -> tuple[Lazy[list[Innovations]], Lazy[Calibrated]]:
    """The innovations for the solve, and what was fitted. They pass unchanged if nothing is."""
    run, options = plan.run, plan.options
    if not _has_effect(plan):
        return innovations, run.constant(Calibrated())
    progress.stage("calibrating")
    known = run.constant(options), plan.key, plan.local is not None
    both = run.call(_calibrate, innovations, *describe_land(plan, find_coast), *known)
    return run.call(operator.getitem, both, 0), run.call(operator.getitem, both, 1)


def _has_effect(plan: Plan) -> bool:
    return plan.options.calibrate or any(placement.predictors for placement in plan.placements)


def describe_land(plan: Plan, find_coast: Callable[[], Lazy[Coast | None]]) -> Lazy[Land]:
    """The space, the ground and the coast, as far as calibration needs them."""
    if not (plan.grid.axes and _has_effect(plan)):
        return None, None, None
    land = (read_ground(plan), find_coast()) if plan.options.calibrate else (None, None)
    return plan.run.constant(make_space(plan)), *land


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
    names, carried = name_sets(sets, key), options.carried or CarriedEstimates()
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
    models = _check(models) if options.calibrate else models
    models, biases, coefficients = design.remove(raw, models, options.carried is not None)
    corrections = Corrections.of(sets, factors, models, biases)
    corrected = [own.apply(rows) for own, rows in zip(corrections, sets, strict=True)]
    learnt, whole = CarriedEstimates(biases=coefficients), []
    if options.carried is not None:
        whole = list(map(Corrections.apply_to_all, corrections, sets))
        if options.fits_calibration and options.members > 1:
            learnt += learn_errors(models, sets, factors, names, carried)

    known = models, corrected, options, is_local, obstacles
    chosen = choose_inflation(fitted, inflation, *known) if fitted else None
    applied = chosen.factor if chosen else 0
    static = {m.rows.name: StaticField.of(m, landscape, applied) for m in models if m.is_static}
    corrected = _leave_to_the_members(corrected, static, chosen, fitted)

    report = Report()
    unfitted = {number: reason for number, reason in obstacles.items() if number not in recalled}
    report.fits = summarize_sets(sets, corrections, calibration, unfitted, options)
    report.unused = list_unused(options.calibration, sets, models)
    report.verdicts = list(map(list_verdicts, sets, corrections)) if options.departures else []
    held = calibration if options.calibrate else None
    report.learnt = learnt
    stand_ins = {m.rows.name: m.static_variance for m in models if options.members == 1}
    found = held, chosen, static, report, whole, stand_ins
    return corrected, Calibrated(*found, factors, biases, fitted)


def apply_calibration(
    sets: list[Innovations],
    calibrated: Calibrated,
    space: Space | None,
    ground: Ground | None,
    coast: Coast | None,
    options: Options,
    key: Key,
) -> tuple[list[Innovations], list[Corrections]]:
    """Correct more observations of the sets that were `calibrated`, and check their neighbours.

    `sets` may hold several parts of each, all in the order of the calibrated ones.
    """
    if calibrated.factors is None:
        return sets, [Corrections(1.0) for _ in sets]
    numbers = [number % len(calibrated.factors) for number in range(len(sets))]
    factors = [calibrated.factors[number] for number in numbers]
    biases = {i: calibrated.biases[n] for i, n in enumerate(numbers) if n in calibrated.biases}
    models = []
    if calibrated.calibration and space:
        unbiased = map(Corrections.apply, Corrections.of(sets, [1.0] * len(sets), [], biases), sets)
        known = calibrated.calibration, factors, calibrated.fitted, Landscape(space, ground, coast)
        factor, raw = options.inflation_of(key).factor, gather_rows(list(unbiased), space)
        models = _check([Model.as_given(rows, factor).calibrate(*known) for rows in raw])
    corrections = Corrections.of(sets, factors, models, biases)
    corrected = list(map(Corrections.apply, corrections, sets))
    parts = calibrated.static, calibrated.inflation, calibrated.fitted
    return _leave_to_the_members(corrected, *parts), corrections


def _check(models: list[Model]) -> list[Model]:
    pairs = zip(models, check_neighbours(models), strict=True)
    return [replace(model, added=added) for model, added in pairs]


def _leave_to_the_members(
    sets: list[Innovations],
    static: dict[str, StaticField],
    chosen: Inflation | None,
    fitted: float | None,
) -> list[Innovations]:
    """Take off the static parts, and allow for an inflation beyond the `fitted` one."""
    for own in static.values():
        sets = list(map(own.take_off, sets))
    if not (chosen and fitted):
        return sets
    # The errors in the solve grow by the same factor, so that the Kalman gain stays the fitted one.
    weaker = max(chosen.factor / fitted, 1.0)
    return [replace(scale_errors(rows, weaker), inflation=chosen.factor) for rows in sets]
