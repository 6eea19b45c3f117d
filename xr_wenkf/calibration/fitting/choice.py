"""Choose the simplest calibration that explains the innovations.

There are three: the given values; factors on the spread and the errors; and those with a static
covariance. With few members a richer model always fits better, even if the ensemble is perfect.
So its gain on the innovations must exceed its gain when a member stands in for the truth.
"""

import math
from dataclasses import replace

import numpy as np

from xr_wenkf.calibration.fitting.groups import group_sets
from xr_wenkf.calibration.fitting.likelihood import CLOSELY, ROUGHLY, Likelihood, Variable
from xr_wenkf.calibration.fitting.selection import favours_static
from xr_wenkf.calibration.fitting.sizes import Sampled, Sizes, fit_sizes
from xr_wenkf.calibration.landscape import Landscape
from xr_wenkf.calibration.model import Model
from xr_wenkf.calibration.neighbours import SUSPECTS_IN_A_FIT, check_neighbours
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.calibration.space import Space
from xr_wenkf.calibration.values import BySet, Calibration, Static
from xr_wenkf.observations.innovations import Innovations

_NEAR_THE_GIVEN = 0.35  # the logarithm of a ratio of variances, for errors within about 20%
# Smooth errors, as a gridded product has, look like no errors at all. So no fit goes below these.
LEAST_FACTOR = 0.2  # on an error that was stated, or was expected from the size of the innovations
_LEAST_INFLATION = 0.1  # of an ensemble


def choose_calibration(
    given: list[Model],
    sets: list[Innovations],
    obstacles: dict[int, str],
    landscape: Landscape,
    settings: CalibrationSettings,
    learnt: dict[int, float],
) -> Calibration:
    """Keep the `given` errors and spread if they explain the innovations, and else fit them.

    `learnt` holds the factors that earlier cycles put on some sets' errors. They count as given.
    """
    known = [
        replace(own, origin=own.origin._replace(has_errors=True)) if n in learnt else own
        for n, own in enumerate(sets)
    ]
    if learnt:
        squares = np.square([learnt.get(number, 1.0) for number in range(len(sets))])
        given = [own.with_errors(own.rows.variance * squares[own.rows.sets]) for own in given]
    inflation, fitted, static = _fit(given, known, obstacles, landscape, settings)
    factors = {n: _round(learnt.get(n, 1) * fitted.get(n, 1)) for n in learnt | fitted}
    stated, unstated = (_by_variable(sets, factors, kind) for kind in (True, False))
    return Calibration(inflation, stated, unstated, static)


def _fit(
    given: list[Model],
    sets: list[Innovations],
    obstacles: dict[int, str],
    landscape: Landscape,
    settings: CalibrationSettings,
) -> tuple[float | None, dict[int, float], dict[str, Static]]:
    """The inflation, the factor on each set's errors and the static parts, where any are needed."""
    grouped = ((own, group_sets(own.rows, sets, settings)) for own in given if settings.is_on)
    samples = [Sampled.of(own, g) for own, g in grouped if g and g[0].numbers[0] not in obstacles]
    direct = [own for own in samples if own.model.rows.source is not None]
    needs_static = settings.members == 1  # a single state has no spread of its own
    found = (Sizes(1, {}),) * 2 if needs_static and len(direct) == len(samples) else None
    if not samples or not (found := found or fit_sizes(samples, settings)):
        return None, {}, {}
    (sizes, best), static = found, {}
    if direct:
        likelihood = _fit_static(direct, landscape, settings)
        tests = (
            favours_static(best.rescale(own.model), likelihood.model(fit), fit.added, len(direct))
            for own, fit in zip(direct, likelihood.variables, strict=True)
        )
        if needs_static or any(tests):
            sizes = Sizes(likelihood.share, sizes.factors | _list_factors(likelihood, direct))
            models = map(likelihood.model, likelihood.variables)
            static = {model.rows.name: _round_static(model, landscape.space) for model in models}
    inflation = max(math.sqrt(sizes.share), 0 if needs_static else _LEAST_INFLATION)
    is_fitted = not settings.has_fixed_inflation and not settings.is_oi
    return _round(inflation) if is_fitted else None, _floor_factors(sizes, samples), static


def _fit_static(
    samples: list[Sampled], landscape: Landscape, settings: CalibrationSettings
) -> Likelihood:
    """Maximize the likelihood, check the rows against their neighbours, and maximize it again."""
    variables = []
    for own in samples:
        rows = replace(own.model.rows, places=landscape.situate(own.model.rows.places))
        known = own.labels, own.expect_factors(), own.weigh_far_rows()
        variables.append(Variable(rows, own.model.lengths, *known))
    ratios = [own.size / own.rows.typical_variance for own in variables if own.rows.spread.any()]
    is_free = bool(ratios) and not settings.has_fixed_inflation
    share = samples[0].model.inflation ** 2
    if is_free and settings.members == 1:  # the spread of an archive is no forecast error
        share = math.exp(np.mean(np.log(ratios))) / 3
    likelihood = Likelihood(variables, share, is_free)
    likelihood.maximize(ROUGHLY)
    checked = check_neighbours(list(map(likelihood.model, variables)), SUSPECTS_IN_A_FIT)
    for variable, added in zip(variables, checked, strict=True):
        variable.added = added
    likelihood.maximize(CLOSELY)
    return likelihood


def _list_factors(likelihood: Likelihood, samples: list[Sampled]) -> dict[int, float]:
    """The factor on each set's R. A stated error is kept where the fitted one is about the same."""
    is_near = np.abs(likelihood.values) < np.minimum(2 * likelihood.deviations, _NEAR_THE_GIVEN)
    factors: dict[int, float] = {}
    for sample, variable in zip(samples, likelihood.variables, strict=True):
        for group, at in zip(sample.groups, likelihood.of(variable), strict=False):
            factor = 1.0 if group.is_stated and is_near[at] else math.exp(likelihood.values[at])
            factors |= dict.fromkeys(group.numbers, factor)
    return factors


def _floor_factors(sizes: Sizes, samples: list[Sampled]) -> dict[int, float]:
    """The factor on each set's errors, with its floor."""
    return {
        number: math.sqrt(max(sizes.factors[number], LEAST_FACTOR**2 * expected))
        for own in samples
        for group, expected in zip(own.groups, own.expect_factors(), strict=True)
        for number in group.numbers
    }


def _round_static(model: Model, space: Space) -> Static:
    scales = {name: _round(scale) for name, scale in model.scales.items()}
    std = _round(math.sqrt(model.static_variance))
    return Static(std, space.describe_length(model.length), scales)


def _by_variable(
    sets: list[Innovations], factors: dict[int, float], is_stated: bool
) -> dict[str, BySet]:
    """List the factors of the sets with or without stated errors: one value if all agree."""
    found: dict[str, BySet] = {}
    unfitted = 1.0 if is_stated else None
    for name in dict.fromkeys(rows.name for rows in sets):
        numbers = [number for number, rows in enumerate(sets) if rows.name == name]
        own = {
            n: factors.get(n, unfitted) for n in numbers if sets[n].origin.has_errors == is_stated
        }
        if len(distinct := set(own.values())) > 1:
            found[name] = [own.get(number) for number in numbers]
        elif distinct - {unfitted}:
            found[name] = next(filter(None, distinct))
    return found


def _round(value: float) -> float:
    """Round to two digits, so that `history` holds the very values that were used."""
    return float(f"{value:.2g}")
