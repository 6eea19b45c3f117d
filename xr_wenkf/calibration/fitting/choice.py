"""Choose the simplest calibration that explains the innovations.

There are three: the given values; factors on the spread and the errors; and those with a static
covariance. With few members a richer model always fits better, even if the ensemble is perfect.
So its gain in likelihood must exceed its gain in leave-one-member-out experiments.
"""

import math
from dataclasses import replace

import numpy as np

from xr_wenkf.calibration.fitting.groups import group_sets
from xr_wenkf.calibration.fitting.likelihood import CLOSELY, ROUGHLY, Likelihood, VariableLikelihood
from xr_wenkf.calibration.fitting.selection import favours_static
from xr_wenkf.calibration.fitting.sizes import RowSample, VarianceFactors, fit_variance_factors
from xr_wenkf.calibration.landscape import Landscape
from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.neighbours import SUSPECTS_IN_A_FIT, check_neighbours
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.calibration.space import Space
from xr_wenkf.calibration.values import BySet, Calibration, StaticCovariance
from xr_wenkf.observations.innovations import Innovations

_NEAR_THE_GIVEN = 0.35  # the logarithm of a ratio of variances, for errors within about 20%
# Smooth errors, as a gridded product has, look like no errors at all. So no fit goes below these.
LEAST_FACTOR = 0.2  # on an error that was stated, or was expected from the size of the innovations
_LEAST_INFLATION = 0.1  # of an ensemble


def choose_calibration(
    given: list[CovarianceModel],
    sets: list[Innovations],
    skip_reasons: dict[int, str],
    landscape: Landscape,
    settings: CalibrationSettings,
    learnt: dict[int, float],
) -> Calibration:
    """Keep the `given` errors and spread if they explain the innovations, and else fit them.

    `learnt` holds the factors that earlier cycles put on some sets' errors. They count as given.
    """
    with_learnt = [
        replace(rows, origin=rows.origin._replace(has_errors=True)) if number in learnt else rows
        for number, rows in enumerate(sets)
    ]
    if learnt:
        squares = np.square([learnt.get(number, 1.0) for number in range(len(sets))])
        given = [
            model.with_errors(model.rows.variance * squares[model.rows.sets]) for model in given
        ]
    inflation, fitted, static = _fit(given, with_learnt, skip_reasons, landscape, settings)
    factors = {n: _round(learnt.get(n, 1) * fitted.get(n, 1)) for n in learnt | fitted}
    return Calibration(
        inflation=inflation,
        error_factor=_by_variable(sets, factors, is_stated=True),
        error_std=_by_variable(sets, factors, is_stated=False),
        static=static,
    )


def _fit(
    given: list[CovarianceModel],
    sets: list[Innovations],
    skip_reasons: dict[int, str],
    landscape: Landscape,
    settings: CalibrationSettings,
) -> tuple[float | None, dict[int, float], dict[str, StaticCovariance]]:
    """The inflation, the factor on each set's errors and the static parts, where any are needed."""
    if not settings.is_on:
        return None, {}, {}
    samples = []
    for model in given:
        groups = group_sets(model.rows, sets, settings)
        if groups and groups[0].numbers[0] not in skip_reasons:
            samples.append(RowSample.of(model, groups))
    if not samples:
        return None, {}, {}
    direct = [sample for sample in samples if sample.model.rows.source is not None]
    needs_static = settings.members == 1  # a single state has no spread of its own
    if needs_static and len(direct) == len(samples):
        chosen = best = VarianceFactors(1, {})
    elif fits := fit_variance_factors(samples, settings):
        chosen, best = fits
    else:
        return None, {}, {}
    static = {}
    if direct:
        likelihood = _fit_static(direct, landscape, settings)
        tests = (
            favours_static(
                best.rescale(sample.model), likelihood.model(fit), fit.qc_variance, len(direct)
            )
            for sample, fit in zip(direct, likelihood.variables, strict=True)
        )
        if needs_static or any(tests):
            chosen = VarianceFactors(
                likelihood.p_factor, chosen.r_factors | _list_factors(likelihood, direct)
            )
            models = map(likelihood.model, likelihood.variables)
            static = {model.rows.name: _round_static(model, landscape.space) for model in models}
    inflation = max(math.sqrt(chosen.p_factor), 0 if needs_static else _LEAST_INFLATION)
    is_fitted = not settings.has_fixed_inflation and not settings.is_oi
    return _round(inflation) if is_fitted else None, _floor_factors(chosen, samples), static


def _fit_static(
    samples: list[RowSample], landscape: Landscape, settings: CalibrationSettings
) -> Likelihood:
    """Maximize the likelihood, buddy-check the rows, and maximize it again."""
    variables = []
    for sample in samples:
        rows = sample.model.rows
        variables.append(
            VariableLikelihood(
                rows=replace(rows, places=landscape.situate(rows.places)),
                lengths=sample.model.lengths,
                groups=sample.labels,
                expected=sample.expect_factors(),
                qc_variance=sample.weigh_far_rows(),
            )
        )
    varying = [variable for variable in variables if variable.rows.spread.any()]
    ratios = [variable.mean_square / variable.rows.typical_variance for variable in varying]
    is_free = bool(ratios) and not settings.has_fixed_inflation
    p_factor = samples[0].model.inflation ** 2
    if is_free and settings.members == 1:  # the spread of an archive is no forecast error
        p_factor = math.exp(np.mean(np.log(ratios))) / 3
    likelihood = Likelihood(variables, p_factor, is_free)
    likelihood.maximize(ROUGHLY)
    checked = check_neighbours(list(map(likelihood.model, variables)), SUSPECTS_IN_A_FIT)
    for variable, qc_variance in zip(variables, checked, strict=True):
        variable.qc_variance = qc_variance
    likelihood.maximize(CLOSELY)
    return likelihood


def _list_factors(likelihood: Likelihood, samples: list[RowSample]) -> dict[int, float]:
    """The factor on each set's R. A stated error is kept where the fitted one is about the same."""
    is_near = np.abs(likelihood.values) < np.minimum(2 * likelihood.deviations, _NEAR_THE_GIVEN)
    factors: dict[int, float] = {}
    for sample, variable in zip(samples, likelihood.variables, strict=True):
        for group, at in zip(sample.groups, likelihood.of(variable), strict=False):
            factor = 1.0 if group.is_stated and is_near[at] else math.exp(likelihood.values[at])
            factors |= dict.fromkeys(group.numbers, factor)
    return factors


def _floor_factors(fitted: VarianceFactors, samples: list[RowSample]) -> dict[int, float]:
    """The factor on each set's errors, with its floor."""
    return {
        number: math.sqrt(max(fitted.r_factors[number], LEAST_FACTOR**2 * expected))
        for sample in samples
        for group, expected in zip(sample.groups, sample.expect_factors(), strict=True)
        for number in group.numbers
    }


def _round_static(model: CovarianceModel, space: Space) -> StaticCovariance:
    scales = {name: _round(scale) for name, scale in model.scales.items()}
    std = _round(math.sqrt(model.static_variance))
    return StaticCovariance(std, space.describe_length(model.length), scales)


def _by_variable(
    sets: list[Innovations], factors: dict[int, float], is_stated: bool
) -> dict[str, BySet]:
    """List the factors of the sets with or without stated errors: one value if all agree."""
    by_name: dict[str, BySet] = {}
    unfitted = 1.0 if is_stated else None
    for name in dict.fromkeys(rows.name for rows in sets):
        numbers = [number for number, rows in enumerate(sets) if rows.name == name]
        by_set = {
            n: factors.get(n, unfitted) for n in numbers if sets[n].origin.has_errors == is_stated
        }
        if len(distinct := set(by_set.values())) > 1:
            by_name[name] = [by_set.get(number) for number in numbers]
        elif distinct - {unfitted}:
            by_name[name] = next(filter(None, distinct))
    return by_name


def _round(value: float) -> float:
    """Round to two digits, so that `history` holds the very values that were used."""
    return float(f"{value:.2g}")
