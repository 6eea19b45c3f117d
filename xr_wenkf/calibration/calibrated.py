"""Calibrate the innovations of one analysis, and apply the result to further observations.

The solve then gets the innovations less the instruments' bias and the static part, with the fitted
errors. The update adds the static part back. Together that is the analysis whose B is the sum of
the members' covariance and the static one.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from xr_wenkf.calibration.bias import BiasDesign
from xr_wenkf.calibration.corrections import Corrections, list_factors, multiply_errors
from xr_wenkf.calibration.findings import SetFit, Verdicts
from xr_wenkf.calibration.fitting.choice import choose_calibration
from xr_wenkf.calibration.fitting.groups import list_skip_reasons
from xr_wenkf.calibration.increments import StaticField
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.landscape import Ground, Landscape
from xr_wenkf.calibration.learning.carried import CarriedEstimates, name_sets
from xr_wenkf.calibration.learning.errors import learn_errors, recall_errors
from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.neighbours import check_neighbours
from xr_wenkf.calibration.rows import gather_rows
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.calibration.space import Space
from xr_wenkf.calibration.spread import choose_inflation
from xr_wenkf.calibration.summary import list_unused, list_verdicts, summarize_sets
from xr_wenkf.calibration.values import Calibration
from xr_wenkf.grids.coast import Coast
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.innovations import Innovations


@dataclass(frozen=True)
class Calibrated:
    """What calibration hands to the later steps, beside the innovations."""

    calibration: Calibration | None = None  # None where it is off
    inflation: Inflation | None = None  # None where the fit does not set it
    static: dict[str, StaticField] = field(default_factory=dict)
    factors: list[float] | None = None  # on each set's errors; None where nothing is corrected
    biases: dict[int, Array] = field(default_factory=dict)  # the coefficients, by set
    fitted: float | None = None  # the inflation that the innovations suggest
    fits: list[SetFit] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)  # warnings about given values that went unused
    verdicts: list[Verdicts] = field(default_factory=list)
    learnt: CarriedEstimates = field(default_factory=CarriedEstimates)  # for the next cycle
    # In a cycle, the spread is checked against these: the sets with their static part still in
    # them, and for a single state the variance of that part.
    innovations: list[Innovations] = field(default_factory=list)
    static_variances: dict[str, float] = field(default_factory=dict)


class Geography(NamedTuple):
    """The geometry of the grid, its terrain and its coast, as far as it has them."""

    space: Space | None = None
    ground: Ground | None = None
    coast: Coast | None = None


def fit_calibration(
    sets: list[Innovations], geography: Geography, settings: CalibrationSettings
) -> tuple[list[Innovations], Calibrated]:
    """Fit the errors, the spread, the biases and a static covariance, and correct the `sets`."""
    landscape = Landscape(geography.space, geography.ground, geography.coast)
    raw = gather_rows(sets, geography.space) if geography.space else []
    names = name_sets(sets, settings.part)
    carried = settings.carried or CarriedEstimates()
    is_cycled = settings.carried is not None

    design = BiasDesign.of(raw, sets, names, carried)
    given = [
        CovarianceModel.as_given(rows, settings.inflation.factor)
        for rows in design.remove_roughly(raw)
    ]
    skip_reasons = list_skip_reasons(raw, sets, settings)
    recalled = recall_errors(sets, names, carried) if settings.fits else {}
    calibration = settings.given or choose_calibration(
        given, sets, skip_reasons, landscape, settings, recalled
    )
    fitted = None if settings.has_fixed_inflation else calibration.inflation
    factors = list_factors(calibration, sets, skip_reasons)
    models = [model.calibrate(calibration, factors, fitted, landscape) for model in given]
    if settings.is_on:
        models = _apply_buddy_check(models)
    models, biases, coefficients = design.remove(raw, models, is_cycled)
    corrections = Corrections.of(sets, factors, models, biases)
    corrected = list(map(Corrections.apply, corrections, sets))

    learnt = CarriedEstimates(biases=coefficients)
    if is_cycled and settings.fits and settings.members > 1:
        learnt += learn_errors(models, sets, factors, names, carried)
    inflation = (
        choose_inflation(fitted, models, corrected, settings, skip_reasons) if fitted else None
    )
    static = {
        model.rows.name: StaticField.of(model, landscape, inflation.factor if inflation else 0)
        for model in models
        if model.is_static
    }
    unfitted = {number: reason for number, reason in skip_reasons.items() if number not in recalled}
    static_variances = {}
    if settings.members == 1:
        static_variances = {model.rows.name: model.static_variance for model in models}
    calibrated = Calibrated(
        calibration=calibration if settings.is_on else None,
        inflation=inflation,
        static=static,
        factors=factors,
        biases=biases,
        fitted=fitted,
        fits=summarize_sets(sets, corrections, calibration, unfitted, settings),
        unused=list_unused(settings.given, sets, models),
        verdicts=list(map(list_verdicts, sets, corrections)) if settings.with_verdicts else [],
        learnt=learnt,
        innovations=list(map(Corrections.apply_to_all, corrections, sets)) if is_cycled else [],
        static_variances=static_variances,
    )
    return _remove_static_part(corrected, calibrated), calibrated


def apply_calibration(
    sets: list[Innovations],
    calibrated: Calibrated,
    geography: Geography,
    settings: CalibrationSettings,
) -> tuple[list[Innovations], list[Corrections]]:
    """Apply a fitted calibration to more observations of the same sets, and buddy-check them.

    `sets` may hold several batches, each with the calibrated sets in their original order.
    """
    if calibrated.factors is None:
        return sets, [Corrections(1.0) for _ in sets]
    numbers = [number % len(calibrated.factors) for number in range(len(sets))]
    factors = [calibrated.factors[number] for number in numbers]
    biases = {i: calibrated.biases[n] for i, n in enumerate(numbers) if n in calibrated.biases}
    models = []
    if calibrated.calibration and geography.space:
        landscape = Landscape(geography.space, geography.ground, geography.coast)
        unbiased = map(Corrections.apply, Corrections.of(sets, [1.0] * len(sets), [], biases), sets)
        for rows in gather_rows(list(unbiased), geography.space):
            given = CovarianceModel.as_given(rows, settings.inflation.factor)
            models.append(
                given.calibrate(calibrated.calibration, factors, calibrated.fitted, landscape)
            )
        models = _apply_buddy_check(models)
    corrections = Corrections.of(sets, factors, models, biases)
    corrected = list(map(Corrections.apply, corrections, sets))
    return _remove_static_part(corrected, calibrated), corrections


def _apply_buddy_check(models: list[CovarianceModel]) -> list[CovarianceModel]:
    pairs = zip(models, check_neighbours(models), strict=True)
    return [replace(model, qc_variance=qc_variance) for model, qc_variance in pairs]


def _remove_static_part(sets: list[Innovations], calibrated: Calibrated) -> list[Innovations]:
    """The innovations that the members are left to explain, with errors to match the inflation."""
    for static in calibrated.static.values():
        sets = list(map(static.subtract_from, sets))
    if not (calibrated.inflation and calibrated.fitted):
        return sets
    # If the members get more inflation than was fitted, the errors in the solve grow by the same
    # factor, so that the Kalman gain stays the fitted one.
    factor = calibrated.inflation.factor
    excess = max(factor / calibrated.fitted, 1.0)
    return [replace(multiply_errors(rows, excess), inflation=factor) for rows in sets]
